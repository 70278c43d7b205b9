"""The books of a replay: each period's record, entered as rows."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.runs.replay.event import Event
from stackgrid.runs.replay.operator import Record
from stackgrid.runs.replay.trace import BusRow, CoverRow, DispatchRow, LineRow, StateRow, StepRow, Trace
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import traits_of


class Ledger:
    def __init__(self, case: Case, plans: Mapping[str, Mapping[str, Mapping[str, Array]]]) -> None:
        self._case, self._leader, self._plans = case, case.leader.name, plans
        self._grids = {name: t for name, d in case.leader.devices.items() if (t := traits_of(d)).lost_with_grid}
        self._rows: dict[str, list[Any]] = defaultdict(list)
        self._cover: dict[tuple[str, str], float] = defaultdict(float)

    def trace(self, event: Event) -> Trace:
        cover = [CoverRow(*key, energy) for key, energy in self._cover.items() if abs(energy) > 1e-9]
        return Trace(self._case, event, {**self._rows, "cover": cover})

    def enter(self, record: Record) -> None:
        period, rows = record.period, self._rows
        orders = {key: power for operation in record.operations for key, power in operation.injections.items()}
        own = self._enter_devices(record)
        totals = {bus: [0.0, 0.0, 0.0] for bus in self._case.buses}  # injection, demand, unserved
        fed = set()
        for party in record.parties:
            total, injected = totals[party.bus], 0.0
            for name, bid in party.bids.items():
                injected += (power := orders[party.sender, name])
                if bid.far_end:
                    totals[bid.far_end.bus][0] += own[name].get("to_injection", 0.0)
                    fed |= {bid.far_end.bus} if power < 0 else set()
                if not party.dropped:
                    total[1] += party.count * bid.demand
                    total[2] += party.count * bid.unserved(power)
                    fed |= {party.bus} if power > 0 else set()
                if period.event and not bid.far_end:
                    change = power - float(self._plans[party.sender][name]["injection"][period.step])
                    change -= bid.unserved(power) + bid.lost
                    change = min(change, 0.0) if party.dropped else change
                    self._cover[party.sender, name] += party.count * period.hours * change
            total[0] += party.count * injected

        voltages, loadings, losses, held_losses = self._enter_flows(record, fed)
        rows["buses"] += [BusRow._make([period.hour, bus, *totals[bus], voltages.get(bus, np.nan)]) for bus in totals]
        imported = sum(own[name]["injection"] for name in self._grids) + held_losses * bool(self._grids)
        rating = sum(np.inf if grid.max_import is None else grid.max_import for grid in self._grids.values())
        _, demand, unserved = np.sum(list(totals.values()), axis=0).tolist()
        rows["steps"].append(
            StepRow(
                hour=period.hour,
                step=period.step,
                hours=period.hours,
                in_event=period.event is not None,
                demand=demand,
                unserved=unserved,
                losses=losses,
                grid_import=imported,
                excess_import=max(imported - rating, 0.0) if held_losses and self._grids else 0.0,
                min_voltage=min(voltages.values(), default=np.nan),
                max_voltage=max(voltages.values(), default=np.nan),
                max_loading=max(loadings, default=np.nan),
                converged=all(operation.converged for operation in record.operations),
                cost=sum(values.get("cost", 0.0) for values in own.values()),
            )
        )

    def _enter_devices(self, record: Record) -> dict[str, dict[str, float]]:
        """Returns what each of the leader's devices did, on its plan or off it."""
        period, states = record.period, []
        for reading in record.readings:
            for name, values in reading.departures.items():
                plan = self._plans[reading.sender][name]
                for key, value in values.items():
                    row = StateRow(reading.sender, name, key, value, plan[key][period.step] if key in plan else np.nan)
                    self._rows["dispatch"].append(DispatchRow(period.hour, *row))
                    states += [row] if key in reading.states[name] else []
        if period.event:
            self._rows["states"] = states
        departures, plans = record.readings[0].departures, self._plans[self._leader]
        return {
            name: departures.get(name) or {key: float(values[period.step]) for key, values in plans[name].items()}
            for name in self._case.leader.devices
        }

    def _enter_flows(self, record: Record, fed: set[str]) -> tuple[dict[str, float], list[float], float, float]:
        """Returns the live buses' voltages, the rated lines' loadings, all losses, and those that the grid supplies."""
        voltages: dict[str, float] = {}
        loadings, losses, held_losses, watts = [], 0.0, 0.0, self._case.units.watts
        for wiring, flow in (item for operation in record.operations for item in operation.flows.items()):
            if flow is None:
                continue
            if not wiring.islanded or fed.intersection(wiring.buses):
                voltages.update(zip(wiring.buses, flow.voltage.tolist(), strict=True))
            loading = flow.current / wiring.ratings
            loadings += loading[~np.isnan(loading)].tolist()
            lines = zip(wiring.part.lines, (flow.power / watts).tolist(), loading.tolist(), strict=True)
            self._rows["lines"] += [LineRow(record.period.hour, *line) for line in lines]
            losses += wiring.losses(flow)
            held_losses += 0.0 if wiring.islanded else wiring.losses(flow)
        return voltages, loadings, losses, held_losses
