"""What a leader and its followers trade, and the one place where a bill is computed.

A bill is `Σ weight · price · quantity` over the products. Prices and quantities travel as *rows*, in which the products
stand side by side: first energy, with an entry for each step, and then whatever else the tariff prices.

A *draw* is the row of what the leader must supply: electricity in each step, and then each other carrier in each step.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo

from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import ELECTRICITY
from stackgrid.scenarios.horizon import BillingPeriod, Horizon
from stackgrid.scenarios.terms import CARRIERS

ENERGY = "energy"

Named = dict[str, Array]
"""Parts of a row, by the product's name. A charge has one entry for each billing period: without look-ahead, one."""


def exchange_name(carrier: str) -> str:
    """The name of the variable that holds what a follower takes of a carrier in each step."""
    return "exchange" if carrier == ELECTRICITY else f"{carrier}_exchange"


@dataclass(frozen=True)
class Product(ABC):
    """Something with a price. Its `name` is its key in `leader.tariff`."""

    name: str
    periods: Sequence[BillingPeriod]

    direction: ClassVar[int] = 0
    """1 for power that the member buys, −1 for power that it sells, and 0 for a charge on a billing period."""

    @property
    def carrier(self) -> str:
        return self.name.removeprefix(CARRIERS) if self.name.startswith(CARRIERS) else ELECTRICITY

    @abstractmethod
    def meter(self, day: pyo.Block) -> Sequence[Any]:
        """The variables that hold the quantity in a follower's model of one day. New ones go in `day.meter`."""

    @abstractmethod
    def measure(self, exchange: Array) -> Array:
        """The quantity that one day's exchange of its `carrier` comes to."""


class NetEnergy(Product):
    """The exchange itself: of electricity where buying and selling share one price, or of another carrier."""

    direction = 1

    def meter(self, day: pyo.Block) -> Sequence[Any]:
        return list(day.component(exchange_name(self.carrier)).values())

    def measure(self, exchange: Array) -> Array:
        return exchange


class Purchases(Product):
    """`max(exchange, 0)`, where selling has a price of its own."""

    direction = 1

    def meter(self, day: pyo.Block) -> Sequence[Any]:
        day.meter.bought = pyo.Var(day.exchange.index_set(), bounds=(0, None))
        return list(day.meter.bought.values())

    def measure(self, exchange: Array) -> Array:
        return exchange.clip(min=0)


class Sales(Product):
    """`max(−exchange, 0)`. No selling price is above the buying price, so doing both at once never pays."""

    direction = -1

    def meter(self, day: pyo.Block) -> Sequence[Any]:
        steps = day.exchange.index_set()
        day.meter.sold = pyo.Var(steps, bounds=lambda _, t: (0, None if (low := day.exchange[t].lb) is None else -low))
        day.meter.netting = pyo.Constraint(steps, rule=lambda b, t: day.exchange[t] == b.bought[t] - b.sold[t])
        return list(day.meter.sold.values())

    def measure(self, exchange: Array) -> Array:
        return (-exchange).clip(min=0)


class Peak(Product):
    """The highest import of a billing period, on which a demand charge is paid."""

    def meter(self, day: pyo.Block) -> Sequence[Any]:
        limits = [exchange.ub for exchange in day.exchange.values()]
        period_of = {t: k for k, period in enumerate(self.periods) for t in period.steps}
        day.meter.peak = pyo.Var(range(len(self.periods)), bounds=(0, None if None in limits else max(limits)))
        day.meter.highest = pyo.Constraint(list(period_of), rule=lambda b, t: day.exchange[t] <= b.peak[period_of[t]])
        return list(day.meter.peak.values())

    def measure(self, exchange: Array) -> Array:
        return np.array([exchange[steps.start : steps.stop].max(initial=0) for steps, _ in self.periods])


class Connection(Product):
    """Being connected, a quantity of 1, on which a fee is paid."""

    def meter(self, day: pyo.Block) -> Sequence[Any]:
        day.meter.connected = pyo.Var(range(len(self.periods)), bounds=(1, 1))
        return list(day.meter.connected.values())

    def measure(self, exchange: Array) -> Array:
        return np.ones(len(self.periods))


_KINDS: dict[str, type[Product]] = {ENERGY: NetEnergy, "sell": Sales, "demand_charge": Peak, "fee": Connection}


class Products:
    """The products of one game. Its methods take one row, or an array whose last axis is a row."""

    def __init__(self, horizon: Horizon, names: Iterable[str] = ()) -> None:
        """Energy comes first. Names that this version does not know are left out of `names`."""
        known = (name for name in names if name in _KINDS or name.startswith(CARRIERS))
        self.names = tuple(dict.fromkeys([ENERGY, *known]))
        kinds = _KINDS | ({ENERGY: Purchases} if "sell" in self.names else {})
        periods = horizon.billing_periods
        self._all = [kinds.get(name, NetEnergy)(name, periods) for name in self.names]
        self.carriers = tuple(product.carrier for product in self._all if product.carrier != ELECTRICITY)
        """Those beside electricity, in the order of a draw."""
        self.steps, self.hours = horizon.steps, horizon.step_hours
        sizes = [self.steps if product.direction else len(periods) for product in self._all]
        self.size = sum(sizes)
        ends = np.cumsum(sizes).tolist()
        self.places = {name: slice(end - size, end) for name, size, end in zip(self.names, sizes, ends, strict=True)}
        """Where each product stands in a row."""
        hours, shares = np.full(self.steps, self.hours), np.array([period.share for period in periods])
        self.weights: Array = np.concatenate([p.direction * hours if p.direction else shares for p in self._all])
        """The step length for power bought, minus it for power sold, and for a charge its billing period's share."""
        self.steering = np.repeat([not isinstance(product, Connection) for product in self._all], sizes)
        """The entries of a row of prices that can change an answer, which are all but the fee."""
        layers = enumerate((ELECTRICITY, *self.carriers))
        self._in_draw = {carrier: slice(k * self.steps, (k + 1) * self.steps) for k, carrier in layers}
        self.draw_size = self.steps * len(self._in_draw)

    @classmethod
    def of(cls, case: Case) -> "Products":
        """The tariff's products. Without a tariff, they are what the leader can supply, though nothing is billed."""
        leader = case.leader
        return cls(
            case.horizon, leader.tariff.bands if leader.tariff else (CARRIERS + c for c in leader.traded_carriers)
        )

    def __iter__(self) -> Iterator[Product]:
        return iter(self._all)

    @property
    def energy_only(self) -> bool:
        return len(self.names) == 1

    def rates(self, prices: Any) -> Any:
        """What one unit of each quantity adds to the bill."""
        return self.weights * prices

    def amounts(self, prices: Any, quantities: Any) -> Any:
        """The lines of a bill, as a row. Prices and quantities are numbers, or arrays of Pyomo's variables."""
        return self.rates(prices) * quantities

    def bill(self, prices: Any, quantities: Any) -> Any:
        """What a member pays."""
        return self.amounts(prices, quantities).sum(axis=-1)

    def turnover(self, prices: Array, quantities: Array) -> Any:
        """The money that a bill moves, in either direction."""
        return np.abs(self.amounts(prices, quantities)).sum(axis=-1)

    def meter(self, day: pyo.Block) -> list[Any]:
        """The variable behind each quantity, added to a follower's model of one day."""
        if not self.energy_only:
            day.meter = pyo.Block()
        return [variable for product in self._all for variable in product.meter(day)]

    def measure(self, draw: Array) -> Array:
        """The quantities that one day's draw comes to."""
        return np.concatenate([product.measure(draw[self._in_draw[product.carrier]]) for product in self._all])

    def exchange(self, quantities: Array) -> Array:
        """The power bought less the power sold, in each step."""
        bought = quantities[..., self.places[ENERGY]]
        return bought - quantities[..., self.places["sell"]] if "sell" in self.places else bought

    def draw(self, quantities: Array) -> Array:
        """What the leader must supply for these quantities."""
        if not self.carriers:
            return self.exchange(quantities)
        others = (quantities[..., self.places[CARRIERS + carrier]] for carrier in self.carriers)
        return np.concatenate([self.exchange(quantities), *others], axis=-1)

    def carried(self, draw: Array) -> Named:
        """The quantities of a draw's other carriers, by the product's name."""
        return {CARRIERS + carrier: draw[self._in_draw[carrier]] for carrier in self.carriers}

    def at_cost(self, marginal_cost: Array) -> Array:
        """The prices that pass on a marginal cost for each entry of the draw, and charge nothing else."""
        prices = np.zeros((*marginal_cost.shape[:-1], self.size))
        for product in self._all:
            if product.direction:
                prices[..., self.places[product.name]] = marginal_cost[..., self._in_draw[product.carrier]]
        return prices

    def convex(self, prices: Array) -> Array:
        """The prices with no selling price above the buying price, and no negative demand charge.

        Only then does a follower's LP find its true bill.
        """
        if self.energy_only:
            return prices
        parts = self.split(prices := np.array(prices, dtype=float))
        if "sell" in parts:
            np.minimum(parts["sell"], parts[ENERGY], out=parts["sell"])
        if "demand_charge" in parts:
            np.maximum(parts["demand_charge"], 0, out=parts["demand_charge"])
        return prices

    def split(self, row: Array) -> Named:
        """Each product's part of a row, as a view."""
        return {name: row[..., place] for name, place in self.places.items()}

    def others(self, row: Array) -> Named | None:
        """The parts beyond energy, as messages and results hold them, or None where the row has none."""
        if row.shape[-1] == self.steps:
            return None
        return {name: part for name, part in self.split(row).items() if name != ENERGY}

    def join(self, energy: Array, others: Mapping[str, Array] | None) -> Array:
        """The row that `others` took apart."""
        if self.energy_only:
            return energy
        for name, place in list(self.places.items())[1:]:
            if (given := len((others or {}).get(name, ()))) != place.stop - place.start:
                raise InputError(f"{given} values were given for {name}, which needs {place.stop - place.start}.")
        return np.concatenate([energy, *((others or {})[name] for name in self.names[1:])])

    def quantities(self, exchange: Array, others: Mapping[str, Array] | None) -> Array:
        """The row of quantities behind a net exchange and the quantities beyond energy."""
        row = self.join(exchange, others)
        if "sell" in self.places:
            row[self.places[ENERGY]] += row[self.places["sell"]]
        return row
