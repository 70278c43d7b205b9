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
from numpy.typing import NDArray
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
        self.device, self.traits, self.name = device, traits_of(device), name or device.type
        self.window = Window.whole(horizon, leader)
        self._models: list[pyo.ConcreteModel] = []

    @cached_property
    def states(self) -> Mapping[str, Any]:
        """Its carried state: each variable that it reads through `window.before`, with its initial value."""
        entry = _Initial()
        self._built(replace(self.window, entry=entry))
        return dict(entry)

    @cached_property
    def demand(self) -> bool:
        """Whether all that it plans to draw is demand: it says so, or it can never feed in."""
        if self.is_stated:
            return bool(self.traits.demand)
        return bool((_bounds(self._plan, self._outage)[:, 1] <= 0).all() or (self._ranges[:, 1] <= 0).all())

    @cached_property
    def least_draw(self) -> Array:
        """What it must draw in each step. Unless it says what it is, that much is demand even if the rest is not."""
        if self.is_stated or self.demand:
            return np.zeros(len(self.window.steps))
        highest: Array = self._ranges[:, 1].max(axis=0)
        return (-highest).clip(min=0)

    @cached_property
    def is_fixed(self) -> bool:
        """Whether it has no variable, and does the same in an outage."""
        return not self._integrality and not self.narrowed.any()

    @cached_property
    def is_continuous(self) -> bool:
        """Whether it has no integer variable."""
        return not any(self._integrality)

    @cached_property
    def narrowed(self) -> NDArray[np.bool_]:
        """Two rows: the steps in which an outage raises its least injection, and those in which it lowers its most."""
        if self.is_built_in:
            return np.zeros((2, len(self.window.steps)), dtype=bool)
        plan, outage = self._ranges * np.array([[-1], [1]])
        narrower: NDArray[np.bool_] = (outage < plan) & ~np.isclose(outage, plan, rtol=_ROUND_OFF, atol=1e-9)
        return narrower

    @property
    def needs_grid(self) -> bool:
        """Whether an outage takes it away, or narrows its range."""
        return self.traits.lost_with_grid or bool(self.narrowed.any())

    def keeps(self, plan: Mapping[str, Array]) -> bool:
        """Whether its equations for an outage are sure to allow all of a plan."""
        if self.is_built_in:
            return True
        block = self._outage
        for variable in block.component_data_objects(pyo.Var):
            part, t = variable.parent_component(), variable.index()
            if part.local_name not in plan or part.parent_block() is not block or t not in self.window.steps:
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
    def is_stated(self) -> bool:
        """Whether its traits say if it is demand."""
        traits = self.traits
        ports = ports_of(self.device)
        converts = any(port.bus for port in ports) or all(port.power != "injection" for port in ports)
        source = traits.lost_with_grid or traits.weather or traits.reduces_demand or converts
        return traits.demand is not None or source

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of ours. An outage only widens their limits, which saves asking thousands of them."""
        return type(self.device).__module__.startswith(f"{__package__}.")

    @cached_property
    def _integrality(self) -> list[bool]:
        """Whether each of its variables in an outage is an integer. One step shows that for a built-in device."""
        block = self._built(replace(self.window, steps=[0], emergency=True)) if self.is_built_in else self._outage
        return [not variable.is_continuous() for variable in block.component_data_objects(pyo.Var)]

    @cached_property
    def _plan(self) -> pyo.Block:
        return self._built(self.window)

    @cached_property
    def _outage(self) -> pyo.Block:
        return self._built(replace(self.window, emergency=True))

    @cached_property
    def _ranges(self) -> Array:
        """The `_bounds` in a plan and in an outage, once the constraints have tightened each variable's own."""
        for block in (self._plan, self._outage):
            with suppress(InfeasibleConstraintException), np.errstate(invalid="ignore"):  # solving the plan says why
                fbbt(block)
        return _bounds(self._plan, self._outage)

    def _built(self, window: Window) -> pyo.Block:
        model = pyo.ConcreteModel()
        model.device = pyo.Block([self.name])
        add_device(model.device[self.name], self.device, window)
        self._models.append(model)  # a block holds its model only weakly
        return model.device[self.name]


def _bounds(*blocks: pyo.Block) -> Array:
    """For each block, a row of lower and a row of upper bounds on its injection, by interval arithmetic."""
    with np.errstate(invalid="ignore"):  # Pyomo tests its products for NaN
        found = np.array([list(map(compute_bounds_on_expr, block.injection.values())) for block in blocks], dtype=float)
    return np.where(np.isnan(found), [-np.inf, np.inf], np.where(np.abs(found) < 1e-7, 0.0, found)).swapaxes(1, 2)


def _within(value: float, low: float | None, high: float | None) -> bool:
    leeway = _ROUND_OFF * max(abs(value), 1e-2)
    return (low is None or value >= low - leeway) and (high is None or value <= high + leeway)
