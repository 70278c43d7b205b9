"""What a best answer must draw in the steps that are cheaper than some reference prices.

Where steps are substitutes, the followers' least cost `V` is supermodular. Let `u = (q − p)⁺` be the discount
of the prices `p` on any prices `q`. For a best answer `x` to `p`, and any schedule `y` with own cost `c`,

    u·x ≥ V(p + u) − V(p) ≥ V(q) − V(q − u) ≥ V(q) − (q − u)·y − c

So `u·(x − y) ≥ V(q) − q·y − c`. Only the steps with a discount take part, which makes this far easier to relax than
`p·x + c ≤ V(p)`.
"""

from dataclasses import dataclass

import numpy as np

from stackgrid.arrays import Array
from stackgrid.market.crowding.sources import Sources

_ROUND_OFF = 1e-7  # an equilibrium may lie right on a cut


@dataclass(frozen=True)
class Box:
    """The prices between `low` and `high`."""

    low: Array
    high: Array

    def split(self, step: int, price: float) -> list["Box"]:
        here = np.arange(len(self.low)) == step
        return [Box(self.low, np.where(here, price, self.high)), Box(np.where(here, price, self.low), self.high)]


@dataclass(frozen=True)
class Point:
    """What each source gives, at some prices."""

    given: Array
    prices: Array


@dataclass(frozen=True)
class Cut:
    """`on_sources·given + on_prices·prices ≥ level`, which relaxes a reference's inequality over a box."""

    reference: "Reference"
    on_sources: Array
    on_prices: Array
    level: float
    breach: float
    """By how much the point breaks the inequality itself."""
    hidden: Array
    """How much of that is lost by relaxing each step."""


@dataclass(frozen=True)
class Reference:
    """The prices `q`, and `V(q)`."""

    prices: Array
    least_cost: float

    def cut(self, schedule: Array, own_cost: float, sources: Sources, box: Box, point: Point) -> Cut:
        """The cut from one known schedule that is tightest at `point`."""
        given, step = point.given, sources.step
        most, least, discount = (np.maximum(self.prices - p, 0) for p in (box.low, box.high, point.prices))
        slope = np.divide(least - most, box.high - box.low, out=np.zeros_like(most), where=box.high > box.low)
        chord = most + slope * (point.prices - box.low)

        # For a source s, McCormick gives u·s ≤ u·upper + least·(s − upper), and u·s ≤ u·lower + most·(s − lower).
        with np.errstate(invalid="ignore"):
            nearer = (chord - least)[step] * (sources.upper - given) <= (most - chord)[step] * (given - sources.lower)
        full = np.isfinite(sources.upper) & (nearer | np.isinf(sources.lower))
        ends, on_sources = np.where(full, sources.upper, sources.lower), np.where(full, least[step], most[step])

        # That leaves spare·u. The discount is convex in the price, so it lies under its chord and above its tangent.
        spare = sources.draw(ends) - schedule
        on_prices = spare * np.where(spare > 0, slope, -1.0 * (discount > 0))
        relaxed = spare * np.where(spare > 0, chord, discount) + sources.by_step(on_sources * (given - ends))
        exact = discount * (sources.draw(given) - schedule)
        needed = self.least_cost - self.prices @ schedule - own_cost - _ROUND_OFF
        level = needed - relaxed.sum() + on_sources @ given + on_prices @ point.prices
        return Cut(self, on_sources, on_prices, level, needed - exact.sum(), relaxed - exact)
