"""The interval that each row stands for, through clock changes and changes of resolution."""

from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackgrid.arrays import Array
from stackgrid.scenarios.series.time_columns import RowTimes
from stackgrid.scenarios.series.timestamps import DAY, HOUR, to_instants, to_wall

_RUN = 12  # equal steps in a row that show a change of resolution, and not gaps


@dataclass(frozen=True)
class Timeline:
    """The interval of each row in seconds: of UTC if `zone` is known, else of the file's own clock."""

    start: Array  # NaN for a row without a readable time, or in the hour that the clock skips
    end: Array
    wall: Array  # the start on the file's clock
    zone: tzinfo | None
    dated: bool
    unordered: NDArray[np.bool_]  # rows of the repeated hour, where nothing tells which came first
    ending: bool = False
    guessed: bool = False  # that the times end their intervals is seen only from the first and the last
    closed: bool = False  # each date's 00:00 was taken to close it, though the rows have no order that shows it

    @property
    def skipped(self) -> NDArray[np.bool_]:
        return np.isnan(self.start) & np.isfinite(self.wall)

    @property
    def discontinuities(self) -> int:
        """How many rows do not begin where the one before ends."""
        rows = np.argsort(self.start)
        return int((self.start[rows[1:]] != self.end[rows[:-1]]).sum())


def build_timeline(times: RowTimes, zone: tzinfo | None, ending: bool | None, first: float | None) -> Timeline:
    """The intervals of `times`, read on the clock of `zone`. `first` is the case's start on that clock."""
    direction = _direction(times)
    wall = _unwrapped(times, direction)
    known = np.isfinite(wall)
    step = times.period if times.period > 0 else _usual_step(np.unique(wall[known]))
    if step >= 300 and np.nanmax(np.abs(wall - np.round(wall / 60) * 60)) <= 15:  # a meter's clock drifts
        wall = np.round(wall / 60) * 60
        step = _usual_step(np.unique(wall[known])) if not times.period > 0 else step
    low, high = np.nanmin(wall), np.nanmax(wall)
    ending = False if times.period else times.ending if ending is None else ending
    guessed = False
    if ending is None:
        closes_days = step < DAY and high % DAY == 0 and low % DAY == _spacing(wall, step)[np.nanargmin(wall)]
        spelled = bool((times.clock == DAY).any()) and not (times.clock == 0).any()
        ending = spelled or (closes_days and first != low)
        guessed = ending and not spelled and times.dated
    closed = bool(ending and times.dated and not direction and step < DAY and low % DAY == (high + step) % DAY == 0)
    wall = wall + DAY * (closed & (times.clock == 0))
    stated = (times.end - times.clock) % DAY
    stated = np.where(np.isin(stated % 300, (240, 299)), np.ceil(stated / 300) * 300, stated)  # 00:00 to 00:14
    if ending:
        length = _spacing(-wall, step)
        wall, marked = wall - length, wall
    if not times.dated:
        zone = None
    start, unordered = _instants(wall, times, zone, direction)
    if ending and zone:  # around a clock change, the end is written on the old clock or on the new
        other = _instants(marked, times, zone, direction)[0] - length
        if len(np.unique(other[np.isfinite(other)])) > len(np.unique(start[np.isfinite(start)])):
            start, wall = other, np.where(np.isnan(other), wall, to_wall(other, zone))
    if not ending:
        elapsed = to_instants(wall + stated, zone) - start  # 01:00 to 03:00 is one hour in spring
        stated = np.where((elapsed > 0) & (elapsed < stated) & (elapsed == step), elapsed, stated)
        length = np.where(stated > 0, stated, times.period if times.period > 0 else _spacing(start, step))
    return Timeline(
        start, _ends(start, length, stated > 0, ending), wall, zone, times.dated, unordered, ending, guessed, closed
    )


def _direction(times: RowTimes) -> int:
    """1 if each day's rows run forwards, -1 if backwards, and 0 if they are shuffled."""
    moves = np.diff(times.clock)
    forwards, backwards = (moves > 0).sum(), (moves < 0).sum()
    return 1 if forwards >= 4 * backwards else -1 if backwards >= 4 * forwards else 0


def _unwrapped(times: RowTimes, direction: int) -> Array:
    """Wall-clock seconds. Times that pass midnight with no new date (`23:45, 00:00`) go on into the next day."""
    if not direction or (times.dated and times.period):
        return times.day + times.clock
    day, clock = times.day[::direction], pd.Series(times.clock[::direction])
    wraps = (clock.ffill().diff() < -DAY / 2).to_numpy() & np.r_[False, np.diff(day) == 0]
    if times.dated:  # only a closing midnight: a second series of a long table starts anew
        wraps = wraps & (clock == 0).to_numpy() & np.r_[np.diff(day) != 0, True]
    passed = wraps if times.dated else np.cumsum(wraps)
    return np.asarray(day + clock.to_numpy() + passed * DAY)[::direction]


def _usual_step(distinct: Array) -> float:
    steps, counts = np.unique(np.diff(distinct), return_counts=True)
    return float(steps[counts.argmax()]) if len(steps) else HOUR


def _spacing(starts: Array, usual: float) -> Array:
    """The resolution at each row: that of the last long run of equal steps."""
    distinct, at = np.unique(starts, return_inverse=True)
    steps = pd.Series(np.diff(distinct, append=np.nan))
    runs = steps.groupby((steps != steps.shift()).cumsum()).transform("size")
    return np.asarray(steps.where(runs >= _RUN).ffill().bfill().fillna(usual))[at]


def _ends(start: Array, length: Array, stated: NDArray[np.bool_], ending: bool) -> Array:
    """The end of each row: the start of the next, unless a row is missing between them."""
    distinct, at = np.unique(start, return_inverse=True)
    following = np.append(distinct[1:], np.nan)[at]
    reaches = following - start < np.where(stated | ending, length, 1.5 * length)
    return np.where(reaches, following, start + length)


def _instants(wall: Array, times: RowTimes, zone: tzinfo | None, direction: int) -> tuple[Array, NDArray[np.bool_]]:
    """The start of each row in UTC, and the rows of a repeated hour whose order cannot be told."""
    none = np.zeros(len(wall), bool)
    if zone is None:
        overflow = (times.clock >= DAY) & (times.dated and times.period > 0)  # hour 25 must not pass for tomorrow's
        return wall - overflow * HOUR, none
    early, late = to_instants(wall, zone), to_instants(wall, zone, ~none)
    twice, second = late > early, times.repeat
    if twice.any() and not second[twice].any():
        rows = np.flatnonzero(twice)[:: direction or 1]
        passes = pd.Series(wall[rows]).groupby(wall[rows])
        second = none.copy()
        second[rows] = 2 * passes.cumcount() >= passes.transform("size").clip(lower=2)
    else:
        twice = none
    start = np.where(second, late, early)
    if times.period > 0 and not times.repeat.any():
        start, twice = _count_from_midnight(start, times, zone, twice)
    offset = np.isfinite(times.offset) & (not times.period > 0)
    return np.where(offset, wall - times.offset, start), twice & ~offset & (direction == 0)


def _count_from_midnight(
    start: Array, times: RowTimes, zone: tzinfo, twice: NDArray[np.bool_]
) -> tuple[Array, NDArray[np.bool_]]:
    """The starts, with periods numbered straight through a clock-change day counted from its midnight."""
    midnight, following = (_midnights(times.day + shift, zone) for shift in (0, DAY))
    surplus = (times.clock >= DAY) & (following - midnight == DAY)
    start, twice = start - surplus * HOUR, twice.copy()
    for day in np.unique(times.day[np.abs(following - midnight - DAY) > 0]):
        rows = np.flatnonzero(times.day == day)
        clock, length = times.clock[rows], following[rows[0]] - midnight[rows[0]]
        if np.nanmax(clock) + times.period != length:
            continue
        start[rows], twice[rows] = midnight[rows] + clock, False
        extra = np.flatnonzero(clock >= DAY)
        if len(extra) and extra[-1] < len(rows) - 1 and (np.diff(np.delete(clock, extra)) >= 0).all():
            # An hour 25 that stands among the night's hours is the repeated one.
            wall = day + np.where(clock >= DAY, clock - DAY + clock[extra[0] - 1] // HOUR * HOUR, clock)
            start[rows] = to_instants(wall, zone, clock >= DAY)
    return start, twice


def _midnights(days: Array, zone: tzinfo) -> Array:
    instants = to_instants(days, zone)
    return np.where(np.isnan(instants), to_instants(days + HOUR, zone), instants)


def is_uneven(timeline: Timeline) -> bool:
    """Whether undated rows mark the times at which a value changes. A regular series that lacks a few rows does not."""
    marks = np.unique((timeline.end if timeline.ending else timeline.start)[np.isfinite(timeline.start)])
    steps, usual = np.diff(marks), _usual_step(marks)
    if len(set(steps)) <= 1:
        return usual > HOUR and bool(len(marks) == 2 or DAY % usual)
    missing = 1 - len(marks) / (np.ptp(marks) / usual + 1)
    return len(marks) < 12 or bool((steps % usual).any()) or bool(missing > 1 / 8)


def hold_until_next(timeline: Timeline) -> Timeline:
    """The timeline in which each row lasts until the next, and the last until the first comes round again."""
    times = timeline.end if timeline.ending else timeline.start
    marks = np.unique(times[np.isfinite(times)])
    at = np.minimum(np.searchsorted(marks, times), len(marks) - 1)
    days = np.ceil(np.ptp(marks) / DAY) * DAY
    if timeline.ending:
        start = np.where(np.isnan(times), np.nan, np.r_[marks[-1] - days, marks[:-1]][at])
        return replace(timeline, start=start, wall=start)
    last = marks[0] + days if days > np.ptp(marks) else np.nanmax(timeline.end)  # a closing row keeps its length
    return replace(timeline, end=np.r_[marks[1:], last][at])


def snap_to_hour(timeline: Timeline, origin: float = np.nan) -> Timeline:
    """The timeline with rows stamped 00:10 or 00:30 moved to the full hour, unless the steps begin there too."""
    step = float(np.nanmedian(timeline.end - timeline.start))
    phases = np.unique(timeline.wall[np.isfinite(timeline.start)] % step)
    if HOUR % step or len(phases) > 1 or not phases[0] or (np.nanmin(timeline.start) - origin) % step == 0:
        return timeline
    return replace(
        timeline, start=timeline.start - phases[0], end=timeline.end - phases[0], wall=timeline.wall - phases[0]
    )
