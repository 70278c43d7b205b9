"""The agents that answer prices."""

from dataclasses import replace
from typing import Any

import mesa
import numpy as np

from stackgrid.agents.bidding import Bidder, CallForBids, Instruction
from stackgrid.agents.follower_model import TIE, Plan
from stackgrid.agents.messages import Answer, Introduction, Invitation, Offer, Question, Reply
from stackgrid.agents.products import Products
from stackgrid.agents.reserves import reserve_need
from stackgrid.agents.strategies.base import strategy_of
from stackgrid.agents.strategies.followers import make_planner, respond
from stackgrid.arrays import Array
from stackgrid.errors import InputError, warn
from stackgrid.scenarios.case import Case, Units
from stackgrid.scenarios.horizon import Horizon

_INEXACT = "Its earlier answers may have misled the leader. Look for values of very different sizes in its model."


def introduce(case: Case, name: str, linear: bool = True) -> Introduction:
    """What a follower tells the leader about itself."""
    follower = case.followers[name]
    reactive = sum((device.reactive_demand() for device in follower.devices.values()), np.zeros(case.horizon.steps))
    bus, need = case.bus_of(follower), reserve_need(follower.devices.values())
    return Introduction(
        0, name, follower.role, bus, follower.count, np.asarray(reactive), linear, need, None, follower.max_cost
    )


def terms_of(horizon: Horizon, units: Units) -> dict[str, Any]:
    """What prices and exchanges mean."""
    return {"steps": horizon.steps, "step_hours": horizon.step_hours, "power": units.power, "currency": units.currency}


class FollowerAgent(mesa.Agent):
    """Answers each offer from its own model, which no other agent sees."""

    def __init__(self, model: Any, case: Case, name: str) -> None:
        super().__init__(model)
        self.name, self._case = name, case
        self.strategy = strategy_of(case.followers[name])
        self._plan_for(Products.of(case))
        self._bidder = Bidder(name, case.followers[name], case.horizon)
        self._introduction = introduce(case, name, self.strategy.optimises and not self.planner.program.integer.any())

    def receive(self, question: Question) -> Reply:
        if isinstance(question, Offer):
            return self._answer(question)
        if isinstance(question, Invitation):
            return self._join(question)
        assert isinstance(question, CallForBids | Instruction)
        return self._bidder.receive(question, self.planner.products)

    def _answer(self, question: Offer) -> Answer:
        products = self.planner.products
        prices = products.join(question.prices, question.other_prices)
        plan, accepted = respond(self.planner, prices, question.round), None
        if (request := question.request) is not None:
            if question.other_requests is not None:
                request = products.quantities(request, question.other_requests)
            plan, accepted = self._consider(prices, request, plan)
        if question.kind == "commit" and self.strategy.optimises and (better := self.planner.better_than(plan, prices)):
            saving = f"{plan.cost(prices) - better.cost(prices):g} {self.planner.units.currency}"
            warn(f"Solved again, {self.name} saves {saving} by another schedule, and commits that. {_INEXACT}")
            plan, accepted = (better, None) if request is None else self._consider(prices, request, better)
        dispatch = self.planner.dispatch(plan) if question.kind == "commit" else None
        others = products.others(plan.quantities)
        return Answer(question.round, self.name, plan.exchange, plan.own_cost, accepted, dispatch, others)

    def _plan_for(self, products: Products) -> None:
        self.planner = make_planner(self._case, self.name, products)
        if self.strategy.optimises:  # a rule's habit is found in the model
            self.planner.drop_model()

    def _join(self, invitation: Invitation) -> Introduction:
        for term, own in terms_of(self.planner.horizon, self.planner.units).items():
            if (theirs := getattr(invitation, term)) not in (None, own):
                raise InputError(
                    f"The leader plays with {term} = {theirs}, but {self.name} with {term} = {own}. "
                    "Give both the same horizon and units."
                )
        products = Products(self.planner.horizon, invitation.products or ())
        if products.names != self.planner.products.names:  # its own case need not hold the leader's tariff
            self._plan_for(products)
        self.planner.seed = invitation.seed
        quadratic = self.planner.program.squares is not None or None
        return replace(self._introduction, products=invitation.products and products.names, quadratic=quadratic)

    def _consider(self, prices: Array, request: Array, own: Plan) -> tuple[Plan, bool]:
        """The plan that answers a request for an exchange or quantities, and whether it is the one requested.

        A linear follower takes the request if it ties with its `own` plan. A quadratic cost is flat at its optimum, so
        a plan that is off by √TIE would still tie; such a follower takes its best answer nearest to the request.
        """
        if any(np.array_equal(request, mine) for mine in (own.exchange, own.quantities)):
            return own, True
        if not self.strategy.optimises:
            return own, False
        program = self.planner.program
        if program.squares is None:
            requested = self._tied(prices, request, own)
            return requested or own, requested is not None
        like = (self._tied(prices, request, own) if program.integer.any() else None) or own
        plan = self.planner.nearest_best(prices, request, like)
        given = plan.exchange if len(request) == len(plan.exchange) else plan.quantities
        return plan, bool(np.abs(given - request).max() <= 10 * TIE * max(np.abs(request).max(), 1e-3))

    def _tied(self, prices: Array, request: Array, own: Plan) -> Plan | None:
        if (requested := self.planner.follow(request)) is None:
            return None
        moved = max(self.planner.products.turnover(prices, p.quantities) + abs(p.own_cost) for p in (own, requested))
        return requested if requested.cost(prices) <= own.cost(prices) + TIE * moved else None


class Consumer(FollowerAgent):
    """A home or business that buys power."""


class Microgrid(FollowerAgent):
    """A site with demand and sources of its own."""


class Aggregator(FollowerAgent):
    """A seller of its customers' load cuts."""


class Prosumer(FollowerAgent):
    """A consumer that also produces."""


ROLES = {"consumer": Consumer, "microgrid": Microgrid, "aggregator": Aggregator, "prosumer": Prosumer}


def make_follower(model: Any, case: Case, name: str) -> FollowerAgent:
    return ROLES.get(case.followers[name].role, FollowerAgent)(model, case, name)
