"""What a device is: a table of the case file that can write its own equations."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from stackgrid.arrays import Array
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.plugins import Plugin


@dataclass(frozen=True)
class Window:
    """The steps on which a device is built: the whole horizon for a plan, or a few for an outage."""

    horizon: Horizon
    steps: Sequence[int]
    """Consecutive steps. They may wrap round from the last to the first."""
    hours: float
    """Length of each step."""
    leader: bool = False
    """Whether the leader owns the device."""
    emergency: bool = False
    """In an outage, end conditions, ramps and comfort limits give way."""
    entry: Mapping[str, Any] = field(default_factory=dict)
    """Each variable's value, by name, in the step before the first."""

    @classmethod
    def whole(cls, horizon: Horizon, leader: bool = False) -> "Window":
        return cls(horizon, range(horizon.steps), horizon.step_hours, leader)

    def before(self, variable: Any, step: int, initial: float | None) -> Any:
        """A variable's value one step earlier. `initial` is its value before the horizon starts."""
        if step == self.steps[0]:
            return self.entry.get(variable.local_name, initial)
        return variable[(step - 1) % self.horizon.steps]

    def end_at(self, variable: Any, final: float | None) -> Any:
        """A constraint that holds a variable at `final` in the last step of a plan."""
        from pyomo.environ import Constraint  # the schema loads without Pyomo

        unbound = final is None or self.emergency
        return Constraint([] if unbound else [self.steps[-1]], rule=lambda _, t: variable[t] == final)


class Device(Plugin):
    """A named table under `devices`. Its fields are its keys, and `build` writes its equations."""

    held: ClassVar[tuple[str, ...]] = ()
    """The variables that keep their planned values in the islanding reserve."""

    type: str = ""
    """The kind of device: a built-in or installed name, or `FILE.py[:CLASS]`."""
    bus: str | None = None
    """Where a leader's device stands in the network. The default is the slack bus."""
    enabled: bool = True
    """False leaves the device out."""

    @abstractmethod
    def build(self, block: Any, window: Window) -> None:
        """Add the device's variables and constraints to a Pyomo block, each indexed by `window.steps`.

        `block.injection[t]` must be the power that it feeds in, negative where it draws.
        `block.cost[t]`, if there is one, is the money that it costs in the step.
        """

    def entry(self, schedule: Mapping[str, Any], step: int, horizon: Horizon) -> dict[str, Any]:
        """The `Window.entry` for a window that starts at `step`, from each variable's planned values."""
        return {name: values[step - 1] for name, values in schedule.items()} if step else {}

    def reactive_demand(self) -> Array | float:
        """The reactive power that it draws in each step, on an AC network."""
        return 0.0

    def shortfall(self, horizon: Horizon, power: str) -> str | None:
        """Why the device cannot meet its own limits, where a simple sum shows it: the sentence after its name.

        `power` is the case's unit of power.
        """
        return None
