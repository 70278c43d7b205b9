"""The leader's end of a game over MQTT."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import Self
from uuid import uuid4

from stackgrid.agents.messages import Answer, Failure, Farewell, Introduction, Invitation, Question, Reply
from stackgrid.errors import InputError, listing, warn
from stackgrid.market.bus import NoReply
from stackgrid.market.transports.mqtt.address import parse_address
from stackgrid.market.transports.mqtt.link import GRACE_SECONDS, Letter, Link, seal
from stackgrid.market.transports.mqtt.replies import disagreement, find_fault, fingerprint, missing_schedules
from stackgrid.scenarios.case import Case

REPLY_SECONDS = 60.0
REPEAT_SECONDS = 0.5
KNOCK_SECONDS = 0.5


class BrokerTransport:
    """Repeats each question until it has its reply. A random `session` marks this game's messages."""

    def __init__(self, case: Case, broker: str) -> None:
        self._case, self.address = case, parse_address(broker, case.name)
        self._timeout = case.leader.reply_timeout or REPLY_SECONDS
        self._session, self._playing, self._round = uuid4().hex, False, 0
        self._inbox: SimpleQueue[Letter] = SimpleQueue()
        self._all = self.address.topic("leader")
        self._name_of = {self.address.topic("from", name): name for name in case.followers}
        self._agent_of: dict[str, str] = {}
        self._faults: dict[str, str] = {}
        self._lost: dict[str, float] = {}
        self._copied: set[str] = set()

    @property
    def unseen(self) -> list[str]:
        """The followers of whose model the leader's case holds no true copy."""
        return [name for name in self._case.followers if name not in self._copied]

    def __enter__(self) -> Self:
        """Knock with an invitation to nobody, which a leader who is already playing this game turns away."""
        will = self._all, self._seal(Farewell(0, ()), lost=True)
        self._link = Link(self.address, [self._all, self.address.topic("from") + "/+"], will, self._hear)
        self._link.on_return = self._knock
        try:
            self._knock()
            deadline = time.monotonic() + KNOCK_SECONDS
            while (left := deadline - time.monotonic()) > 0:
                self._next(left)
        except BaseException:
            self._link.close()
            raise
        self._playing = True
        return self

    def __exit__(self, *_: object) -> None:
        self._link.close((self._all, self._seal(Farewell(self._round, ()))))

    def deliver(self, questions: Sequence[Question]) -> Iterator[Reply]:
        awaited = {name: question for question in questions for name in question.to}
        self._round, started = questions[0].round, time.monotonic()
        repeat = started
        while awaited:
            now = time.monotonic()
            if now >= repeat and self._inbox.empty():
                for name, question in awaited.items():
                    self._link.send(self.address.topic("to", name), self._seal(replace(question, to=(name,))))
                repeat = time.monotonic() + max(REPEAT_SECONDS, len(awaited) / 200)
            letter = self._next(min(max(repeat - now, 0), self._timeout))
            if letter and (reply := self._take(letter, awaited)):
                del awaited[reply.sender]
                yield reply
            else:
                self._check_time(awaited, started)

    def _seal(self, message: Question | Reply, **envelope: bool) -> str:
        return seal(message, session=self._session, **envelope)

    def _knock(self) -> None:
        self._link.send(self._all, self._seal(Invitation(0, ())))

    def _hear(self, letter: Letter) -> None:
        """On the network's thread, so that a knock is answered even while this leader computes."""
        if self._playing and isinstance(letter.message, Invitation) and letter.session != self._session:
            taken = Failure(0, self._case.leader.name, "input", "The game is already being played.")
            self._link.send(self._all, seal(taken, session=letter.session, playing=self._session))
        else:
            self._inbox.put(letter)

    def _next(self, seconds: float) -> Letter | None:
        try:
            letter = self._inbox.get(timeout=seconds)
        except Empty:
            return None
        ours = letter.topic == self._all and letter.session == self._session
        if ours and isinstance(letter.message, Failure):
            raise self._crossed("Another leader is playing")
        return letter

    def _crossed(self, who: str) -> InputError:
        return InputError(
            f"{who} the game {self.address.game!r} at {self.address}. Give each game a name of its own, "
            f"for the leader and its agents alike: --broker {self.address}/NAME"
        )

    def _take(self, letter: Letter, awaited: dict[str, Question]) -> Reply | None:
        name, message = self._name_of.get(letter.topic), letter.message
        if name is None:
            return None
        agent = str(letter.envelope.get("agent"))
        if letter.envelope.get("lost") is True:
            if agent == self._agent_of.get(name):
                self._lost[name] = time.monotonic()
            return None
        if letter.session not in (None, self._session):
            return None
        if letter.session is not None and message is not None and self._agent_of.setdefault(name, agent) != agent:
            raise self._crossed(f"Two programs answer as {name} in")
        if name not in awaited or (message and message.round != awaited[name].round):
            return None
        fault = find_fault(message, name, awaited[name], self._case.horizon.steps) if message else letter.fault
        if fault := fault or (None if letter.session else "it has no session"):
            if self._faults.get(name) != fault:
                warn(f"In round {self._round}, a message from {name} was passed over: {fault}.")
            self._faults[name] = fault
            return None
        self._faults.pop(name, None)
        self._lost.pop(name, None)
        assert isinstance(message, Reply)
        if isinstance(message, Answer):
            self._check_copy(message)
        return self._admit(message, letter) if isinstance(message, Introduction) else message

    def _admit(self, introduction: Introduction, letter: Letter) -> Introduction:
        case, name = self._case, introduction.sender
        if reason := disagreement(case, introduction):
            raise InputError(reason)
        if letter.envelope.get("model") == fingerprint(case, name):
            self._copied.add(name)
        return replace(introduction, bus=case.bus_of(case.followers[name]))

    def _check_copy(self, answer: Answer) -> None:
        """A follower whose schedules do not fit the leader's copy of it has another model, whatever its hash said."""
        name = answer.sender
        if name in self._copied and answer.dispatch and (lacks := missing_schedules(self._case, name, answer.dispatch)):
            warn(f"{name} sent no schedule for {listing(lacks, most=4)}, so its model is taken to be unknown.")
            self._copied.remove(name)

    def _check_time(self, awaited: dict[str, Question], started: float) -> None:
        now, when = time.monotonic(), f"In round {self._round}"
        gone = [name for name, at in self._lost.items() if name in awaited and now > max(at, started) + GRACE_SECONDS]
        if gone and not self._link.down_since:
            raise NoReply(f"{when}, the agent of {listing(gone)} was lost: its connection to the broker broke.")
        if now < started + self._timeout:
            return
        if self._link.down_since:
            raise NoReply(f"{when}, the broker at {self.address} was lost, and {listing(awaited)} could not reply.")
        refused = next((name for name in awaited if name in self._faults), None)
        if refused:
            advice = f"The last message from {refused} was passed over: {self._faults[refused]}."
        elif self._round == 0:
            advice = (
                f"Start each with: stackgrid agent CASE --follower {next(iter(awaited))} "
                f"--broker {'mqtts://' if self.address.tls else ''}{self.address}/{self.address.topic()[10:]}"
            )
        else:
            advice = "See that its agent still runs, or raise leader.reply_timeout."
        raise NoReply(f"{when}, no reply came from {listing(awaited)} within {self._timeout:g} s. {advice}")
