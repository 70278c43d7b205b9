"""Radial feeders from PyPSA, as an object or as its netCDF or CSV export, restated in the keys of a case."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from math import hypot, pi, sqrt
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stackgrid.errors import InputError, hint, listing, require
from stackgrid.network.matpower import overlaid, rounded, scaled
from stackgrid.scenarios.casefile import Tables
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.table import is_number

_READ = ("buses", "lines", "transformers", "loads", "generators", "line_types", "transformer_types")
_WITHOUT_EFFECT = ("carriers", "shapes", "sub_networks")
_SERIES = (
    ("buses", "v_mag_pu_set"),
    ("lines", "s_max_pu"),
    ("transformers", "s_max_pu"),
    ("loads", "p_set"),
    ("loads", "q_set"),
)
_IGNORABLE = (
    *("buses", "generators", "storage_units", "stores", "links", "processes", "shunt_impedances", "global_constraints"),
    *("b", "g", "q_set", "s_max_pu", "s_nom_extendable", "v_ang_max", "v_mag_pu_set", "snapshot_weightings"),
)


@dataclass(frozen=True, eq=False, repr=False)
class NetworkCopy:
    """A copy of a PyPSA network's tables. Later changes to the network leave it as it is."""

    label: str
    static: Mapping[str, pd.DataFrame]
    series: Mapping[tuple[str, str], pd.DataFrame]
    weights: pd.DataFrame

    @classmethod
    def of(cls, network: Any, label: str) -> "NetworkCopy":
        if not hasattr(network, "c"):
            raise InputError(f"{label} comes from a PyPSA before 1.0. Upgrade PyPSA.")
        for has, what in (("has_periods", "investment periods"), ("has_scenarios", "scenarios")):
            if getattr(network, has):
                raise InputError(f"{label} has {what}, which do not carry over. Take one of them as a network.")
        parts = {part.list_name: part for part in network.components.values()}
        static = {name: pd.DataFrame(part.static).copy() for name, part in parts.items() if name not in _WITHOUT_EFFECT}
        series = {(name, key): parts[name].dynamic[key].copy() for name, key in _SERIES}
        return cls(label, static, series, network.snapshot_weightings.copy())


def with_network_copied(tables: Mapping[str, Any]) -> Mapping[str, Any]:
    """A case's raw tables, with a PyPSA object that stands as `network` or as `network.file` copied."""
    given = {"file": tables["network"]} if _is_network(tables.get("network")) else tables.get("network")
    if not (isinstance(given, Mapping) and _is_network(given.get("file"))):
        return tables
    return {**tables, "network": {**given, "file": NetworkCopy.of(given["file"], "The PyPSA network")}}


def _is_network(value: Any) -> bool:
    return any(kind.__module__.startswith("pypsa.") and kind.__name__ == "Network" for kind in type(value).__mro__)


def expand_pypsa(tables: Tables) -> Tables:
    """A case's raw tables, with a PyPSA `network.file` replaced by what it holds. The case's own keys override it."""
    given = (tables := dict(with_network_copied(tables))).get("network")
    source = given.get("file") if isinstance(given, dict) else None
    if isinstance(source, str) and (Path(source).suffix.lower() == ".nc" or Path(source).is_dir()):
        source = _read_export(Path(source))
    if not (isinstance(given, dict) and isinstance(source, NetworkCopy)):
        return tables
    own = {key: value for key, value in given.items() if key not in ("file", "loads", "ignore") and value is not None}
    units, horizon, shape = tables.get("units"), Horizon.model_validate(tables["horizon"]), given.get("loads")
    per_megawatt = 1.0 if isinstance(units, dict) and units.get("power") == "MW" else 1e3
    feeder = _Feeder(source, own, given.get("ignore") or [])
    network = feeder.network()
    loads = {} if shape is False else feeder.loads(per_megawatt, 1.0 if shape is None or shape is True else shape)
    if varying := [load for load in loads.values() if isinstance(load["power"], pd.Series)]:
        feeder.check_snapshots(horizon.step_hours)
        if horizon.edges().tz is not None and isinstance(source.weights.index, pd.DatetimeIndex):
            for load in varying:  # PyPSA allows no time zone in snapshots, so they are in UTC
                load["power"] = load["power"].tz_localize("UTC")
    feeder.refuse_what_is_left()
    return dict(overlaid({"network": network, "leader": {"devices": loads}}, {**tables, "network": own}))


def _read_export(path: Path) -> NetworkCopy:
    if path.is_dir() and not (path / "buses.csv").is_file():
        raise InputError(f"{path} has no buses.csv. A folder must be one that PyPSA's export_to_csv_folder wrote.")
    try:
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        stamp = tuple((file.name, file.stat().st_mtime_ns, file.stat().st_size) for file in files)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    return _imported(path, stamp)


@lru_cache(2)
def _imported(path: Path, _stamp: object) -> NetworkCopy:
    """A sweep or a run of days loads its case many times, and PyPSA takes about a second for each import."""
    pypsa = require("pypsa", "pypsa", f"Reading {path.name}")
    quiet = logging.NullHandler()  # or PyPSA would set up the root logger, and print every library's notes
    logging.root.addHandler(quiet)
    try:
        with pypsa.option_context("general.allow_network_requests", False):  # it would look for a newer PyPSA online
            network = pypsa.Network(path)
    except Exception as error:
        raise InputError(f"{path} cannot be read as a PyPSA network: {error!s:.200}") from error
    finally:
        logging.root.removeHandler(quiet)
    return NetworkCopy.of(network, str(path))


class _Feeder:
    """`own` are the keys that the case gives its network. What does not carry over is noted, and refused at once."""

    def __init__(self, source: NetworkCopy, own: Tables, ignore: Any) -> None:
        self.source, self.own, self.left = source, own, dict[str, list[str]]()
        self.ignore = [ignore] if isinstance(ignore, str) else ignore
        if not isinstance(self.ignore, list | tuple):
            raise self.refusal(f'network.ignore is {ignore!r}, but must be a list, as in ["generators"].')
        known = list(dict.fromkeys([*_IGNORABLE, *(name for name in source.static if name not in _READ)]))
        for word in (word for word in self.ignore if word not in known):
            raise self.refusal(f"network.ignore names {word!r}, which cannot be ignored. {hint(str(word), known)}")
        self.branches = {"lines": self._lines(), "transformers": self._transformers()}
        ends = {bus for table in self.branches.values() for bus in (*table["bus0"], *table["bus1"])}
        buses = source.static["buses"]
        if not ends:
            raise self.refusal("it has no line. Leave the network out, so that all share one bus.")
        self._refuse(sorted(ends - {*buses.index}), "a line ends at bus {}, which is not among its buses.")
        self._note("buses", buses.index.difference(list(ends)), "no line reaches bus {}")
        self.buses = buses[buses.index.isin(ends)]
        self.kv, direct = self.buses["v_nom"].to_dict(), self.buses["carrier"] == "DC"
        self._refuse(self.buses.index[~(self.buses["v_nom"] > 0)], "bus {} has no v_nom above zero.")
        self.is_dc = bool(direct.all())
        self._refuse(direct.index[direct & (not self.is_dc)], "a network is all AC or all DC, but only bus {} is DC.")

    def refusal(self, reason: str) -> InputError:
        return InputError(f"{self.source.label}: {reason}")

    def network(self) -> Tables:
        slacks = self._slacks()
        held = self._constant("buses", "v_mag_pu_set", [] if "slack_voltage" in self.own else slacks)
        nominal, lines = self.kv[slacks[0]], Tables()
        for kind, table in self.branches.items():
            lines |= {
                f"{name} (transformer)" if name in lines else name: line
                for name, line in self._branches(kind, table, nominal).items()
            }
        for name, keys in self._changed_lines().items():
            if name not in lines and not keys.keys() & {"from", "to"}:
                raise self.refusal(f"it has no line {name} for network.lines to change. {hint(str(name), lines)}")
        network: Tables = {"type": "dc" if self.is_dc else "ac", "voltage": rounded(nominal * 1e3), "lines": lines}
        voltages = [float(held[bus]) for bus in slacks]
        network["slack"] = slacks if slacks[1:] else slacks[0]
        network["slack_voltage"] = voltages if len(set(voltages)) > 1 else voltages[0]
        for key, theirs in (("min_voltage", "v_mag_pu_min"), ("max_voltage", "v_mag_pu_max")):
            limits = sorted({*self.buses[theirs].drop(slacks)})
            if key not in self.own and len(limits) > 1:
                raise self.refusal(f"its buses differ in {theirs} ({listing(limits)}). Give one as network.{key}.")
            if limits and 0 < limits[0] < np.inf:
                network[key] = float(limits[0])
        return network

    def loads(self, per_megawatt: float, shape: Any) -> Tables:
        table, devices = self._active("loads"), {}
        self._refuse(table.index[~table["bus"].isin(self.source.static["buses"].index)], "load {} has no known bus.")
        faults: dict[str, list[str]] = {"gap": [], "feeds": [], "reactive": []}
        for name, row in table[table["bus"].isin(self.buses.index)].to_dict("index").items():
            p, q = (-row["sign"] * self.source.series["loads", key].get(name, row[key]) for key in ("p_set", "q_set"))
            active, reactive = np.broadcast_arrays(np.atleast_1d(p), 0.0 if self.is_dc else q)
            tangent = reactive.sum() / active.sum() if active.sum() > 0 else 0.0
            if not np.isfinite([active, reactive]).all():
                faults["gap"].append(name)
            elif (active < 0).any():
                faults["feeds"].append(name)
            elif tangent < 0 or np.abs(reactive - tangent * active).max() > 1e-6 * active.max():
                faults["reactive"].append(name)
                tangent = 0.0
            if not active.any():
                continue
            if not isinstance(p, pd.Series):
                power = scaled(shape, rounded(p * per_megawatt))
            elif is_number(shape):
                power = (p * per_megawatt * shape).rename("p_set")  # one name, so that a shared fault is told once
            else:
                raise self.refusal(f"load {name} has a time series, so network.loads must be true, false or a number.")
            devices[name] = {"type": "load", "bus": row["bus"], "power": power, "power_factor": 1 / hypot(1, tangent)}
        self._refuse(faults["gap"], "load {} lacks a number in p_set or q_set. Fill the gap.")
        self._refuse(faults["feeds"], "load {} feeds power in. Remove it, and add a renewable to the case.")
        self._note("q_set", faults["reactive"], "load {} has no constant, lagging power factor (q_set)")
        return devices

    def check_snapshots(self, step_hours: float) -> None:
        """Dated snapshots last until the next, and others for one step. A weighting must not say otherwise."""
        weights, hours = self.source.weights, np.array([step_hours])
        if isinstance(weights.index, pd.DatetimeIndex) and len(weights) > 1:
            hours = np.unique(np.diff(weights.index) / np.timedelta64(1, "h"))
        fit = (weights == 1).all() | (np.isclose(weights, hours[0]).all(axis=0) & (len(hours) == 1))
        self._note("snapshot_weightings", fit.index[~fit], "snapshot_weightings ({}) differ from the length of a step")

    def refuse_what_is_left(self) -> None:
        for kind in (kind for kind in self.source.static if kind not in _READ):
            self._note(kind, self._active(kind).index, f"{kind} {{}}")
        if left := {word: reasons for word, reasons in self.left.items() if word not in self.ignore}:
            words = ", ".join(f'"{word}"' for word in [*self.ignore, *left])
            raise self.refusal(
                "these do not carry over:\n"
                + "".join(f"- {reason}\n" for reasons in left.values() for reason in reasons)
                + f"Give the case devices in their place, and leave them out with network.ignore = [{words}]."
            )

    def _slacks(self) -> list[str]:
        """A slack bus's generator stands for the grid connection, which the case must give as a device."""
        units = self._active("generators")
        chosen = units[(units["control"] == "Slack") | (len(units) == 1)].drop_duplicates("bus")
        given = self.own.get("slack", list(chosen["bus"]))
        slacks = [str(bus) for bus in (given if isinstance(given, list) else [given])]
        if not slacks:
            raise self.refusal('no generator has control = "Slack". Name the grid\'s bus as network.slack.')
        for bus in (bus for bus in slacks if bus not in self.kv):
            raise self.refusal(f"no line touches the slack bus {bus}. {hint(bus, self.kv)}")
        self._note("generators", units.index.difference(chosen.index[chosen["bus"].isin(slacks)]), "generators {}")
        return slacks

    def _branches(self, kind: str, table: pd.DataFrame, nominal: float) -> Tables:
        """Phase shifts are passed over: on a radial feeder they turn the angles, and change nothing else."""
        changed, one = self._changed_lines(), kind.removesuffix("s")
        closed = [bool(changed.get(name, {}).get("closed", on)) for name, on in table["active"].items()]
        live = table[np.array(closed, dtype=bool)]  # an open branch may hold anything
        for key, wrong, what in (
            ("b", live["b"] != 0, "a shunt susceptance"),
            ("g", live["g"] != 0, "a shunt conductance"),
            ("s_nom_extendable", live["s_nom_extendable"], "a rating to optimise"),
            ("v_ang_max", np.isfinite(live[["v_ang_min", "v_ang_max"]]).any(axis=1), "a limit on its angle"),
        ):
            self._note(key, live.index[wrong], f"{one} {{}} has {what} ({key})")
        ratings, lines = table["s_nom"] * self._constant(kind, "s_max_pu", live.index), {}
        for name, row in table.to_dict("index").items():
            kv, ohms = self.kv[row["bus1"]], 1.0
            line = {"from": row["bus0"], "to": row["bus1"], "closed": bool(row["active"])}
            if kind == "transformers":
                self._refuse([name] * (not row["s_nom"] > 0), "transformer {} has no s_nom, the base of its impedance.")
                tap = row["tap_ratio"] or 1.0
                line["ratio"] = 1 / tap if row["tap_side"] else tap
                ohms = (kv * (tap if row["tap_side"] else 1)) ** 2 / row["s_nom"]
            elif self.kv[row["bus0"]] != kv:
                raise self.refusal(f"line {name} joins buses that differ in v_nom. Make it a transformer.")
            line |= {"resistance": rounded(row["r"] * ohms), "reactance": 0 if self.is_dc else rounded(row["x"] * ohms)}
            if 0 < row["s_nom"] < np.inf:
                line["max_current"] = rounded(1e3 * ratings[name] / (kv if self.is_dc else sqrt(3) * kv))
            lines[name] = line | ({"voltage": rounded(kv * 1e3)} if kv != nominal else {})
        return lines

    def _lines(self) -> pd.DataFrame:
        """With the impedances of a standard type in place of a line's own, as in PyPSA."""
        lines, kind = self._typed("lines")
        own = lines.loc[kind.index]
        for key in "rx":
            lines.loc[kind.index, key] = kind[f"{key}_per_length"] * own["length"] / own["num_parallel"]
        lines.loc[kind.index, "b"] = 2e-9 * pi * kind["f_nom"] * kind["c_per_length"] * own["length"]
        return lines

    def _transformers(self) -> pd.DataFrame:
        """Likewise. Of a type's `g` and `b`, it only matters whether they are zero."""
        units, kind = self._typed("transformers")
        own = units.loc[kind.index]
        iron = kind["pfe"] / (10 * kind["s_nom"])  # in per cent, like i0
        for key, values in {
            "r": kind["vscr"] / 100 / own["num_parallel"],
            "x": np.sqrt(kind["vsc"] ** 2 - kind["vscr"] ** 2) / 100 / own["num_parallel"],
            "g": iron,
            "b": (kind["i0"] - iron).clip(lower=0),
            "s_nom": kind["s_nom"],
            "tap_side": kind["tap_side"],
            "tap_ratio": 1 + (own["tap_position"] - kind["tap_neutral"]) * kind["tap_step"] / 100,
        }.items():
            units.loc[kind.index, key] = values
        return units

    def _typed(self, kind: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A copy of the branches, and the standard type of each that has one."""
        table, types = self.source.static[kind].copy(), self.source.static[f"{kind[:-1]}_types"]
        named = table["type"][table["type"] != ""]
        self._refuse(named.index[~named.isin(types.index)], f"the type of {kind[:-1]} {{}} is not among its types.")
        return table, types.loc[named].set_axis(named.index)

    def _changed_lines(self) -> Tables:
        lines = self.own.get("lines")
        return {k: keys for k, keys in lines.items() if isinstance(keys, dict)} if isinstance(lines, dict) else {}

    def _constant(self, kind: str, key: str, used: Iterable[str]) -> pd.Series:
        """An attribute's one value for each component. Where a series varies, that is the static value."""
        series = self.source.series[kind, key]
        varies = series.nunique(dropna=False) > 1
        self._note(key, varies.index[varies].intersection(list(used)), f"{key} of {{}} varies in time")
        return series.loc[:, ~varies].max().combine_first(self.source.static[kind][key])

    def _active(self, kind: str) -> pd.DataFrame:
        table = self.source.static[kind]
        return table[table["active"]] if "active" in table and len(table) else table

    def _note(self, word: str, names: Iterable[Any], reason: str) -> None:
        if culprits := list(names):
            self.left.setdefault(word, []).append(reason.format(listing(culprits, most=6)))

    def _refuse(self, names: Iterable[Any], reason: str) -> None:
        if culprits := list(names):
            raise self.refusal(reason.format(listing(culprits)))
