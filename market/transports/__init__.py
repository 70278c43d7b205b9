"""Where followers run: in this process, in batches on workers, or as programs behind an MQTT broker."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import TypeVar
from uuid import uuid4

import mesa

from stackgrid.agents.messages import Question, Reply
from stackgrid.errors import StackgridError, listing, warn
from stackgrid.market.bus import Admit, InProcess, NoReply, Transport, pack, release
from stackgrid.market.transports.mqtt import BrokerTransport
from stackgrid.parallel import ADVICE, Pool, map_jobs, open_pool
from stackgrid.parallel.workers import unwrap
from stackgrid.scenarios.case import Case

Given = TypeVar("Given")
Value = TypeVar("Value")

_FOLLOWERS_A_JOB = 200

_HELD: dict[str, InProcess] = {}
"""In a worker: the batches that it keeps from round to round."""


class Batches:
    """A lost batch is built again and asked every question so far, because ties depend on a solver's history."""

    def __init__(self, case: Case, pool: Pool, admit: Admit | None = None) -> None:
        self._case, self._pool, self._admit, self._timeout = case, pool, admit, case.leader.reply_timeout
        names = list(case.followers)
        lanes = min(pool.size, len(names))
        self._names = [names[lane::lanes] for lane in range(lanes)]
        self._lane_of = {name: number % lanes for number, name in enumerate(names)}
        self._keys = [uuid4().hex for _ in range(lanes)]
        self._asked: list[list[list[Question]]] = [[] for _ in range(lanes)]

    def deliver(self, questions: Sequence[Question]) -> Iterator[Reply]:
        futures, started = [], time.monotonic()
        for lane, share in enumerate(self._split(questions)):
            self._asked[lane].append(share)
            first = len(self._asked[lane]) == 1
            futures.append(self._start(lane) if first else self._pool.submit(lane, _answer, self._keys[lane], share))
        for lane, future in enumerate(futures):
            yield from self._collect(lane, future, questions[0].round, started)

    def free(self) -> None:
        """Drop the batches, where the workers outlive the game."""
        wait([self._pool.submit(lane, _drop, key) for lane, key in enumerate(self._keys)], timeout=5)

    def _split(self, questions: Sequence[Question]) -> list[list[Question]]:
        shares: list[list[Question]] = [[] for _ in self._keys]
        for question in questions:
            names: dict[int, list[str]] = {}
            for name in question.to:
                names.setdefault(self._lane_of[name], []).append(name)
            for lane, to in names.items():
                shares[lane].append(question if len(names) == 1 else replace(question, to=tuple(to)))
        return shares

    def _start(self, lane: int) -> Future[bytes]:
        part = _part_of(self._case, self._names[lane])
        return self._pool.submit(lane, _build, self._keys[lane], part, self._asked[lane], self._admit)

    def _collect(self, lane: int, future: Future[bytes], number: int, started: float) -> Sequence[Reply]:
        timed = self._timeout is not None and number > 0  # starting a worker and building models take what they take
        timeout = max(started + (self._timeout or 0) - time.monotonic(), 0) if timed else None
        if not wait([future], timeout).done:
            raise NoReply(
                f"In round {number}, the worker that holds {self._held(lane)} gave no reply within "
                f"{self._timeout:g} s. Look for a strategy that hangs, or raise leader.reply_timeout."
            )
        try:
            return unwrap(future.result())  # type: ignore[no-any-return]
        except (ConnectionError, _Gone) as lost:
            warn(f"In round {number}, the worker that held {self._held(lane)} was lost: {lost}. Another takes over.")
        try:
            return unwrap(self._start(lane).result())  # type: ignore[no-any-return]
        except ConnectionError as lost:
            raise StackgridError(
                f"In round {number}, two workers were lost with {self._held(lane)}: {lost}. {ADVICE}"
            ) from None

    def _held(self, lane: int) -> str:
        return listing(self._names[lane], most=4)


class _Gone(StackgridError):
    """The worker that answers is not the one that built the batch."""


def _part_of(case: Case, names: Sequence[str]) -> Case:
    """What a worker needs of the case to build these followers."""
    followers = {name: case.followers[name] for name in names}
    leader = case.leader.model_copy(update={"strategy": None})  # which may hold anything
    part = case.model_copy(update={"leader": leader, "followers": followers, "uncertainty": None})
    part._origin = None
    return part


def _build_here(case: Case, admit: Admit | None) -> InProcess:
    followers = InProcess(model := mesa.Model(rng=0), case, case.followers, admit)
    release(model)
    return followers


def _build(key: str, case: Case, rounds: list[list[Question]], admit: Admit | None) -> Sequence[Reply]:
    _HELD[key] = _build_here(case, admit)
    for questions in rounds[:-1]:
        _HELD[key].deliver(questions)
    return _answer(key, rounds[-1])


def _answer(key: str, questions: list[Question]) -> Sequence[Reply]:
    if key not in _HELD:
        raise _Gone("it was restarted")
    return pack(_HELD[key].deliver(questions))


def _drop(key: str) -> None:
    _HELD.pop(key, None)


_SESSION: ContextVar[BrokerTransport | None] = ContextVar("session", default=None)


@contextmanager
def in_session(session: BrokerTransport | None) -> Iterator[None]:
    """Meanwhile, every game at a broker is played with the agents of this open `session`."""
    token = _SESSION.set(session)
    try:
        yield
    finally:
        _SESSION.reset(token)


@contextmanager
def open_transport(
    case: Case, workers: int, scheduler: str | None, broker: str | None, tell: Callable[[str], None]
) -> Iterator[Transport | None]:
    """None leaves the followers in the game's own process."""
    if broker is not None and (session := _SESSION.get()):
        session.next_game(case)
        yield session
    elif broker is not None:
        with BrokerTransport(case, broker) as transport:
            tell(f"Playing the game {transport.address.game!r} with the agents at {transport.address}")
            yield transport
    elif scheduler is None and min(workers, len(case.followers)) == 1:
        yield None
    else:
        with open_pool(workers, scheduler) as pool:
            batches = Batches(case, pool)
            try:
                yield batches
            finally:
                if scheduler or pool.is_shared:
                    batches.free()


@dataclass(frozen=True)
class _Kept:
    workers: int
    scheduler: str | None
    pool: Pool
    cleanup: ExitStack


_KEPT: ContextVar[_Kept | None] = ContextVar("workers", default=None)


@contextmanager
def keep_workers(case: Case, workers: int, scheduler: str | None) -> Iterator[None]:
    """Meanwhile, one set of workers serves the loop, and then verification's `host_followers` and `map_followers`."""
    with ExitStack() as cleanup:
        if scheduler is not None or min(workers, len(case.followers)) > 1:
            pool = cleanup.enter_context(open_pool(workers, scheduler))
            cleanup.enter_context(pool.shared())
            cleanup.callback(_KEPT.reset, _KEPT.set(_Kept(workers, scheduler, pool, cleanup)))
        yield


def host_followers(case: Case, admit: Admit) -> Transport:
    """The case's followers built afresh: on the workers that are being kept, or else in this process."""
    if (kept := _KEPT.get()) is None:
        return _build_here(case, admit)
    batches = Batches(case, kept.pool, admit)
    kept.cleanup.callback(batches.free)
    return batches


def map_followers(
    function: Callable[[Case, str, Given], Value], case: Case, given: Mapping[str, Given]
) -> dict[str, Value]:
    """`function(case, name, given[name])` for each follower named: on the workers that are being kept, or else here."""
    if (kept := _KEPT.get()) is None or not given:
        return {name: function(case, name, each) for name, each in given.items()}

    def work(job: tuple[Case, dict[str, Given]]) -> dict[str, Value]:
        return {name: function(job[0], name, each) for name, each in job[1].items()}

    names, size = list(given), min(-(-len(given) // kept.pool.size), _FOLLOWERS_A_JOB)
    shares = (names[first : first + size] for first in range(0, len(names), size))
    jobs = [(_part_of(case, share), {name: given[name] for name in share}) for share in shares]
    found: dict[str, Value] = {}
    for _, values in map_jobs(work, jobs, kept.workers, kept.scheduler, lambda job: listing(job[1], most=4)):
        found |= values
    return {name: found[name] for name in names}
