"""A follower's strategy. Every annotated attribute is a parameter that the case file can set."""

import pyomo.environ as pyo

import stackgrid


class PeakShy(stackgrid.FollowerStrategy):
    """Takes the cheapest plan, but counts its highest purchase as a cost."""

    peak_cost: float = 0.05  # money for each unit of power

    def shape(self, block, follower, horizon):
        # block is the follower's Pyomo model. While it stays linear, the exact solver still applies.
        block.peak = pyo.Var(bounds=(0, None))
        block.under_peak = pyo.Constraint(range(horizon.steps), rule=lambda b, t: b.exchange[t] <= b.peak)
        block.aim = pyo.Objective(expr=block.own_cost + self.peak_cost * block.peak)  # the bill is added for you

    # For a rule of its own, define respond instead. It still plays, but the exact solver cannot check the game.
    # def respond(self, planner, prices):
    #     return planner.best(prices) if prices.max() > 2 * prices.min() else planner.habit
