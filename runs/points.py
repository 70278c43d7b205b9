"""The points of a sweep: laying them out, and solving one."""

import signal
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice, product
from math import prod
from typing import Any

from stackgrid.errors import InputError, StackgridError
from stackgrid.report.record import plain
from stackgrid.runs.journal import identify
from stackgrid.runs.loading import CaseLike, load_case
from stackgrid.runs.result import Result
from stackgrid.runs.run import run_case
from stackgrid.runs.settings import Settings
from stackgrid.runs.watcher import Watcher
from stackgrid.scenarios.case import Case

MAX_POINTS = 10_000


@dataclass(frozen=True)
class Point:
    values: dict[str, Any]
    case: Case
    settings: Settings
    key: str
    """Equal for two points only if they give the same result."""

    def __str__(self) -> str:
        return _describe(self.values)


def lay_out(
    case: CaseLike, vary: Mapping[str, Iterable[Any]], overrides: Mapping[str, Any], settings: Settings
) -> list[Point]:
    """Every point, with the last key changing fastest. A bad one is refused before any is solved."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError('There is nothing to vary. Give keys and their values, as in {"leader.tariff.max": [60, 80]}.')
    axes = {key: _listed(key, values) for key, values in vary.items()}
    if (size := prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"The sweep has {size:,} points, and the limit is {MAX_POINTS:,}. Vary fewer values.")
    points = []
    for combination in product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        keys = {key: value for key, value in {**overrides, **values}.items() if key != "seed"}
        try:
            if type(seed := plain(values.get("seed", settings.seed))) is not int:
                raise InputError("The seed must be a whole number.")
            loaded, own = load_case(case, keys), replace(settings, seed=seed, workers=1, scheduler=None)
        except InputError as error:
            raise InputError(f"At {_describe(values)}: {error}") from error
        points.append(Point(values, loaded, own, identify(loaded, own)))
    return points


def solve_point(point: Point) -> Result:
    try:
        with _noting_ctrl_c() as presses:
            result = run_case(point.case, point.settings, Watcher())
    except StackgridError as error:
        raise type(error)(f"At {point}: {error}") from error
    if presses or result.outcome.status == "interrupted" or "interrupted" in (result.verification.reason or ""):
        raise KeyboardInterrupt
    return _without_transcript(result)


@contextmanager
def _noting_ctrl_c() -> Iterator[list[int]]:
    """A run returns what it has after Ctrl-C in any of its stages, and that is no finished point."""
    presses: list[int] = []
    before = signal.getsignal(signal.SIGINT)
    if not callable(before) or threading.current_thread() is not threading.main_thread():
        yield presses
        return

    def note(number: int, frame: Any) -> None:
        presses.append(number)
        before(number, frame)

    signal.signal(signal.SIGINT, note)
    try:
        yield presses
    finally:
        signal.signal(signal.SIGINT, before)


def _without_transcript(result: Result) -> Result:
    scenarios = tuple(map(_without_transcript, result.scenarios))
    return replace(result, outcome=replace(result.outcome, transcript=()), scenarios=scenarios)


def _listed(key: str, values: Iterable[Any]) -> list[Any]:
    is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    listed = list(islice(values, MAX_POINTS + 1)) if is_list else []
    if len(listed) > MAX_POINTS:
        raise InputError(f"{key} has over {MAX_POINTS:,} values, which is the limit on points. Vary fewer values.")
    if not listed:
        raise InputError(f"{key} is to vary over {values!r}, but needs a list of one or more values.")
    return [value.item() if getattr(value, "shape", None) == () else value for value in listed]


def _describe(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value!s:.60}" for key, value in values.items())
