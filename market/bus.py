"""The message bus between a leader and its followers, and the transcript that it keeps."""

import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Protocol

import mesa
import numpy as np
from pyomo.common.gc_manager import PauseGC

from stackgrid.agents.follower import FollowerAgent, make_follower
from stackgrid.agents.messages import Answer, Failure, Invitation, Message, Question, Reply
from stackgrid.arrays import Array
from stackgrid.errors import InfeasibleError, InputError, StackgridError, listing
from stackgrid.scenarios.case import Case

FAILURES = {"infeasible": InfeasibleError, "input": InputError, "error": StackgridError}
Admit = Callable[[FollowerAgent], None]


@dataclass(frozen=True)
class Answers(Sequence[Answer]):
    """One round's plain answers, as arrays with a row for each sender."""

    round: int
    senders: tuple[str, ...]
    exchange: Array
    own_cost: Array
    other_quantities: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.senders)

    def __iter__(self) -> Iterator[Answer]:
        for j, row in enumerate(zip(self.senders, self.exchange, self.own_cost.tolist(), strict=True)):
            others = {name: values[j] for name, values in self.other_quantities.items()}
            yield Answer(self.round, *row, other_quantities=others or None)

    def __getitem__(self, index: Any) -> Any:
        return list(self)[index]


def pack(replies: Sequence[Reply]) -> Sequence[Reply]:
    """One round's replies, as `Answers` where nothing is lost by it."""
    plain = [r for r in replies if type(r) is Answer and r.accepted is None and r.dispatch is None]
    others = [answer.other_quantities or {} for answer in plain]
    shapes = {tuple((name, len(values)) for name, values in each.items()) for each in others}
    if len(shapes) != 1 or len(plain) < len(replies):
        return replies
    exchange, own_cost = np.array([a.exchange for a in plain]), np.array([a.own_cost for a in plain])
    stacked = {name: np.array([each[name] for each in others]) for name in others[0]}
    return Answers(plain[0].round, tuple(a.sender for a in plain), exchange, own_cost, stacked)


class Transcript(Sequence[Message]):
    def __init__(self) -> None:
        self._parts: list[Sequence[Message]] = []

    def add(self, *parts: Sequence[Message]) -> None:
        self._parts += parts

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def __iter__(self) -> Iterator[Message]:
        return chain.from_iterable(self._parts)

    def __reversed__(self) -> Iterator[Message]:
        return (message for part in reversed(self._parts) for message in reversed(list(part)))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        place = range(len(self))[index]
        for part in self._parts:
            if place < len(part):
                break
            place -= len(part)
        return part[place]


class NoReply(InputError):
    """A follower was silent for too long."""


class Transport(Protocol):
    """Carries questions to wherever the followers run."""

    def deliver(self, questions: Sequence[Question]) -> Iterable[Reply]:
        """The replies to one round's questions, in any order."""


class InProcess:
    """Followers that live in `model`, in this process. `admit` sees each as it is built, and may raise an error."""

    def __init__(self, model: Any, case: Case, names: Iterable[str], admit: Admit | None = None) -> None:
        self.agents: dict[str, FollowerAgent] = {}
        try:
            with PauseGC():  # it would walk through all the earlier followers again and again
                for name in names:
                    self.agents[name] = make_follower(model, case, name)
                    gc.collect(0)  # the Pyomo model that this one has dropped
                    if admit:
                        admit(self.agents[name])
        except BaseException:
            release(model)
            raise

    def deliver(self, questions: Sequence[Question]) -> list[Reply]:
        return [self.agents[name].receive(question) for question in questions for name in question.to]


def release(model: Any) -> None:
    """Call once a model has all its agents. Mesa 3.3 numbers them in a table that would keep the model for ever."""
    getattr(mesa.Agent, "_ids", {}).pop(model, None)


class MessageBus:
    """Takes from each follower asked its first reply to this round, so a late or doubled one never counts."""

    def __init__(self, transport: Transport, followers: Sequence[str], **terms: Any) -> None:
        self._transport, self.followers, self._terms = transport, followers, terms
        self.transcript = Transcript()
        self.failure: StackgridError | None = None
        """What ended the last round before it had every reply. The transcript then ends with that part of it."""

    def ask(self, questions: Sequence[Question]) -> list[Reply]:
        questions = [replace(q, **self._terms) if isinstance(q, Invitation) else q for q in questions]
        replies: dict[str, Reply] = {}
        try:
            self._collect(questions, replies)
        except StackgridError as error:
            self.failure = error
            self.transcript.add(questions, list(replies.values()))
            raise
        ordered = [replies[name] for name in self.followers if name in replies]
        self.transcript.add(questions, pack(ordered))
        return ordered

    def _collect(self, questions: Sequence[Question], replies: dict[str, Reply]) -> None:
        awaited = {name: question.round for question in questions for name in question.to}
        for reply in self._transport.deliver(questions):
            if awaited.get(reply.sender) == reply.round:
                replies[reply.sender] = reply
                del awaited[reply.sender]
                if isinstance(reply, Failure):
                    named = reply.sender in reply.reason
                    raise FAILURES[reply.kind](reply.reason if named else f"{reply.sender}: {reply.reason}")
        if awaited:
            raise NoReply(f"In round {questions[0].round}, no reply came from {listing(awaited)}.")
