"""Where the proof does not finish: the game solved exactly over a window of steps, with every other price held.

The windows overlap, so that each run of `steps` consecutive steps lies within one. If none holds better prices, that is
a local certificate. The followers still plan the whole horizon, and the whole tariff rule still applies.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import cycle
from time import monotonic

import numpy as np

from stackgrid.agents.aim import Aim
from stackgrid.agents.follower_model import TIE
from stackgrid.agents.products import Products
from stackgrid.arrays import Array
from stackgrid.market.exact import Equilibrium, LocalOptimum, build_game, solve_game
from stackgrid.optim.backends import LicenceError
from stackgrid.optim.program import SolverError
from stackgrid.optim.solver import Clock, Watch
from stackgrid.scenarios.case import Case

_PASSES = ((2, 4), (4, 6), (8, 10))  # the steps that a pass certifies, and the width of its windows
_PATIENCE = 0.4  # of all the time, for one window
_DEARER = 1.5  # a pass is begun only with this many times the last one's seconds left


def search_windows(
    case: Case, prices: Array, objective: float, tolerance: float, clock: Clock, climb: bool, watch: Watch
) -> Equilibrium:
    """Prices that beat `objective`, which `prices` give, by more than `tolerance`, or else a `local` certificate.

    With `climb`, the search goes on from each gain, and the certificate is for the prices that it returns.
    """
    found = Equilibrium("time_limit")
    with suppress(TimeoutError, LicenceError):
        search = _Search(case, prices, objective, tolerance, clock)
        for found in search.findings():
            watch(search.objective, search.sense * np.inf)
            if found.prices is not None and not climb:
                break
    return found


class _Search:
    def __init__(self, case: Case, prices: Array, objective: float, tolerance: float, clock: Clock) -> None:
        self._case, self._tolerance, self._clock = case, tolerance, clock
        self.prices, self.objective, self.sense = prices, objective, Aim(case).sense
        self._patience = _PATIENCE * clock.left
        self._model = model = build_game(case, clock.share(_PATIENCE))
        self._bands = np.array([price.bounds for price in model.prices[0]], dtype=float).T
        self._levels = np.array([price.index()[1] for price in model.prices[0]])
        products = Products.of(case)
        self._step_of = np.full(products.size, -1)  # a charge on a billing period belongs to no step
        for product in products:
            if product.direction:
                self._step_of[products.places[product.name]] = np.arange(products.steps)

    def findings(self) -> Iterator[Equilibrium]:
        """What is known after each gain and after each pass. A pass that leaves a window open is the last."""
        found = Equilibrium("time_limit")
        for steps, width in _PASSES:
            windows, begun = self._windows(steps, width), monotonic()
            bounds: list[float | None] = []  # of the windows that were tried since the last gain
            for free in cycle(windows):
                if len(bounds) == len(windows) or not self._clock.left:
                    break
                best = self._solve(free)
                if best.objective is not None and self.sense * (best.objective - self.objective) > self._tolerance:
                    assert best.prices is not None
                    self.prices, self.objective, bounds = best.prices, best.objective, []
                    begun = monotonic()
                    yield (found := replace(best, status="time_limit", bound=None, proven=False))
                bounds.append(best.bound if best.status == "optimal" else None)
            proved = [bound for bound in bounds if bound is not None]
            if len(proved) < len(windows):
                return
            if proved:
                bound = max(proved, key=lambda bound: self.sense * bound)
                yield (found := replace(found, local=LocalOptimum(self.prices, steps, bound)))
            if self._clock.left < _DEARER * (monotonic() - begun):
                return

    def _windows(self, steps: int, width: int) -> list[Array]:
        """For each window, the prices of a row that are free. One that a step outside shares is not."""
        horizon, (low, high), windows = self._case.horizon.steps, self._bands, {}
        width = min(width, horizon - 1)  # the whole horizon has been tried
        for first in range(0, horizon - steps + 1, width - steps + 1) if width >= steps else ():
            inside = (self._step_of >= first) & (self._step_of < first + width)
            if (free := ~np.isin(self._levels, self._levels[~inside]) & (low < high)).any():
                windows[free.tobytes()] = free
        return list(windows.values())

    def _solve(self, free: Array) -> Equilibrium:
        """The optimum in a window. One below the objective in hand proves nothing.

        That happens where the prices miss a tie by round-off, so the held ones then get the followers' own leeway.
        """
        clock, (low, high) = Clock(min(self._patience, self._clock.left)), self._bands
        for leeway in (0, TIE * abs(self.prices).max()):
            lower = np.where(free, low, np.clip(self.prices - leeway, low, high))
            upper = np.where(free, high, np.clip(self.prices + leeway, low, high))
            for price, *bounds in zip(self._model.prices.flat, lower.flat, upper.flat, strict=True):
                price.bounds = tuple(map(float, bounds))
            with suppress(SolverError):
                best = solve_game(self._case, self._model, clock, self.prices, quick=True)
                if best.status == "time_limit" or (
                    best.objective is not None and self.sense * (self.objective - best.objective) <= self._tolerance
                ):
                    return best
        return Equilibrium("time_limit")
