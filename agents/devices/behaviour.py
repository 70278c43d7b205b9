"""How a device behaves in an outage: by its traits, and where those are silent, by its equations.

The islanding reserve and the replay both ask here, so that they judge a device by one rule.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr, fbbt

from stackgrid.agents.portfolio import add_device
from stackgrid.arrays import Array
from stackgrid.scenarios.device import Device, Window, ports_of, traits_of
from stackgrid.scenarios.horizon import Horizon

_ROUND_OFF = 1e-6  # of the size of the terms; HiGHS keeps a MILP's rows to 1e-6


class _Initial(dict[str, Any]):
    """A `Window.entry` that notes what is asked of it, and answers with the initial values."""

    def get(self, name: str, initial: Any = None) -> Any:
        return self.setdefault(name, initial)


class Behaviour:
    """One device over one horizon. It builds and solves only when asked what the device's traits do not say."""

    def __init__(self, device: Device, horizon: Horizon, leader: bool, name: str = "") -> None:
        self.device, self.traits, self._name = device, traits_of(device), name or device.type
        self._window = Window.whole(horizon, leader)
        self._models: list[pyo.ConcreteModel] = []

    @cached_property
    def states(self) -> Mapping[str, Any]:
        """Its carried state: each variable that it reads through `window.before`, with its initial value."""
        entry = _Initial()
        self._built(replace(self._window, entry=entry))
        return dict(entry)

    @cached_property
    def demand(self) -> bool:
        """Whether all that it plans to draw is demand: it says so, or it can never feed in."""
        if self._is_stated:
            return bool(self.traits.demand)
        return bool((self._highest <= 0).all())

    @cached_property
    def least_draw(self) -> Array:
        """What it must draw in each step. That is demand too, unless it says what it is."""
        return np.zeros(len(self._window.steps)) if self._is_stated else (-self._highest).clip(min=0)

    @cached_property
    def is_fixed(self) -> bool:
        """Whether it has no variable, even in an outage."""
        return next(self._outage.component_data_objects(pyo.Var), None) is None

    @cached_property
    def is_continuous(self) -> bool:
        """Whether it has no integer variable."""
        return all(variable.is_continuous() for variable in self._outage.component_data_objects(pyo.Var))

    @cached_property
    def is_restricted(self) -> bool:
        """Whether an outage narrows the range of its injection in some step."""
        if self._only_relaxes:
            return False
        (low, high), (least, most) = self._ranges
        return bool((_exceeds(least, low) | _exceeds(high, most)).any())

    def keeps(self, plan: Mapping[str, Array]) -> bool:
        """Whether its equations for an outage are sure to allow all of a plan."""
        if self._only_relaxes:
            return True
        block = self._outage
        for variable in block.component_data_objects(pyo.Var):
            part, t = variable.parent_component(), variable.index()
            if part.local_name not in plan or part.parent_block() is not block or t not in self._window.steps:
                return False
            value = float(plan[part.local_name][t])
            if not _within(value, variable.lb, variable.ub) or (variable.fixed and value != variable.value):
                return False
            variable.set_value(value, skip_validation=True)
        rows = block.component_data_objects(pyo.Constraint, active=True)
        return all(_within(pyo.value(row.body), row.lb, row.ub) for row in rows) and all(
            _within(pyo.value(power), plan[port.power][t], plan[port.power][t])
            for port in ports_of(self.device)
            for t, power in block.component(port.power).items()
        )

    @property
    def _is_stated(self) -> bool:
        traits = self.traits
        source = traits.lost_with_grid or traits.weather or traits.reduces_demand or len(ports_of(self.device)) > 1
        return traits.demand is not None or source

    @property
    def _only_relaxes(self) -> bool:
        """An outage only ever widens a built-in device's limits, which saves asking thousands of them."""
        return type(self.device).__module__.startswith(f"{__package__}.")

    @cached_property
    def _outage(self) -> pyo.Block:
        return self._built(replace(self._window, emergency=True))

    @cached_property
    def _highest(self) -> Array:
        highest: Array = np.maximum(self._ranges[0][1], self._ranges[1][1])
        return highest

    @cached_property
    def _ranges(self) -> list[Array]:
        """The least and most injection in each step: in a plan, and in an outage."""
        return [_injection_range(self._built(replace(self._window, emergency=outage))) for outage in (False, True)]

    def _built(self, window: Window) -> pyo.Block:
        model = pyo.ConcreteModel()
        model.device = pyo.Block([self._name])
        add_device(model.device[self._name], self.device, window)
        self._models.append(model)  # a block holds its model only weakly
        return model.device[self._name]


def _injection_range(block: pyo.Block) -> Array:
    """A lower and an upper bound on the injection in each step, by interval arithmetic on the block's constraints."""
    with np.errstate(invalid="ignore"):  # Pyomo tests its products for NaN
        with suppress(InfeasibleConstraintException):  # solving the plan says why
            fbbt(block)
        bounds = np.array([compute_bounds_on_expr(power) for power in block.injection.values()], dtype=float)
    return np.where(np.isnan(bounds), [-np.inf, np.inf], np.where(np.abs(bounds) < 1e-7, 0.0, bounds)).T


def _exceeds(a: Any, b: Any) -> Any:
    return (a > b) & ~np.isclose(a, b, rtol=_ROUND_OFF, atol=1e-9)


def _within(value: float, low: float | None, high: float | None) -> bool:
    leeway = _ROUND_OFF * max(abs(value), 1e-2)
    return (low is None or value >= low - leeway) and (high is None or value <= high + leeway)
