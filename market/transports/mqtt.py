"""A game over MQTT: the leader's end, and a follower's. See docs/protocol.md."""

import hashlib
import json
import random
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, Protocol, Self
from uuid import uuid4

import mesa
import pyomo.environ as pyo

from stackgrid.agents.follower import FollowerAgent
from stackgrid.agents.follower_model import build_site, site_dispatch
from stackgrid.agents.messages import (
    Answer,
    Failure,
    Farewell,
    Introduction,
    Invitation,
    Offer,
    Question,
    Reply,
)
from stackgrid.agents.portfolio import Dispatch
from stackgrid.agents.products import Products
from stackgrid.errors import InfeasibleError, InputError, StackgridError, listing, warn
from stackgrid.market.bus import InProcess, NoReply, release
from stackgrid.market.outcome import weighted_mean
from stackgrid.market.transports.broker import GRACE_SECONDS, Incoming, Link, parse_address, to_payload
from stackgrid.market.wire import offer_fault, reply_fault
from stackgrid.scenarios.case import SINGLE_BUS, Case
from stackgrid.scenarios.draws import follower_on
from stackgrid.scenarios.plugins import FILE_REFERENCE

REPLY_SECONDS = 60.0
REPEAT_SECONDS = 0.5
KNOCK_SECONDS = 0.5

BROKER_SECONDS = 60.0
SILENCE_SECONDS = 60.0
"""How long a leader may give no sign of life, though asked for one."""


def disagreement(case: Case, introduction: Introduction) -> str | None:
    """How a follower's place in the game differs from what the leader's case says of it."""
    name, follower = introduction.sender, case.followers[introduction.sender]
    terms: list[tuple[str, object, object]] = [("count", introduction.count, follower.count)]
    if len(case.buses) > 1 and introduction.bus != SINGLE_BUS:  # one without a network leaves its bus to the leader
        terms.append(("bus", introduction.bus, case.bus_of(follower)))
    for key, theirs, ours in terms:
        if theirs != ours:
            return f"{name} has {key} = {theirs}, but the leader's case gives it {key} = {ours}. Make them agree."
    if case.leader.operating_reserve and (need := introduction.reserve_need) and not need.keys() >= {"up", "down"}:
        return f"{name} gives a reserve_need for {listing(need)}. It must give one for both up and down."
    return None


def missing_schedules(case: Case, name: str, dispatch: Dispatch) -> list[str]:
    """The `device.variable` of each schedule that the leader's copy of a follower has, and `dispatch` lacks."""
    site = pyo.ConcreteModel()
    build_site(site, case.followers[name], case.horizon)
    expected = ((device, key) for device, schedule in site_dispatch(site).items() for key in schedule)
    return [f"{device}.{key}" for device, key in expected if key not in dispatch.get(device, ())]


def fingerprint(case: Case, name: str) -> str:
    """A hash of a follower's model, by which the leader can tell whether its own case holds a true copy.

    Agents of earlier releases send it too, so a new key of a follower or a device must default to None.
    """
    follower = case.followers[name]
    tables: Any = follower.model_dump(by_alias=True, exclude_none=True, exclude={"bus", "role"})
    plugins = [(tables["strategy"], "name", follower.strategy)]
    plugins += [(tables["devices"][key], "type", device) for key, device in follower.devices.items()]
    for table, key, plugin in plugins:
        if FILE_REFERENCE.fullmatch(table.get(key, "")):
            table[key] = f"{type(plugin).__module__}.{type(plugin).__name__}"  # the module's name hashes its text
    return hashlib.sha256(json.dumps(tables, sort_keys=True, default=str).encode()).hexdigest()


class BrokerTransport:
    """Repeats each question until it has its reply. A random `session` marks this game's messages.

    Under one tariff for several scenarios, the game's `home@2` travels as `home`, with `scenario = 2` in the envelope.
    A run of days plays all its games in one session. It sets `day`, and each `game` has its number in the envelope.
    """

    def __init__(self, case: Case, broker: str) -> None:
        self.address = parse_address(broker, case.name)
        self.day: dict[str, Any] | None = None
        """In a run of days, what an invitation says of the day."""
        self._game = 0
        self._set_case(case)
        self._timeout = case.leader.reply_timeout or REPLY_SECONDS
        self._session, self._playing, self._round = uuid4().hex, False, 0
        self._inbox: SimpleQueue[Incoming] = SimpleQueue()
        self._all = self.address.topic("leader")
        self._name_of = {self.address.topic("from", own): own for own in self._own.values()}
        self._agent_of: dict[str, str] = {}
        self._faults: dict[str, str] = {}
        self._lost: dict[str, float] = {}
        self._copied: set[str] = set()

    def _set_case(self, case: Case) -> None:
        self._case, self._products = case, Products.of(case)
        self._own = {name: case.identity_of(name).follower for name in case.followers}

    def next_game(self, case: Case) -> None:
        """Play `case` next, with the same agents."""
        self._game += 1
        self._set_case(case)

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
                    self._send(name, question)
                repeat = time.monotonic() + max(REPEAT_SECONDS, len(awaited) / 200)
            incoming = self._next(min(max(repeat - now, 0), self._timeout))
            if incoming and (reply := self._take(incoming, awaited)):
                del awaited[reply.sender]
                yield reply
            else:
                self._check_time(list(dict.fromkeys(map(self._own.__getitem__, awaited))), started)

    def _seal(self, message: Question | Reply, **envelope: Any) -> str:
        return to_payload(message, session=self._session, **envelope)

    def _send(self, name: str, question: Question) -> None:
        who, envelope = self._case.identity_of(name), dict[str, Any]()
        if self.day:
            envelope["game"] = self._game
            if isinstance(question, Invitation):
                devices = self._case.followers[name].devices.items()
                state = {key: device.carried_state for key, device in devices if device.carried_state}
                envelope["day"] = self.day | ({"state": state} if state else {})
        if self._case.is_stochastic:
            envelope["scenario"] = who.scenario + 1
            if isinstance(question, Invitation):
                series = self._case._series[who.scenario][who.follower]
                question = replace(question, probability=who.probability, series=series)
        self._link.send(
            self.address.topic("to", who.follower), self._seal(replace(question, to=(who.follower,)), **envelope)
        )

    def _knock(self) -> None:
        self._link.send(self._all, self._seal(Invitation(0, ())))

    def _hear(self, incoming: Incoming) -> None:
        """On the network's thread, so that a knock is answered even while this leader computes."""
        if self._playing and isinstance(incoming.message, Invitation) and incoming.session != self._session:
            taken = Failure(0, self._case.leader.name, "input", "The game is already being played.")
            self._link.send(self._all, to_payload(taken, session=incoming.session, playing=self._session))
        else:
            self._inbox.put(incoming)

    def _next(self, seconds: float) -> Incoming | None:
        try:
            incoming = self._inbox.get(timeout=seconds)
        except Empty:
            return None
        ours = incoming.topic == self._all and incoming.session == self._session
        if ours and isinstance(incoming.message, Failure):
            raise self._crossed("Another leader is playing")
        return incoming

    def _crossed(self, who: str) -> InputError:
        return InputError(
            f"{who} the game {self.address.game!r} at {self.address}. Give each game a name of its own, "
            f"for the leader and its agents alike: --broker {self.address}/NAME"
        )

    def _take(self, incoming: Incoming, awaited: dict[str, Question]) -> Reply | None:
        own, message = self._name_of.get(incoming.topic), incoming.message
        if own is None:
            return None
        agent = str(incoming.envelope.get("agent"))
        if incoming.envelope.get("lost") is True:
            if agent == self._agent_of.get(own):
                self._lost[own] = time.monotonic()
            return None
        if incoming.session not in (None, self._session):
            return None
        if incoming.session is not None and message is not None and self._agent_of.setdefault(own, agent) != agent:
            raise self._crossed(f"Two programs answer as {own} in")
        if self.day and incoming.session and message and incoming.game != self._game:
            if incoming.game is None:
                raise InputError(
                    f"The agent of {own} does not understand runs of days. Update it, or use stackgrid run."
                )
            return None
        name = self._in_game(own, incoming, awaited)
        if name not in awaited or (message and message.round != awaited[name].round):
            return None
        fault = reply_fault(message, own, awaited[name], self._products) if message else incoming.fault
        if fault := fault or (None if incoming.session else "it has no session"):
            if self._faults.get(own) != fault:
                warn(f"In round {self._round}, a message from {own} was passed over: {fault}.")
            self._faults[own] = fault
            return None
        self._faults.pop(own, None)
        self._lost.pop(own, None)
        assert isinstance(message, Reply)
        message = replace(message, sender=name)
        if isinstance(message, Answer):
            self._check_copy(message)
        return self._admit(message, incoming) if isinstance(message, Introduction) else message

    def _in_game(self, own: str, incoming: Incoming, awaited: dict[str, Question]) -> str:
        """The game's name for the sender of a message."""
        if not self._case.is_stochastic:
            return own
        if (scenario := incoming.scenario) is not None:
            return f"{own}@{scenario}"
        if isinstance(incoming.message, Introduction) and incoming.session:
            raise InputError(
                f"The agent of {own} does not understand scenarios under one tariff. "
                "Update that agent, or set uncertainty.plan=forecast."
            )
        if isinstance(incoming.message, Answer):
            self._faults[own] = "it names no scenario"
            return own
        return next((name for name in awaited if self._own[name] == own), own)

    def _admit(self, introduction: Introduction, incoming: Incoming) -> Introduction:
        case, name = self._case, introduction.sender
        if reason := disagreement(case, introduction):
            raise InputError(reason)
        if incoming.envelope.get("model") == fingerprint(case, name):
            self._copied.add(name)
        else:
            self._copied.discard(name)
        if introduction.max_cost is not None and len(case.horizon.billing_periods) > 1:
            raise InputError(f"{name} states a max_cost, which a broker cannot keep with a look-ahead. Leave one out.")
        return replace(introduction, bus=case.bus_of(case.followers[name]))

    def _check_copy(self, answer: Answer) -> None:
        """A follower whose schedules do not fit the leader's copy of it has another model, whatever its hash said."""
        name = answer.sender
        if name in self._copied and answer.dispatch and (lacks := missing_schedules(self._case, name, answer.dispatch)):
            warn(f"{name} sent no schedule for {listing(lacks, most=4)}, so its model is taken to be unknown.")
            self._copied.remove(name)

    def _check_time(self, awaited: list[str], started: float) -> None:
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
                f"Start each with: stackgrid agent CASE --follower {awaited[0]} "
                f"--broker {'mqtts://' if self.address.tls else ''}{self.address}/{self.address.topic()[10:]}"
            )
        else:
            advice = "See that its agent still runs, or raise leader.reply_timeout."
        raise NoReply(f"{when}, no reply came from {listing(awaited)} within {self._timeout:g} s. {advice}")


class _Role(NamedTuple):
    """A follower on one day."""

    case: Case
    agent: FollowerAgent
    probability: float

    @classmethod
    def of(cls, case: Case, name: str, probability: float) -> "_Role":
        model = mesa.Model(rng=0)
        agent = InProcess(model, case, [name]).agents[name]
        release(model)
        return cls(case, agent, probability)


class Days(Protocol):
    """A follower's own part in a run of days."""

    def case_on(self, day: Mapping[str, Any], steps: int | None) -> Case:
        """Its case on the `day` that an invitation describes, in a plan of so many `steps`."""

    def commit(self, offer: Offer, answer: Answer) -> None:
        """Note what it has committed to on that day."""


class RemoteFollower:
    """Plays one game, or with `days` each of a run of days, with the first leader who invites it.

    A `private` one tells nothing of its devices. Under one tariff for several scenarios it is an agent in each.
    Otherwise its one agent has the scenario None.
    """

    def __init__(self, case: Case, name: str, broker: str, private: bool = False, days: Days | None = None) -> None:
        self._days = days
        self._game: int | None = None
        self.address = parse_address(broker, case.name)
        self._case, self._name, self._private, self._id = case, name, private, uuid4().hex
        self._inbox: SimpleQueue[Incoming] = SimpleQueue()
        self._out = self.address.topic("from", name)
        self._session: str | int | None = None
        self._products = Products(case.horizon)
        self._last: dict[int | None, Reply] = {}
        self._committed: dict[int | None, tuple[Offer, Answer]] = {}
        self._roles: dict[int | None, _Role] = {None: _Role.of(case, name, 1.0)}

    def play(self, tell: Callable[[str], None] = lambda _: None) -> tuple[Offer, Answer] | None:
        """Answer until the leader's farewell. Returns the final offer and its answer, unless the leader gave up.

        Over several scenarios, the answer holds expected values.
        """
        broken = Failure(0, self._name, "error", "Its connection broke.")
        will = self._out, to_payload(broken, agent=self._id, lost=True)
        topics = [self.address.topic("leader"), self.address.topic("to", self._name)]
        self._link = Link(self.address, topics, will, self._inbox.put)
        last = will
        try:
            tell(f"{self._name} waits at {self.address} for the leader of the game {self.address.game!r}")
            while not isinstance(question := (incoming := self._next()).message, Farewell):
                assert isinstance(question, Question)
                if not self._last:
                    tell(f"{self._name} plays")
                if is_new := incoming.game != self._game:
                    self._game, self._last, self._committed = incoming.game, {}, {}
                if (scenario := incoming.scenario) not in self._last or question.round > self._last[scenario].round:
                    try:
                        if is_new:
                            self._begin_day(incoming)
                        self._last[scenario] = self._answer(question, scenario)
                    except StackgridError as error:
                        self._last[scenario] = self._failure(question, error)
                        if self._game is None or not isinstance(error, InfeasibleError):  # or else more days follow
                            last = self._out, self._seal(self._last[scenario], scenario)
                            raise
                    if self._days and self._game and self._committed.keys() == self._last.keys():
                        self._days.commit(*self._expected())
                if question.round == self._last[scenario].round:  # a repeated question gets the same reply
                    self._link.send(self._out, self._seal(self._last[scenario], scenario))
        except BaseException:
            self._link.close(last)
            raise
        self._link.close()
        return self._expected() if self._committed and self._committed.keys() == self._last.keys() else None

    def _begin_day(self, incoming: Incoming) -> None:
        if self._days is None:
            raise InputError(f"{self._name} plays one game, and was invited to a run of days.")
        self._case = self._days.case_on(incoming.envelope["day"], getattr(incoming.message, "steps", None))
        self._roles = {}

    def _expected(self) -> tuple[Offer, Answer]:
        (offer, first), *others = committed = list(self._committed.values())
        if not others:
            return offer, first
        keys = "exchange", "own_cost", "dispatch", "other_quantities"
        weights = [self._roles[scenario].probability for scenario in self._committed]
        return offer, replace(first, **weighted_mean(weights, [{k: getattr(a, k) for k in keys} for _, a in committed]))

    def _next(self) -> Incoming:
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
                self._link.send(self._out, to_payload(Invitation(0, ()), session=self._id))
                knocked = now
            try:
                incoming = self._inbox.get(timeout=min(0.5, patience))
            except Empty:
                continue
            question = incoming.message
            if fault := incoming.fault or self._find_fault(incoming):
                warn(f"{self._name} passed over a message: {fault}.")
            elif isinstance(question, Failure):  # the reply to a knock; the first release's does not say who plays
                if incoming.envelope.get("playing", self._session) == self._session:
                    heard = time.monotonic()
            elif isinstance(question, Question):
                if self._session is None and isinstance(question, Invitation) and self._name in question.to:
                    self._session = incoming.session
                if self._session is not None and incoming.session == self._session:
                    heard = time.monotonic()
                    leader_lost = heard if incoming.envelope.get("lost") else None
                    is_ours = self._name in question.to and (incoming.game or 0) >= (self._game or 0)
                    if not leader_lost and (isinstance(question, Farewell) or is_ours):
                        return incoming

    def _find_fault(self, incoming: Incoming) -> str | None:
        message = incoming.message
        if isinstance(message, Invitation):
            if message.seed < 0:
                return "its seed is negative"
            if incoming.game is not None and not isinstance(incoming.envelope.get("day"), dict):
                return "it names a game, and no day"
            if incoming.scenario is not None and not 0 < (message.probability or 0) <= 1:
                return "it names a scenario, and its probability is not above 0 and at most 1"
        if not isinstance(message, Offer) or self._session is None or incoming.session != self._session:
            return None
        if (incoming.game or 0) < (self._game or 0):
            return None  # it is late, and is dropped
        if incoming.game != self._game or not isinstance(self._last.get(incoming.scenario), Introduction | Answer):
            return f"it is for a {'scenario' if incoming.game == self._game else 'game'} that had no invitation"
        return offer_fault(message, self._products)

    def _answer(self, question: Question, scenario: int | None) -> Reply:
        if not isinstance(question, Invitation | Offer):  # a bid would hand over the model
            raise InputError(f"{self._name} answers only prices over a broker. Play with the method iterative.")
        if None not in self._roles:
            self._roles[None] = _Role.of(self._case, self._name, 1.0)
        if isinstance(question, Invitation):
            self._products = Products(self._case.horizon, question.products or ())
            if scenario is not None:
                self._roles[None].agent.receive(question)  # which refuses another horizon, before its series are read
                day = follower_on(self._case, self._name, question.series or {})
                self._roles[scenario] = _Role.of(day, self._name, question.probability or 0.0)
        reply = self._roles[scenario].agent.receive(question)
        if isinstance(question, Offer) and isinstance(reply, Answer) and question.kind == "commit":
            self._committed[scenario] = question, reply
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

    def _seal(self, reply: Reply, scenario: int | None) -> str:
        envelope: dict[str, Any] = {} if scenario is None else {"scenario": scenario}
        if self._game is not None:
            envelope["game"] = self._game
        if isinstance(reply, Introduction) and not self._private:
            envelope["model"] = fingerprint(self._roles[scenario].case, self._name)
        return to_payload(reply, session=self._session, agent=self._id, **envelope)
