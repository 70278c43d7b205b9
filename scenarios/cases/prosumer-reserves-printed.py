"""The battery and the diesel of Damisa, Nwulu and Sun, with their equations as printed.

They are plug-ins, and not keys of the built-in devices, because they break physics: use them only to compare with the
paper. Each declares its own `up_reserve`, since the printed equations spend it and ramp it as if it were delivered.
"""

import pyomo.environ as pyo

import stackgrid


class PrintedBattery(stackgrid.Device):
    """Eq. 17: `energy[t] = energy[t−1] − h·efficiency·(injection[t] + up_reserve[t])`, so discharging makes energy."""

    min_energy: float
    max_energy: float
    initial_energy: float
    max_power: float
    efficiency: float
    up_reserve_cost: stackgrid.Profile

    def __traits__(self):
        costs = {"up": self.up_reserve_cost}
        return stackgrid.Traits(demand=False, stores="electricity", reserve_cost=costs, reserve_room=self.room)

    def build(self, block, window):
        block.injection = pyo.Var(window.steps, bounds=(-self.max_power, self.max_power))
        block.up_reserve = pyo.Var(window.steps, bounds=(0, None))
        block.energy = pyo.Var(window.steps, bounds=(self.min_energy, self.max_energy))

        def energy_balance(b, t):
            spent = window.hours * self.efficiency * (b.injection[t] + b.up_reserve[t])
            return b.energy[t] == window.before(b.energy, t, self.initial_energy) - spent

        block.energy_balance = pyo.Constraint(window.steps, rule=energy_balance)

    def room(self, block, t):
        """Reserve shares the rating with discharge and, by eq. 21, with charge. By eq. 22, all energy backs it."""
        flow = block.injection[t]
        return {"up": {"discharge": self.max_power - flow, "charge": self.max_power + flow, "energy": block.energy[t]}}


class PrintedDiesel(stackgrid.Device):
    """Eqs. 8 and 9: the ramp limits `injection + up_reserve`, even at a start or a stop, which it thereby forbids."""

    held = ("on",)

    min_power: float
    max_power: float
    ramp: float
    cost: stackgrid.Profile
    no_load_cost: float
    startup_cost: float
    up_reserve_cost: stackgrid.Profile

    def __traits__(self):
        costs = {"up": self.up_reserve_cost, "down": 0 * self.up_reserve_cost}
        return stackgrid.Traits(demand=False, reserve_cost=costs, reserve_room=self.room)

    def build(self, block, window):
        steps, h = window.steps, window.hours
        power = block.injection = pyo.Var(steps, bounds=(0, self.max_power))
        up = block.up_reserve = pyo.Var(steps, bounds=(0, None))
        on = block.on = pyo.Var(steps, domain=pyo.Binary)
        start = block.start = pyo.Var(steps, bounds=(0, 1))
        block.min_power = pyo.Constraint(steps, rule=lambda _, t: power[t] >= self.min_power * on[t])
        block.max_power = pyo.Constraint(steps, rule=lambda _, t: power[t] + up[t] <= self.max_power * on[t])
        block.startup = pyo.Constraint(steps, rule=lambda _, t: start[t] >= on[t] - window.before(on, t, 0))
        block.ramp = pyo.Constraint(
            [] if window.emergency else steps[1:],
            rule=lambda _, t: (-h * self.ramp, power[t] + up[t] - power[t - 1] - up[t - 1], h * self.ramp),
        )
        block.cost = pyo.Expression(
            steps,
            rule=lambda _, t: h * (self.cost[t] * power[t] + self.no_load_cost * on[t]) + self.startup_cost * start[t],
        )

    def room(self, block, t):
        """Only down reserve is capped by the ramp."""
        return {"up": {}, "down": {"power": block.injection[t] - self.min_power * block.on[t], "ramp": self.ramp}}
