"""A follower's end of a game over MQTT."""

import random
import time
from collections.abc import Callable
from dataclasses import replace
from queue import Empty, SimpleQueue
from uuid import uuid4

import mesa

from stackgrid.agents.messages import Answer, Failure, Farewell, Invitation, Offer, Question, Reply
from stackgrid.errors import InfeasibleError, InputError, StackgridError, warn
from stackgrid.market.bus import InProcess, NoReply, release
from stackgrid.market.transports.mqtt.address import parse_address
from stackgrid.market.transports.mqtt.link import GRACE_SECONDS, Letter, Link, seal
from stackgrid.market.transports.mqtt.replies import fingerprint
from stackgrid.scenarios.case import Case

BROKER_SECONDS = 60.0
SILENCE_SECONDS = 60.0
"""How long a leader may give no sign of life, though asked for one."""


class RemoteFollower:
    """Plays one game, with the first leader who invites it. A `private` one tells nothing of its devices."""

    def __init__(self, case: Case, name: str, broker: str, private: bool = False) -> None:
        self.address = parse_address(broker, case.name)
        self._case, self._name, self._private, self._id = case, name, private, uuid4().hex
        self._inbox: SimpleQueue[Letter] = SimpleQueue()
        self._out = self.address.topic("from", name)
        self._session: str | int | None = None
        self._last: Reply | None = None
        self._committed: tuple[Offer, Answer] | None = None
        model = mesa.Model(rng=0)
        self._agent = InProcess(model, case, [name]).agents[name]
        release(model)

    def play(self, tell: Callable[[str], None] = lambda _: None) -> tuple[Offer, Answer] | None:
        """Answer until the leader's farewell. Returns the final offer and its answer, unless the leader gave up."""
        will = self._out, seal(Failure(0, self._name, "error", "Its connection broke."), agent=self._id, lost=True)
        topics = [self.address.topic("leader"), self.address.topic("to", self._name)]
        self._link = Link(self.address, topics, will, self._inbox.put)
        last = will
        try:
            tell(f"{self._name} waits at {self.address} for the leader of the game {self.address.game!r}")
            while not isinstance(question := self._next(), Farewell):
                if self._last is None:
                    tell(f"{self._name} plays")
                if self._last is None or question.round > self._last.round:
                    try:
                        self._last = self._answer(question)
                    except StackgridError as error:
                        last = self._out, self._seal(self._failure(question, error))
                        raise
                if question.round == self._last.round:  # a repeated question gets the same reply
                    self._link.send(self._out, self._seal(self._last))
        except BaseException:
            self._link.close(last)
            raise
        self._link.close()
        return self._committed

    def _next(self) -> Question:
        """The next question of this follower's session.

        A farewell or a last will is lost if the broker restarts just then. So a silent leader is asked for a sign of
        life, after a random wait: the first agent's knock spares the others theirs, since all hear the reply.
        """
        leader_lost = None
        heard = knocked = time.monotonic()
        patience = SILENCE_SECONDS * random.uniform(0.1, 0.3)
        while True:
            now, down = time.monotonic(), self._link.down_since
            if leader_lost and now > leader_lost + GRACE_SECONDS:
                raise NoReply(f"The leader of {self._name} was lost: its connection to the broker broke.")
            if down and now > down + BROKER_SECONDS:
                raise NoReply(f"The broker at {self.address} has been gone for {BROKER_SECONDS:g} s.")
            if down or self._session is None:
                heard = now
            if now > heard + SILENCE_SECONDS:
                raise NoReply(
                    f"The leader of {self._name} has given no sign of life for {SILENCE_SECONDS:g} s, and no farewell "
                    "came. It has probably ended: its own output tells how."
                )
            if now > max(heard, knocked) + patience:
                self._link.send(self._out, seal(Invitation(0, ()), session=self._id))
                knocked = now
            try:
                letter = self._inbox.get(timeout=min(0.5, patience))
            except Empty:
                continue
            question = letter.message
            if fault := letter.fault or self._find_fault(question):
                warn(f"{self._name} passed over a message: {fault}.")
            elif isinstance(question, Failure):  # the reply to a knock; the first release's does not say who plays
                if letter.envelope.get("playing", self._session) == self._session:
                    heard = time.monotonic()
            elif isinstance(question, Question):
                if self._session is None and isinstance(question, Invitation) and self._name in question.to:
                    self._session = letter.session
                if self._session is not None and letter.session == self._session:
                    heard = time.monotonic()
                    leader_lost = heard if letter.envelope.get("lost") else None
                    if not leader_lost and (isinstance(question, Farewell) or self._name in question.to):
                        return question

    def _find_fault(self, message: object) -> str | None:
        if isinstance(message, Invitation) and message.seed < 0:
            return "its seed is negative"
        if isinstance(message, Offer):
            for key, values in (("prices", message.prices), ("request", message.request)):
                if values is not None and len(values) != self._case.horizon.steps:
                    return f"its {key} has {len(values)} values, and the game has {self._case.horizon.steps} steps"
        return None

    def _answer(self, question: Question) -> Reply:
        if not isinstance(question, Invitation | Offer):  # a bid would hand over the model
            raise InputError(f"{self._name} answers only prices over a broker. Play with the method iterative.")
        reply = self._agent.receive(question)
        if isinstance(question, Offer) and isinstance(reply, Answer) and question.kind == "commit":
            self._committed = question, reply
            return replace(reply, dispatch=None) if self._private else reply
        return reply

    def _failure(self, question: Question, error: StackgridError) -> Failure:
        reason = str(error)
        if self._private and not isinstance(question, Invitation):
            what = "cannot meet its own limits" if isinstance(error, InfeasibleError) else "failed"
            reason = f"{self._name} {what}. Its own program tells why."
        if isinstance(error, InfeasibleError):
            return Failure(question.round, self._name, "infeasible", reason)
        return Failure(question.round, self._name, "input" if isinstance(error, InputError) else "error", reason)

    def _seal(self, reply: Reply) -> str:
        model = {"model": fingerprint(self._case, self._name)} if reply.round == 0 and not self._private else {}
        return seal(reply, session=self._session, agent=self._id, **model)
