"""The message bus between a leader and its followers, which keeps a transcript."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import mesa
from pyomo.common.gc_manager import PauseGC

from stackgrid.agents.follower import make_follower
from stackgrid.agents.messages import Failure, Invitation, Question, Reply
from stackgrid.errors import InfeasibleError, InputError, StackgridError, listing
from stackgrid.market.transcript import Transcript, pack
from stackgrid.scenarios.case import Case

FAILURES = {"infeasible": InfeasibleError, "input": InputError, "error": StackgridError}


class NoReply(InputError):
    """A follower was silent for too long."""


class Transport(Protocol):
    """Carries questions to wherever the followers run."""

    def deliver(self, questions: Sequence[Question]) -> Iterable[Reply]:
        """The replies to one round's questions, in any order."""


class InProcess:
    """Followers that live in `model`, in this process."""

    def __init__(self, model: Any, case: Case, names: Iterable[str]) -> None:
        try:
            with PauseGC():  # it would walk through all the earlier models again and again
                self.agents = {name: make_follower(model, case, name) for name in names}
        except BaseException:
            release(model)
            raise

    def deliver(self, questions: Sequence[Question]) -> list[Reply]:
        return [self.agents[name].receive(question) for question in questions for name in question.to]


def release(model: Any) -> None:
    """Call once a model has all its agents. Mesa 3.3 numbers them in a table that would keep the model for ever."""
    getattr(mesa.Agent, "_ids", {}).pop(model, None)


class Bus:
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
