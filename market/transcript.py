"""Every message of a game, kept in little more memory than its numbers take."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from stackgrid.agents.messages import Answer, Message, Reply
from stackgrid.arrays import Array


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
