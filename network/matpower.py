"""Radial feeders from MATPOWER case files (format 2), restated in the keys of a case."""

from collections import Counter
from math import hypot, sqrt
from pathlib import Path
from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import InputError, listing
from stackgrid.network.matlab import read_struct
from stackgrid.scenarios.text import read_text

Tables = dict[str, Any]
Matrix = dict[str, Array]

_COLUMNS = {
    "bus": ("name", "type", "p", "q", "gs", "bs", "area", "vm", "va", "kv", "zone", "max_voltage", "min_voltage"),
    "branch": ("from", "to", "r", "x", "b", "rating", "rate_b", "rate_c", "ratio", "shift", "status"),
    "gen": ("bus", "p", "q", "q_max", "q_min", "voltage", "base", "status"),
}
_WITHOUT_EFFECT = {"gencost", "areas", "bus_name", "gentype", "genfuel"}  # on the power flow
_SLACK, _ISOLATED = 3, 4


def expand_feeder(tables: Tables) -> Tables:
    """A case's raw tables, with `network.file` replaced by what the file holds. The case's own keys override it."""
    given = tables.get("network")
    if not isinstance(given, dict) or not isinstance(given.get("file"), str):
        return tables
    given = dict(given)
    path, shape = Path(given.pop("file")), given.pop("loads", True)
    feeder = _Feeder(path)
    units = tables.get("units")
    per_megawatt = 1.0 if isinstance(units, dict) and units.get("power") == "MW" else 1e3
    loads = {} if shape is False else feeder.loads(per_megawatt, 1.0 if shape is True else shape)
    network = feeder.network() | {key: feeder.limit(key) for key in ("min_voltage", "max_voltage") if key not in given}
    return dict(_merged({"network": network, "leader": {"devices": loads}}, {**tables, "network": given}))


class _Feeder:
    def __init__(self, path: Path) -> None:
        self.path = path
        if path.suffix.lower() == ".mat":
            raise self.refusal("a binary .mat file is not read. Write it as a .m file with MATPOWER's savecase.")
        fields = read_struct(read_text(path), str(path))
        needed = ("baseMVA", *_COLUMNS)
        if missing := [f"mpc.{name}" for name in needed if name not in fields]:
            raise self.refusal(f"it lacks {listing(missing)}. A MATPOWER case in format 2 is expected.")
        if str(fields.pop("version", "2")) not in ("2", "2.0"):
            raise self.refusal("only format 2 is read. Convert it with MATPOWER's loadcase and savecase.")
        if unknown := [f"mpc.{name}" for name in fields if name not in (*needed, *_WITHOUT_EFFECT)]:
            raise self.refusal(f"Stackgrid has no model for {listing(unknown)}. Remove it from the file.")
        base = np.ravel(fields["baseMVA"])
        if base.dtype.kind != "f" or base.size != 1 or not 0 < base[0] < np.inf:
            raise self.refusal("mpc.baseMVA must be one number above zero.")
        self.base_mva = float(base[0])
        self.bus, self.branch, self.gen = (self._matrix(name, fields[name]) for name in _COLUMNS)
        self.buses = _names(self.bus["name"])
        self.ends = list(zip(_names(self.branch["from"]), _names(self.branch["to"]), strict=True))
        self.lines = _numbered([f"{start}-{end}" for start, end in self.ends])
        self._refuse_what_is_not_modelled()

    def refusal(self, reason: str) -> InputError:
        return InputError(f"{self.path}: {reason}")

    def network(self) -> Tables:
        kv = float(self.bus["kv"][0])
        ohms = kv**2 / self.base_mva
        lines = {}
        for at, (name, (start, end)) in enumerate(zip(self.lines, self.ends, strict=True)):
            r, x, rating, status = (float(self.branch[key][at]) for key in ("r", "x", "rating", "status"))
            lines[name] = {"from": start, "to": end, "resistance": _tidy(r * ohms), "reactance": _tidy(x * ohms)}
            if 0 < rating < np.inf:
                lines[name]["max_current"] = _tidy(1e3 * rating / (sqrt(3) * kv))
            if not status:
                lines[name]["closed"] = False
        at_slack = self.bus["type"] == _SLACK
        held = [*self.gen["voltage"][self.gen["status"] > 0], *self.bus["vm"][at_slack]][0]
        slack = self.buses[at_slack.argmax()]
        return {"type": "ac", "voltage": _tidy(kv * 1e3), "slack": slack, "slack_voltage": float(held), "lines": lines}

    def limit(self, key: str) -> float:
        """The voltage limit that every bus but the slack shares."""
        limits = sorted(set(self.bus[key][self.bus["type"] != _SLACK].tolist()))
        if len(limits) != 1:
            raise self.refusal(f"its buses differ in {key} ({listing(limits)}). Give one for all as network.{key}.")
        return float(limits[0])

    def loads(self, per_megawatt: float, shape: Any) -> Tables:
        p, q = self.bus["p"], self.bus["q"]
        self._refuse(
            (p < 0) | (q < 0) | ((p == 0) & (q != 0)),
            self.buses,
            "a load must draw active power at a lagging power factor, but does not at bus {}. "
            "Set network.loads = false, and give the loads as devices.",
        )
        return {
            f"load{bus}": {
                "type": "load",
                "bus": bus,
                "power": _scaled(shape, _tidy(active * per_megawatt)),
                "power_factor": active / hypot(active, reactive),
            }
            for bus, active, reactive in zip(self.buses, p.tolist(), q.tolist(), strict=True)
            if active
        }

    def _matrix(self, name: str, values: Any) -> Matrix:
        columns = _COLUMNS[name]
        if np.ndim(values) != 2 or values.shape[1] < len(columns):
            raise self.refusal(f"mpc.{name} must be a matrix of at least {len(columns)} columns.")
        matrix = dict(zip(columns, values.T, strict=False))
        for at, (key, column) in enumerate(matrix.items(), 1):
            bad = np.isnan(column) if key.startswith(("rat", "q_")) else ~np.isfinite(column)
            self._refuse(bad, range(1, len(column) + 1), f"mpc.{name} has no finite number in column {at}, row {{}}.")
        return matrix

    def _refuse_what_is_not_modelled(self) -> None:
        bus, branch, buses, lines = self.bus, self.branch, self.buses, self.lines
        slacks = [name for name, kind in zip(buses, bus["type"], strict=True) if kind == _SLACK]
        if len(slacks) != 1:
            raise self.refusal(f"a feeder has one slack bus (type 3), but this has {listing(slacks) or 'none'}.")
        listed, reached, units = Counter(buses), {end for ends in self.ends for end in ends}, _names(self.gen["bus"])
        for wrong, names, reason in (
            ([count > 1 for count in listed.values()], listed, "mpc.bus lists bus {} twice."),
            ([not {*ends} <= listed.keys() for ends in self.ends], lines, "mpc.bus lacks an end of branch {}."),
            ([name not in reached for name in buses], buses, "no branch reaches bus {}. Add one, or remove the bus."),
            (bus["type"] == _ISOLATED, buses, "bus {} is isolated (type 4). Remove it."),
            (bus["kv"] <= 0, buses, "bus {} has no baseKV, which is needed to state the lines in Ω."),
            (bus["kv"] != bus["kv"][0], buses, "transformers are not modelled, but baseKV changes at bus {}."),
            ((bus["gs"] != 0) | (bus["bs"] != 0), buses, "shunts are not modelled, but bus {} has one (Gs or Bs)."),
            (branch["b"] != 0, lines, "line charging is not modelled, but branch {} has some (b)."),
            (~np.isin(branch["ratio"], (0, 1)), lines, "transformers are not modelled, but branch {} has a tap ratio."),
            (branch["shift"] != 0, lines, "phase shifters are not modelled, but branch {} has an angle."),
            (
                (self.gen["status"] > 0) & ~np.isin(units, slacks),
                units,
                "only the slack's generator is read, but one runs at bus {}. Set its status to 0, and add a device.",
            ),
        ):
            self._refuse(wrong, names, reason)

    def _refuse(self, wrong: Any, names: Any, reason: str) -> None:
        if culprits := [name for name, is_wrong in zip(names, wrong, strict=True) if is_wrong]:
            raise self.refusal(reason.format(listing(culprits)))


def _names(numbers: Array) -> list[str]:
    return [f"{number:.15g}" for number in numbers]


def _numbered(names: list[str]) -> list[str]:
    """Tell parallel branches apart: `4-5`, `4-5-2`."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name}-{seen[name]}")
    return unique


def _tidy(value: float) -> float:
    """Drop the noise of converting to per unit and back."""
    return float(f"{value:.12g}")


def _scaled(shape: Any, factor: float) -> Any:
    """A profile, as a case file writes it, times a number."""
    if isinstance(shape, str):
        return {"column": shape, "scale": factor}
    if isinstance(shape, dict):
        return {**shape, "scale": _scaled(shape.get("scale", 1), factor)}
    values = shape if isinstance(shape, list) else [shape]
    if wrong := [value for value in values if not isinstance(value, int | float)]:
        raise InputError(f"network.loads must be true, false or a profile, but holds {wrong[0]!r}.")
    return [value * factor for value in shape] if isinstance(shape, list) else shape * factor


def _merged(base: Any, over: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(over, dict)):
        return over
    return base | {key: _merged(base.get(key), value) for key, value in over.items()}
