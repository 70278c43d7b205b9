"""The prices that a leader may post."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stackgrid.agents.messages import Introduction
from stackgrid.agents.products import ENERGY, Products
from stackgrid.arrays import Array
from stackgrid.errors import InputError, hint
from stackgrid.optim.elastic import with_targets
from stackgrid.optim.program import Program
from stackgrid.optim.solver import PRECISE, Solver
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import traits_of
from stackgrid.scenarios.terms import PriceRange

TOLERANCE = 1e-7  # of the highest price


class TariffRule:
    """Prices have a row for each of `zones`. One row of prices serves every zone.

    A row has a price for each step, and then those of the tariff's other `products`. Where a row stops after the
    steps, the others are `fixed`.
    """

    def __init__(self, case: Case, roster: Sequence[Introduction]) -> None:
        tariff = case.leader.tariff
        assert tariff
        names = [case.identity_of(follower.sender).follower for follower in roster]
        zones = {"uniform": ["all"] * len(roster), "bus": [f.bus for f in roster], "follower": names}[tariff.scope]
        numbers = {zone: number for number, zone in enumerate(dict.fromkeys(zones))}
        self.zones = list(numbers)
        """The followers or buses that have a price of their own, or `["all"]`."""
        self.zone_of = np.array([numbers[zone] for zone in zones])
        """Each follower's row."""
        self.products, self.ranges = Products.of(case), tariff.ranges(case.horizon)
        self.shape = (len(numbers), self.products.size)
        ranges = self.ranges.values()
        self.min, self.max = np.concatenate([r.min for r in ranges]), np.concatenate([r.max for r in ranges])
        self.band = np.concatenate([np.full(len(r.min), (r.max - r.min).max()) for r in ranges])
        """The widest range of each price's product, which is the measure of a change to that price."""
        self.mean = self.ranges[ENERGY].mean
        """What each zone's prices of energy must average, if anything. `limits` has it for each billing period."""
        self.highest = float(max(np.abs(tariff.min).max(), np.abs(tariff.max).max())) or 1.0
        """The largest size of a price of energy."""
        self.level = np.concatenate([r.period + self.products.places[n].start for n, r in self.ranges.items()])
        """Prices with the same number here are equal."""
        self.wholesale = self._reference(case)
        """The prices of the leader's first grid, to buy and to export. For other products, the middle of the band."""
        self.fixed = self._given_or_nearest()
        self.yesterday: Array | None = None
        """In a run of days, the allowed prices nearest to those of the day before, by the clock."""
        if case._start_prices:
            self.yesterday = self.nearest([case._start_prices[names[zones.index(zone)]] for zone in self.zones])

    @cached_property
    def limits(self) -> tuple[sparse.csr_array, Array, Array]:
        """`lower ≤ matrix·row ≤ upper`: the means, and that no selling price is above the buying price."""
        unit, places = sparse.eye_array(self.products.size, format="csr"), self.products.places
        limits: list[tuple[Any, float, float]] = [(unit[:0], 0, 0)]
        for name, allowed in self.ranges.items():
            for steps, mean in allowed.means:
                limits.append((sparse.csr_array(unit[places[name]][steps].mean(axis=0)[None]), mean, mean))
        if "sell" in places:
            firsts = np.unique(self.ranges[ENERGY].period, return_index=True)[1]
            limits.append(((unit[places["sell"]] - unit[places[ENERGY]])[firsts], -np.inf, 0))
        blocks, lower, upper = zip(*limits, strict=True)
        counts = [block.shape[0] for block in blocks]
        return sparse.vstack(blocks, format="csr"), np.repeat(lower, counts), np.repeat(upper, counts)

    def program(self) -> Program:
        """The rule for one row, in multiples of `highest`, as an LP with no costs."""
        (matrix, lower, upper), size = self.limits, self.products.size
        _, firsts, period = np.unique(self.level, return_index=True, return_inverse=True)
        unit = sparse.eye_array(size, format="csr")
        shared = (unit - unit[firsts[period]])[firsts[period] != np.arange(size)]
        zeros = np.zeros(shared.shape[0])
        rows = np.r_[lower, zeros] / self.highest, np.r_[upper, zeros] / self.highest
        columns = self.min / self.highest, self.max / self.highest
        return Program.linear(sparse.vstack([matrix, shared], format="csr"), rows, columns)

    def row(self, energy: ArrayLike | None = None, **others: ArrayLike) -> Array:
        """A row with the given prices of each product, as in `row(0.2, fee=3)`, and `fixed` ones for the rest."""
        row: Array = self.fixed[0].copy()
        for name, prices in (others if energy is None else {ENERGY: energy, **others}).items():
            if name not in self.ranges:
                raise InputError(f"The tariff has no price for {name}. {hint(name, self.ranges)}")
            row[self.products.places[name]] = prices
        return row

    def spread(self, prices: ArrayLike) -> Array:
        """A whole row for each zone."""
        return np.array(np.broadcast_to(self.completed(np.asarray(prices, dtype=float)), self.shape))

    def completed(self, prices: Array) -> Array:
        """Rows of energy prices alone, with the `fixed` prices of the other products added."""
        steps = self.products.steps
        if self.products.energy_only or prices.shape[-1:] not in ((), (steps,)):
            return prices
        rows = np.array(np.broadcast_to(self.fixed[0], (*prices.shape[:-1], self.products.size)))
        rows[..., :steps] = prices
        for row in rows.reshape(-1, self.products.size):
            row[steps:] = self.nearest_row(row)[steps:]
        return rows

    def nearest(self, prices: ArrayLike) -> Array:
        """The allowed prices closest to `prices`. A selling price above the buying price gives way first."""
        return np.array([self.nearest_row(row) for row in self.spread(prices)])

    def nearest_row(self, row: Array) -> Array:
        parts = {name: _nearest(self.ranges[name], part) for name, part in self.products.split(row).items()}
        row = np.concatenate(list(parts.values()))
        if "sell" not in parts or (parts["sell"] <= parts[ENERGY]).all():
            return row
        return self.products.convex(row if self.ranges["sell"].mean is None else self._uncrossed(row))

    def dearest(self, purchases: Array) -> Array:
        """The allowed prices that earn most from each zone's `purchases`, product by product. Where there are no
        purchases, they are lowest."""
        earnings = self.products.split(np.sign(self.products.weights) * purchases)
        prices = np.hstack([_dearest(allowed, earnings[name]) for name, allowed in self.ranges.items()])
        return prices if self.is_hourly_energy else self.nearest(prices)

    @property
    def is_hourly_energy(self) -> bool:
        """Whether it is one price of energy for each step, and nothing else."""
        return self.products.energy_only and len(set(self.level.tolist())) == len(self.level)

    def breach(self, prices: Array) -> str | None:
        """How `prices` break the rule, if they do."""
        parts = self.products.split(prices)
        for name, allowed in self.ranges.items():
            slack = TOLERANCE * max(self.highest, np.abs(allowed.max).max())
            if fault := _breach(allowed, parts[name], slack):
                return fault if name == ENERGY else f"for {name}, {fault}"
        for zone, t in np.argwhere(parts.get("sell", -np.inf) > parts[ENERGY] + TOLERANCE * self.highest):
            sell, buy = parts["sell"][zone, t], parts[ENERGY][zone, t]
            return f"the selling price of {sell:g} in step {t + 1} is above the buying price of {buy:g}"
        return None

    def _reference(self, case: Case) -> Array:
        reference = (self.min + self.max) / 2
        grid = next((t for t in map(traits_of, case.leader.devices.values()) if t.wholesale_price is not None), None)
        for name, part in self.products.split(reference).items():
            if grid and name in (ENERGY, "sell"):
                part[:] = grid.wholesale_price if name == ENERGY or grid.export_price is None else grid.export_price
        return reference

    def _given_or_nearest(self) -> Array:
        """The prices of the method `fixed`. Those that the case gives stand, even outside the rule."""
        given = np.concatenate([r.min * np.nan if r.fixed is None else r.fixed for r in self.ranges.values()])
        wanted = np.where(np.isnan(given), self.wholesale, given)
        buy, sell, steps = self.ranges[ENERGY], self.ranges.get("sell"), self.products.steps
        if sell and sell.fixed is not None and buy.fixed is None:  # here it is the buying price that gives way
            wanted[:steps] = _nearest(replace(buy, min=sell.fixed.clip(buy.min, buy.max)), wanted[:steps])
        return self.spread(self.products.convex(np.where(np.isnan(given), self.nearest_row(wanted), given)))

    def _uncrossed(self, row: Array) -> Array:
        """The allowed row at the least sum of distances, in which a buying price counts far more than any other."""
        size, columns = len(row), np.arange(len(row), dtype=np.int32)
        costs = np.where(columns < self.products.steps, 1000.0, 1.0)
        solver = Solver(with_targets(self.program(), columns, row / self.highest, costs), **PRECISE)
        return np.clip(self.highest * solver.solve().values[:size], self.min, self.max)


def _period_means(allowed: PriceRange, values: Array) -> Array:
    means: Array = np.bincount(allowed.period, values) / np.bincount(allowed.period)
    return means[allowed.period]


def _nearest(allowed: PriceRange, prices: Array) -> Array:
    """Average over each period, then add what gives the right mean once clipped. That is linear between kinks."""
    prices = _period_means(allowed, prices)
    for steps, mean in allowed.means:
        own, low = prices[steps], allowed.min[steps]
        kinks = np.concatenate([low - own, allowed.max[steps] - own])
        order = np.argsort(kinks, kind="stable")
        unclipped = np.cumsum(np.where(order < len(own), 1, -1))[:-1]
        means = low.mean() + np.cumsum(np.append(0, unclipped * np.diff(kinks[order]))) / len(own)
        own += float(np.interp(mean, means, kinks[order]))
    return np.clip(prices, allowed.min, allowed.max)


def _dearest(allowed: PriceRange, purchases: Array) -> Array:
    purchases = np.array([_period_means(allowed, row) for row in purchases])
    if allowed.mean is None:
        return np.where(purchases > 1e-9 * np.abs(purchases).max(), allowed.max, allowed.min)
    prices = np.tile(allowed.min, (len(purchases), 1))
    for steps, mean in allowed.means:
        low, room = allowed.min[steps], (allowed.max - allowed.min)[steps]
        for row, bought in zip(prices[:, steps], purchases[:, steps], strict=True):
            order = np.argsort(-bought, kind="stable")
            left = (mean - low.mean()) * len(row) - (np.cumsum(room[order]) - room[order])
            row[order] += np.clip(left, 0, room[order])
    return prices


def _breach(allowed: PriceRange, prices: Array, slack: float) -> str | None:
    for zone, t in np.argwhere((prices < allowed.min - slack) | (prices > allowed.max + slack)):
        when = f" in step {t + 1}" if prices.shape[1] > 1 else ""
        return f"{prices[zone, t]:g}{when} is outside the tariff's {allowed.min[t]:g} to {allowed.max[t]:g}"
    for row in prices:
        for steps, mean in allowed.means:
            if abs(row[steps].mean() - mean) > slack:
                when = " in the look-ahead" * bool(steps.start)
                return f"they average {row[steps].mean():g}{when}, and the tariff's mean is {mean:g}"
        for t in np.flatnonzero(np.abs(row - _period_means(allowed, row)) > slack):
            return f"{row[t]:g} in step {t + 1} differs from other prices of the same period"
    return None
