"""A result's tables: an outcome as pandas tables, those as CSV text, and the way back.

The manifest keeps each table's layout, so that no type is ever guessed.
"""

import csv
import io
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from stackgrid.agents.portfolio import Dispatch
from stackgrid.agents.products import ENERGY, Named, Products
from stackgrid.agents.strategies.market import Progress
from stackgrid.market.outcome import FollowerResult, Outcome, weighted_mean
from stackgrid.market.verification import Verification
from stackgrid.report.record import RunRecord, plain
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import ELECTRICITY
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.terms import CARRIERS
from stackgrid.simulation.flows import Flows

_HISTORY = ["round", "profit", "best_profit", "estimate"]
_OBJECTIVES = ["objective", "best_objective"]  # where the aim is not plain profit

Games = Sequence[tuple[float, Outcome]]
"""The feasible scenarios of which an outcome is the mean, each with its probability."""
Layout = dict[str, Any]
_GUARDED = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")  # a spreadsheet would run these as a formula


def step_index(horizon: Horizon) -> pd.Index:
    """When each step starts, where the horizon is dated, and otherwise the steps' numbers from 0."""
    return horizon.edges()[:-1].rename("time") if horizon.start else pd.RangeIndex(horizon.steps, name="step")


def by_step(horizon: Horizon, columns: Mapping[Any, Any], *levels: str) -> pd.DataFrame:
    names = list(columns)
    labels = pd.MultiIndex.from_tuples(names, names=levels) if levels[1:] else pd.Index(names, name=levels[0])
    values = np.array(list(columns.values()), dtype=float).reshape(len(names), horizon.steps)
    table = pd.DataFrame(values.T + 0.0, step_index(horizon), labels)  # adding zero clears the sign of −0
    return table if names else table.iloc[:0]


def outcome_tables(
    case: Case, outcome: Outcome, verification: Verification, games: Games = ()
) -> dict[str, pd.DataFrame]:
    horizon, followers = case.horizon, outcome.followers
    dispatch = {
        (agent, device, variable): values
        for agent, devices in outcome.dispatches(case).items()
        for device, schedule in devices.items()
        for variable, values in schedule.items()
    }
    columns = _HISTORY if case.leader.objective == "profit" and not case.leader.risk else _HISTORY + _OBJECTIVES
    history = pd.DataFrame([asdict(progress) for progress in outcome.history], columns=columns, dtype=float)
    tariff = case.leader.tariff if outcome.leader_profit is not None else None
    itemised = tariff is not None and (len(tariff.bands) > 1 or tariff.periods is not None)
    return {
        "prices": by_step(horizon, {n: f.prices for n, f in followers.items() if f.prices is not None}, "follower"),
        "exchange": by_step(horizon, {name: f.exchange for name, f in followers.items()}, "follower"),
        "dispatch": by_step(horizon, dispatch, "agent", "device", "variable"),
        "followers": _followers(case, outcome, verification.follower_regret or {}),
        "history": history.astype({"round": int}).set_index("round"),
    } | ({"bills": bills_table(case, outcome, games)} if itemised else {})


def flow_tables(case: Case, flows: Flows | None) -> dict[str, pd.DataFrame]:
    """`buses` holds each `injection` and `voltage`, and `lines` each `power` and `loading`."""
    if flows is None:
        return {}

    def table(level: str, names: list[str], **variables: np.ndarray) -> pd.DataFrame:
        columns = {(name, key): values[at] for at, name in enumerate(names) for key, values in variables.items()}
        return by_step(case.horizon, columns, level, "variable")

    return {
        "buses": table("bus", flows.buses, injection=flows.active, voltage=flows.voltage),
        "lines": table("line", flows.lines, power=flows.power, loading=flows.loading),
    }


def bills_table(case: Case, outcome: Outcome, games: Games = ()) -> pd.DataFrame:
    """Each follower's bill, line by line. A charge on the whole horizon has the step −1.

    Over several `games` an amount is their weighted mean, which is not the mean price times the mean quantity.
    """
    products, lines = Products.of(case), []
    weights, billed = zip(*games or [(1.0, outcome)], strict=True)
    for name, follower in outcome.followers.items() if outcome.leader_profit is not None else ():
        prices, quantities = follower.price_row(products), follower.quantity_row(products)
        amounts = weighted_mean(weights, [game.followers[name].amounts(products) for game in billed]) + 0.0
        for product in products:
            steps, place = range(products.steps) if product.direction else [-1], products.places[product.name]
            parts = zip(steps, prices[place], quantities[place], amounts[place], strict=True)
            lines += [(name, product.name, *part) for part in parts]
    return pd.DataFrame(lines, columns=["follower", "product", "step", "price", "quantity", "amount"])


def _followers(case: Case, outcome: Outcome, regrets: Mapping[str, float]) -> pd.DataFrame:
    hours, rows = case.horizon.step_hours, []
    for name, f in outcome.followers.items():
        follower = case.followers[name]
        sold = f.other_quantities.get("sell", (-f.exchange).clip(min=0))  # over scenarios, metered sales are not netted
        energy = hours * (f.exchange + sold).sum(), hours * sold.sum()
        money = f.bill, f.own_cost, f.cost, regrets.get(name, np.nan)
        rows.append((name, follower.role, case.bus_of(follower), follower.count, *energy, *money))
    columns = ["follower", "role", "bus", "count", "bought", "sold", "bill", "own_cost", "cost", "regret"]
    return pd.DataFrame(rows, columns=columns).set_index("follower")


def series_table(horizon: Horizon, tables: Mapping[str, Any]) -> pd.DataFrame:
    """Every profile of a case's tables that changes from step to step, under its dotted key."""

    def profiles(table: Mapping[str, Any], path: str) -> Iterator[tuple[str, Any]]:
        for key, value in table.items():
            if isinstance(value, Mapping):
                yield from profiles(value, f"{path}{key}.")
            elif isinstance(value, list) and len(value) == horizon.steps and all(type(v) is float for v in value):
                yield path + key, value

    return by_step(horizon, dict(profiles({k: tables[k] for k in ("leader", "followers")}, "")), "key")


def outcome_of(record: RunRecord) -> Outcome:
    """The outcome that a run's record was made from."""
    summary, tables = record.summary, record.tables
    agents: dict[str, Dispatch] = {}
    for (agent, device, variable), values in zip(tables["dispatch"], tables["dispatch"].to_numpy().T, strict=True):
        agents.setdefault(agent, {}).setdefault(device, {})[variable] = values.copy()
    prices, quantities = defaultdict[str, Named](dict), defaultdict[str, Named](dict)
    billed = tables["bills"].groupby(["follower", "product"], sort=False) if "bills" in tables else ()
    for (name, product), lines in billed:
        if product != ENERGY:
            prices[name][product], quantities[name][product] = lines[["price", "quantity"]].to_numpy(copy=True).T
    if summary["leader_profit"] is None:
        quantities |= {name: _carried(record, name, agents.get(name, {})) for name in tables["followers"].index}
    followers = {
        name: FollowerResult(
            tables["prices"][name].to_numpy(copy=True) if name in tables["prices"] else None,
            tables["exchange"][name].to_numpy(copy=True),
            row["own_cost"],
            row["bill"],
            agents.get(name, {}),
            prices[name],
            quantities[name],
        )
        for name, row in tables["followers"].to_dict("index").items()
    }
    rounds = tables["history"].reset_index().reindex(columns=_HISTORY + _OBJECTIVES).to_numpy().tolist()
    return Outcome(
        summary["status"],
        summary.get("reason"),
        summary["leader_profit"],
        summary["leader_cost"],
        agents.get(record.case["leader"]["name"], {}),
        followers,
        rounds=summary["rounds"],
        objective=summary.get("objective", {"value": summary["leader_profit"]})["value"],
        unseen=tuple(summary.get("unseen", ())),
        history=[Progress(int(number), *(None if v != v else v for v in rest)) for number, *rest in rounds],
        transcript=record.transcript,  # type: ignore[arg-type]
    )


def _carried(record: RunRecord, follower: str, dispatch: Dispatch) -> Named:
    """What a follower takes of each of the leader's other carriers. Without a bill, only its devices' ports tell."""
    ports, none = record.about.get("ports", {}), np.zeros(len(record.tables["exchange"]))
    offered = (carrier for device in ports.get(record.case["leader"]["name"], {}).values() for carrier in device)
    own = ports.get(follower, {}).items()
    return {
        CARRIERS + carrier: none - sum(dispatch[name][powers[carrier]] for name, powers in own if carrier in powers)
        for carrier in offered
        if carrier != ELECTRICITY
    }


def to_csv(table: pd.DataFrame) -> tuple[str, Layout]:
    """Columns with several levels are stacked: a column for each level, and one called `value`."""
    levels = table.columns.nlevels if table.columns.nlevels > 1 else 0
    numbered = table.index.names == [None] and table.index.equals(pd.RangeIndex(len(table)))
    keys = [] if numbered and not levels else [table.index.get_level_values(k) for k in range(table.index.nlevels)]
    index = [_write(key.to_series()) for key in keys]
    header = [key.name for key in keys]
    if levels:
        names = [_write(table.columns.get_level_values(k).to_series()) for k in range(levels)]
        columns = [(kind, cells * table.shape[1]) for kind, cells in index]
        columns += [(kind, [cell for cell in cells for _ in range(len(table))]) for kind, cells in names]
        columns.append(_write(pd.Series(table.to_numpy().ravel(order="F"))))
        header += [*table.columns.names, "value"]
    else:
        columns = index + [_write(column) for _, column in table.items()]
        header += list(table.columns)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_guard(None if name is None else str(name)) for name in header)
    writer.writerows(zip(*(cells for _, cells in columns), strict=True))
    layout = {"rows": len(columns[0][1]) if columns else 0, "index": len(keys), "types": [kind for kind, _ in columns]}
    return text.getvalue(), layout | (
        {"levels": levels, "length": len(table)} if levels else {"axis": table.columns.name}
    )


def from_csv(text: str, layout: Layout) -> pd.DataFrame:
    """Raises ValueError where the text does not fit the layout."""
    header, *rows = [row for row in csv.reader(io.StringIO(text, newline="")) if row] or [[]]
    kinds, keys, levels = layout["types"], layout["index"], layout.get("levels")
    length = (layout["length"] if levels else len(rows)) if rows else 0
    if any(len(row) != len(kinds) for row in (header, *rows)):
        raise ValueError(f"not every row has {len(kinds)} cells")
    if len(rows) != layout["rows"]:
        raise ValueError(f"it has {len(rows)} rows, where {layout['rows']} were written")
    names, cells = [_unguard(name) for name in header], [[row[k] for row in rows] for k in range(len(kinds))]

    def labels(places: range, part: slice) -> pd.Index:
        found = [pd.Index(_read(cells[k][part], kinds[k]), name=names[k]) for k in places]
        return found[0] if len(found) == 1 else pd.MultiIndex.from_arrays(found)

    index = labels(range(keys), slice(length)) if keys else pd.RangeIndex(length)
    if levels:
        values = np.asarray(_read(cells[-1], kinds[-1])).reshape(len(rows) // (length or 1), length).T
        return pd.DataFrame(values, index, labels(range(keys, keys + levels), slice(None, None, length or 1)))
    table = pd.DataFrame({k: _read(cells[k], kinds[k]) for k in range(keys, len(kinds))}, pd.RangeIndex(length))
    return table.set_axis(index).set_axis(pd.Index(names[keys:], name=layout["axis"]), axis=1)


def _write(column: pd.Series) -> tuple[str, list[str]]:
    if column.dtype == object:
        column = column.infer_objects()
    code = column.dtype.kind if isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) else "O"
    if code == "f":
        return "number", ["" if value != value else repr(value + 0.0) for value in column.tolist()]
    if code in "iub":
        return "boolean" if code == "b" else "integer", [str(value).lower() for value in column.tolist()]
    if code == "M":
        return f"time {column.dt.tz or ''}".strip(), ["" if pd.isna(time) else time.isoformat() for time in column]
    values = [None if absent else value for value, absent in zip(column.tolist(), column.isna(), strict=True)]
    if all(value is None or isinstance(value, str) for value in values):
        return "text", [_guard(value) for value in values]
    return "json", [_guard(json.dumps(plain(value), default=str)) for value in values]


def _read(cells: Sequence[str], kind: str) -> Any:
    match kind.split(" ", 1):
        case ["number"]:
            return np.array([float(cell or "nan") for cell in cells])
        case ["integer"]:
            return np.array([int(cell) for cell in cells], dtype=np.int64)
        case ["boolean"]:
            return np.array([cell.lower() == "true" for cell in cells], dtype=bool)
        case ["time"]:
            return pd.to_datetime(cells, format="ISO8601")
        case ["time", zone]:
            return pd.to_datetime(cells, format="ISO8601", utc=True).tz_convert(zone)
        case ["text"]:
            return [_unguard(cell) for cell in cells]
        case _:
            return [json.loads(_unguard(cell) or "null") for cell in cells]


def _guard(text: str | None) -> str:
    return "" if text is None else f"'{text}" if not text or text.startswith(_GUARDED) else text


def _unguard(cell: str) -> str | None:
    return cell.removeprefix("'") if cell else None
