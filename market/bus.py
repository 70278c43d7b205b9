"""The message bus between a leader and its followers, which keeps a transcript."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from stackgrid.agents.follower import make_follower
from stackgrid.agents.messages import Message, Question, Reply
from stackgrid.scenarios.case import Case


class Transport(Protocol):
    """Carries questions to wherever the followers run."""

    def deliver(self, questions: Sequence[Question]) -> Iterable[Reply]:
        """The replies to one round's questions, in any order."""


class InProcess:
    """Followers that live in `model`, in this process."""

    def __init__(self, model: Any, case: Case, names: Iterable[str]) -> None:
        self.agents = {name: make_follower(model, case, name) for name in names}

    def deliver(self, questions: Sequence[Question]) -> list[Reply]:
        return [self.agents[name].receive(question) for question in questions for name in question.to]


class Bus:
    def __init__(self, transport: Transport, followers: Sequence[str]) -> None:
        self._transport, self.followers = transport, followers
        self.transcript: list[Message] = []

    def ask(self, questions: Sequence[Question]) -> list[Reply]:
        replies = {reply.sender: reply for reply in self._transport.deliver(questions)}
        ordered = [replies[name] for name in self.followers if name in replies]
        self.transcript += [*questions, *ordered]
        return ordered
