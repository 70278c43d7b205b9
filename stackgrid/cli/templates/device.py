"""A device type. Every annotated attribute is a key of its table in the case file."""

import pyomo.environ as pyo

import stackgrid


class WaterHeater(stackgrid.Device):
    """heat[t] = heat[t-1] + h * (power[t] - demand[t]), in the case's units of power and energy."""

    demand: stackgrid.Profile = 0.2  # heat drawn off: a number, a list, or a column of a file
    max_power: float = 1.0
    capacity: float = 2.0
    initial_heat: float = 1.0

    def build(self, block, window):
        # window.steps is the whole horizon in a plan, and a few steps in an outage, when the water may run cold.
        block.power = pyo.Var(window.steps, bounds=(0, self.max_power))
        block.heat = pyo.Var(window.steps, bounds=(None if window.emergency else 0, self.capacity))

        def heat_balance(b, t):
            before = window.before(b.heat, t, self.initial_heat)
            return b.heat[t] == before + window.hours * (b.power[t] - self.demand[t])

        block.heat_balance = pyo.Constraint(window.steps, rule=heat_balance)
        block.final_heat = window.end_at(block.heat, self.initial_heat)
        # Every device says what it feeds in. It may also say what it costs, as block.cost[t].
        block.injection = pyo.Expression(window.steps, rule=lambda b, t: -b.power[t])
