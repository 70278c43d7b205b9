"""The prices that a leader may post."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from stackgrid.agents.messages import Introduction
from stackgrid.arrays import Array
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import traits_of

TOLERANCE = 1e-7  # of the highest price


class TariffRule:
    """Prices have a row for each of `zones` and a column for each step. One row of prices serves every zone."""

    def __init__(self, case: Case, roster: Sequence[Introduction]) -> None:
        tariff = case.leader.tariff
        assert tariff
        zones = [{"uniform": "all", "bus": f.bus, "follower": f.sender}[tariff.scope] for f in roster]
        numbers = {zone: number for number, zone in enumerate(dict.fromkeys(zones))}
        self.zones = list(numbers)
        """The followers or buses that have a price of their own, or `["all"]`."""
        self.zone_of = np.array([numbers[zone] for zone in zones])
        """Each follower's row."""
        self.shape = (len(numbers), case.horizon.steps)
        self.min, self.max = tariff.min, tariff.max
        self.mean = None if tariff.mean is None else float(tariff.mean.mean())
        """What each zone's prices must average, if anything."""
        grids = [price for d in case.leader.devices.values() if (price := traits_of(d).wholesale_price) is not None]
        self.wholesale = grids[0] if grids else (self.min + self.max) / 2
        """The price of the leader's first grid, or without one the middle of the band."""
        self.highest = float(max(np.abs(self.min).max(), np.abs(self.max).max())) or 1.0
        self.fixed = self.nearest(self.wholesale) if tariff.fixed is None else self.spread(tariff.fixed)

    def spread(self, prices: ArrayLike) -> Array:
        return np.array(np.broadcast_to(np.asarray(prices, dtype=float), self.shape))

    def nearest(self, prices: ArrayLike) -> Array:
        """The allowed prices closest to `prices`."""
        return np.array([self.nearest_row(row) for row in self.spread(prices)])

    def nearest_row(self, row: Array) -> Array:
        return np.clip(row + self._shift(row), self.min, self.max)

    def dearest(self, purchases: Array) -> Array:
        """The allowed prices that earn most from each zone's `purchases`. Where there are none, they are lowest."""
        if self.mean is None:
            return np.where(purchases > 1e-9 * np.abs(purchases).max(), self.max, self.min)
        prices, room = self.spread(self.min), self.max - self.min
        for row, bought in zip(prices, purchases, strict=True):
            order = np.argsort(-bought, kind="stable")
            left = (self.mean - self.min.mean()) * len(row) - (np.cumsum(room[order]) - room[order])
            row[order] += np.clip(left, 0, room[order])
        return prices

    def breach(self, prices: Array) -> str | None:
        """How `prices` break the rule, if they do."""
        slack = TOLERANCE * self.highest
        for zone, t in np.argwhere((prices < self.min - slack) | (prices > self.max + slack)):
            return f"{prices[zone, t]:g} in step {t + 1} is outside the tariff's {self.min[t]:g} to {self.max[t]:g}"
        for row in prices:
            if self.mean is not None and abs(row.mean() - self.mean) > slack:
                return f"they average {row.mean():g}, and the tariff's mean is {self.mean:g}"
        return None

    def _shift(self, row: Array) -> float:
        """What to add to every price so that, once clipped, they have the right mean. It is linear between kinks."""
        if self.mean is None:
            return 0.0
        kinks = np.concatenate([self.min - row, self.max - row])
        order = np.argsort(kinks, kind="stable")
        unclipped = np.cumsum(np.where(order < len(row), 1, -1))[:-1]
        means = self.min.mean() + np.cumsum(np.append(0, unclipped * np.diff(kinks[order]))) / len(row)
        return float(np.interp(self.mean, means, kinks[order]))
