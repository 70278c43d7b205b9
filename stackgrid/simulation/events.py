"""What goes wrong in a replay, and the periods into which it cuts time."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from math import ceil

from stackgrid.errors import InputError, hint
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.horizon import Horizon

Names = str | Iterable[str]

START_UP_HOURS = 1.0
MAX_HOURS = 8784
MOMENT = 1e-6  # hours within which two times are the same


@dataclass(frozen=True)
class Event:
    """Faults that begin with `step` and all end `hours` later. A tripped device is named with its agent."""

    step: int
    hours: float = 1.0
    grid_lost: bool = True
    opened: tuple[str, ...] = ()
    tripped: tuple[tuple[str, str], ...] = ()
    dropped: tuple[str, ...] = ()


@dataclass(frozen=True)
class Period:
    """A step, or the piece of one that an event cuts off."""

    step: int
    hour: float
    """When it starts, in hours from the horizon's first midnight."""
    hours: float
    offset: float
    """Hours of its step that have already passed."""
    event: Event | None
    """The event, while it lasts."""
    elapsed: float
    """Hours since the event began."""

    @property
    def cold(self) -> bool:
        """Whether it is too early in an event for a unit to start."""
        return self.event is not None and self.elapsed < START_UP_HOURS - MOMENT


def periods_of(horizon: Horizon, step: int, hour: float, event: Event | None, since: float) -> list[Period]:
    """The periods of a step that starts at `hour`, and `since` hours into an event. In one, none is over an hour."""
    length, end_of_event, found = horizon.step_hours, event.hours if event else 0.0, []
    hourly = range(ceil(since), ceil(since + length)) if length > 1 else ()
    marks = {round(min(mark, end_of_event) - since, 9) for mark in (*hourly, START_UP_HOURS, end_of_event)}
    for begin, end in pairwise([0, *sorted(mark for mark in marks if MOMENT < mark < length - MOMENT), length]):
        lasting = event if since + begin < end_of_event - MOMENT else None
        found.append(Period(step, round(hour + begin, 9), end - begin, begin, lasting, since + begin))
    return found


def start_hours(horizon: Horizon) -> list[float]:
    """The time on the clock at which each step starts, counted on past 24."""
    clock = horizon.clock()
    return [
        round(hour + 24 * round((clock[0] + step * horizon.step_hours - hour) / 24), 9)
        for step, hour in enumerate(clock)
    ]


def make_events(
    case: Case,
    at: float | str,
    hours: float,
    keep_grid: bool,
    lines: Names,
    devices: Names,
    followers: Names,
) -> list[Event]:
    """The events that a user describes, with every name and time checked against the case."""
    if isinstance(hours, str) or not 1e-3 <= hours <= MAX_HOURS:
        raise InputError(f"An event of {hours} hours cannot be replayed. Give a number from 0.001 to {MAX_HOURS}.")
    opened = tuple(_line(case, name) for name in _each(lines))
    tripped = tuple(_device(case, name) for name in _each(devices))
    dropped = tuple(_follower(case, name) for name in _each(followers))
    if keep_grid and not (opened or tripped or dropped):
        raise InputError("With the grid kept, nothing happens. Open a line, trip a device or drop a follower.")
    steps = range(case.horizon.steps) if str(at).lower() == "all" else [_step(case.horizon, at)]
    return [Event(step, float(hours), not keep_grid, opened, tripped, dropped) for step in steps]


def _each(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(map(str, names)))


def _step(horizon: Horizon, at: float | str) -> int:
    try:
        whole, _, minutes = str(at).partition(":")
        hour = float(whole) + float(minutes or 0) / 60
    except ValueError:
        raise InputError(f"{at!r} is not a time. Give an hour, such as 5 or 17:30, or all.") from None
    starts = start_hours(horizon)
    hour += 24 * (0 <= hour < starts[0] - MOMENT)  # a horizon that runs over midnight
    if not starts[0] - MOMENT <= hour < starts[-1] + horizon.step_hours - MOMENT:
        raise InputError(
            f"An event at hour {at} is outside the horizon, whose steps start at hours {starts[0]:g} to {starts[-1]:g}."
        )
    step = min(range(horizon.steps), key=lambda step: abs(starts[step] - hour))
    if abs(starts[step] - hour) > 1e-3:
        raise InputError(f"No step starts at hour {at}, and an event begins with one. The nearest is {starts[step]:g}.")
    return step


def _line(case: Case, name: str) -> str:
    if case.network is None:
        raise InputError(f"The line {name} cannot be opened: {case.name} has no network.")
    if name not in case.network.lines:
        raise InputError(f"{case.name} has no line {name!r}. {hint(name, case.network.lines)}")
    if not case.network.lines[name].closed:
        raise InputError(f"The line {name} is open already. Name a closed one.")
    return name


def _device(case: Case, name: str) -> tuple[str, str]:
    known = {f"{agent}.{device}": (agent, device) for agent, own in case.agents.items() for device in own.devices}
    short = {device: (case.leader.name, device) for device in case.leader.devices}
    if found := short.get(name) or known.get(name):
        return found
    namesakes = [key for key, (_, device) in known.items() if device == name]
    if len(namesakes) == 1:
        return known[namesakes[0]]
    if namesakes:
        raise InputError(f"{len(namesakes)} followers have a device {name!r}. Say whose, as in {namesakes[0]}.")
    raise InputError(f"{case.name} has no device {name!r}. {hint(name, [*short, *known])}")


def _follower(case: Case, name: str) -> str:
    if name not in case.followers:
        raise InputError(f"{case.name} has no follower {name!r}. {hint(name, case.followers)}")
    return name
