"""A user's plug-ins. Between them they touch all that the manual offers to a plug-in."""

import numpy as np
import pyomo.environ as pyo

import stackgrid


class Markups(stackgrid.LeaderStrategy):
    tries: int = 3
    ending: str = ""
    _profits: list = []  # noqa: RUF012

    def play(self, market):
        tariff, horizon = market.tariff, market.horizon
        assert market.best is None and list(market.followers) == ["farm", "homes"]
        assert tuple(tariff.shape) == (len(tariff.zones), horizon.steps) == (1, len(horizon.clock()))
        assert (tariff.min < tariff.max).all() and horizon.step_hours == 1 and 0 <= market.rng.random() < 1
        assert market.probe(prices=tariff.max + 1).exchange.shape == (2, 4)
        for stretch in np.linspace(0, 1, self.tries):
            played = market.post(prices=tariff.nearest(stretch * tariff.wholesale), request=None)
            assert played.servable and market.score(played) == played.profit
            assert played.prices.shape == played.purchases.shape == (1, 4) and played.own_cost.shape == (2,)
            assert np.isclose(played.prices.mean(), tariff.mean)
            self._profits.append(played.profit)
        self.profits = list(self._profits)
        if self.ending:
            market.stop(self.ending)
        return market.post(market.best.prices, market.best.exchange)


class Quiet(stackgrid.FollowerStrategy):
    nuisance: float = 0.02

    def shape(self, block, follower, horizon):
        assert follower.count == 1 and "engine" in follower.devices and len(block.exchange) == horizon.steps
        noise = horizon.step_hours * sum(block.device["engine"].injection[t] for t in range(horizon.steps))
        block.benefit = pyo.Objective(expr=-block.own_cost - self.nuisance * noise, sense=pyo.maximize)


class Habitual(stackgrid.FollowerStrategy):
    def respond(self, planner, prices):
        assert planner.name == "farm" and len(prices) == planner.horizon.steps and 0 <= planner.rng.random() < 1
        best = planner.best(prices)
        assert np.isclose(best.cost(prices), prices @ best.exchange + best.own_cost)
        assert np.isclose(planner.follow(best.exchange).own_cost, best.own_cost)
        assert planner.within(prices, least=np.full(4, 100.0), most=np.full(4, 200.0)) is None
        return planner.habit


class Flywheel(stackgrid.Device):
    max_power: stackgrid.Profile
    max_energy: float
    initial_energy: float = 1

    def build(self, block, window):
        assert window.emergency or not window.leader
        block.injection = pyo.Var(window.steps, bounds=lambda b, t: (-self.max_power[t], self.max_power[t]))
        block.energy = pyo.Var(window.steps, bounds=(0, self.max_energy))
        block.cost = pyo.Expression(window.steps, rule=lambda b, t: 0.001 * window.hours * b.energy[t])

        def energy_balance(b, t):
            before = window.before(b.energy, t, self.initial_energy)
            return b.energy[t] == 0.97**window.hours * before - window.hours * b.injection[t]

        block.energy_balance = pyo.Constraint(window.steps, rule=energy_balance)
        block.final_energy = window.end_at(block.energy, self.initial_energy)
