"""An operating point: the linear re-dispatch, corrected until the true power flow bears it out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stackgrid.arrays import Array
from stackgrid.network.flow import DivergenceError, Flow
from stackgrid.runs.replay.balance import Balance, Injections
from stackgrid.runs.replay.messages import Bids
from stackgrid.runs.replay.wiring import Wiring

CORRECTIONS = 60
LOOSENINGS = 20  # after this many corrections, limits only tighten, so that they cannot cycle
MARGIN = 1e-7  # kept inside each limit, so that round-off never breaks one


@dataclass(frozen=True)
class Operation:
    """A wiring has no flow where it is a bus off the network, or where none was found."""

    injections: Injections
    flows: Mapping[Wiring, Flow | None]
    converged: bool = True


def as_wished(wirings: Sequence[Wiring], parties: Sequence[Bids]) -> Operation | None:
    """Every device at its wish, on the grid. There is none where the power flow does not converge."""
    demands = {bus: np.zeros(2) for wiring in wirings for bus in wiring.buses}
    parties = [party for party in parties if party.bus in demands]
    for party in parties:
        bids = party.bids.values()
        demands[party.bus] += party.count * np.sum([(-bid.wish, bid.reactive_demand) for bid in bids], axis=0)
        for far_end in (bid.far_end for bid in bids if bid.far_end):
            demands[far_end.bus][0] -= far_end.wish
    try:
        flows = {wiring: wiring.flow(-np.array([demands[bus] for bus in wiring.buses]).T.ravel()) for wiring in wirings}
    except DivergenceError:
        return None
    return Operation({(party.sender, name): bid.wish for party in parties for name, bid in party.bids.items()}, flows)


def redispatch(wirings: Sequence[Wiring], parties: Sequence[Bids], islanded: bool) -> Operation | None:
    """The best use of these bids. There is none where they cannot balance, or the power flow does not converge."""
    balance = Balance(wirings, parties, islanded)
    checks = [(_Island if wiring.islanded and wiring.network else _Held)(wiring) for wiring in wirings]
    for correction in range(CORRECTIONS):
        for check in checks:
            balance.correct(check.wiring, check.allowances, check.losses)
        if (solved := balance.solve()) is None:
            return None
        injections, wired = solved
        try:
            verdicts = [check.passes(wired[check.wiring], correction < LOOSENINGS) for check in checks]
        except DivergenceError:
            return None
        if all(verdicts):
            return Operation(injections, {check.wiring: check.flow for check in checks})
    return None


def blackout(wirings: Sequence[Wiring], parties: Sequence[Bids]) -> Operation:
    """Nothing flows. Followers carry on behind their meters as well as they can."""
    injections = {(party.sender, name): 0.0 for party in parties for name in party.bids}
    solved = Balance(
        wirings, [replace(party, meter=(0, 0), dropped=True) for party in parties if party.meter], True
    ).solve()
    return Operation(injections | (solved[0] if solved else {}), dict.fromkeys(wirings), converged=False)


class _Held:
    """On the grid, limits hold in the linear model, as in the plan. The slack supplies the losses on top."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring, self.allowances, self.losses = wiring, wiring.widest.copy(), np.zeros(len(wiring.buses))
        self.flow: Flow | None = None

    def passes(self, values: Array, may_loosen: bool) -> bool:
        """Whether the dispatch can stand. If not, `allowances` and `losses` are corrected for the next."""
        rows, circles = self.wiring.read(values)
        if (over := circles > 1 + 1e-6).any():
            self.allowances[over] = rows[over] / circles[over]
            return False
        self.flow = self.wiring.flow(values)
        return True


class _Island(_Held):
    """The sources supply the true losses, and each limit is scaled by the linear model's error until the two agree.

    The bus that feeds in most is the reference. It stays as near the slack's usual voltage as the limits allow.
    """

    _reference: int | None = None
    _voltage: float | None = None

    def passes(self, values: Array, may_loosen: bool) -> bool:
        wiring, network = self.wiring, self.wiring.network
        assert network
        active, voltage = values[: len(wiring.buses)], self._voltage or wiring.voltage
        self._reference = int(active.argmax()) if self._reference is None else self._reference
        self.flow = flow = wiring.flow(values, self._reference, voltage)
        assert flow

        low, high = network.min_voltage + MARGIN, network.max_voltage - MARGIN
        lowest, highest = float(flow.voltage.min()), float(flow.voltage.max())
        true = np.nan_to_num([*(flow.current / wiring.ratings * (1 + MARGIN)), (highest - lowest) / (high - low)])
        linear, _ = wiring.read(values)
        spare = (linear > self.allowances - 1e-8) & (true < 1 - 1e-6) & may_loosen
        wrong = spare | (true > 1 + MARGIN / 2)
        balanced = abs(wiring.losses(flow) - self.losses.sum()) <= 1e-9 + 1e-8 * np.abs(active).sum()
        if balanced and network.min_voltage <= lowest and highest <= network.max_voltage and not wrong.any():
            return True

        wrong &= (linear > 0) & (true > 0)
        self.allowances[wrong] = linear[wrong] / true[wrong]
        self.losses[self._reference] = wiring.losses(flow)
        self._voltage = min(max(wiring.voltage, voltage + low - lowest), voltage + high - highest)
        return False
