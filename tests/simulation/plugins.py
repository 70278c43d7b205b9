"""Plug-in devices, written as a user would: a store, a generator, two links and two loads."""

import pyomo.environ as pyo

from stackgrid import Device, Port, Profile, Traits


class Wheel(Device):
    """A store that leaks, with a lower rating in an outage."""

    max_power: float = 20
    max_energy: float = 30
    initial_energy: float = 10
    kept: float = 0.97
    derated: float = 1
    planned_floor: float = 0

    def build(self, block, window):
        most = self.max_power * (self.derated if window.emergency else 1)
        block.injection = pyo.Var(window.steps, bounds=(-most, most))
        block.energy = pyo.Var(window.steps, bounds=(0 if window.emergency else self.planned_floor, self.max_energy))

        def energy_balance(b, t):
            before = window.before(b.energy, t, self.initial_energy)
            return b.energy[t] == self.kept**window.hours * before - window.hours * b.injection[t]

        block.energy_balance = pyo.Constraint(window.steps, rule=energy_balance)
        block.final_energy = window.end_at(block.energy, self.initial_energy)


class Engine(Device):
    """A generator that may be off, and keeps its ramp limit in an outage."""

    held = ("running",)

    least: float = 0
    most: float = 30
    ramp: float = 100
    price: float = 0.5

    def build(self, block, window):
        steps = window.steps
        block.injection = power = pyo.Var(steps, bounds=(0, self.most))
        block.running = pyo.Var(steps, domain=pyo.Binary)
        block.least = pyo.Constraint(steps, rule=lambda b, t: power[t] >= self.least * b.running[t])
        block.most = pyo.Constraint(steps, rule=lambda b, t: power[t] <= self.most * b.running[t])
        block.ramp = pyo.Constraint(steps, rule=lambda b, t: power[t] - window.before(power, t, 0) <= self.ramp)
        block.cost = pyo.Expression(steps, rule=lambda b, t: window.hours * (self.price * power[t] + b.running[t] / 9))


class Link(Device):
    """A link to the grid. It may say so, or limit itself in an outage in any of four ways."""

    says_so: bool = False
    in_outage: float = 50
    by: str = "bounds"
    max_export: float = 0
    price: Profile = 0.1

    def __traits__(self):
        return Traits(lost_with_grid=True, max_import=50, wholesale_price=self.price) if self.says_so else Traits()

    def build(self, block, window):
        steps = window.steps
        limits = (-min(self.max_export, self.in_outage), self.in_outage) if window.emergency else (-self.max_export, 50)
        if self.by == "constant" and window.emergency:
            block.injection = pyo.Expression(steps, initialize=self.in_outage)
        elif self.by == "constraint":
            block.injection = pyo.Var(steps)
            block.rating = pyo.Constraint(steps, rule=lambda b, t: (limits[0], b.injection[t], limits[1]))
        else:
            block.injection = power = pyo.Var(steps, bounds=limits)
            if self.by == "bounds, with a ramp":
                block.ramp = pyo.Constraint(steps, rule=lambda _, t: power[t] - window.before(power, t, 0) <= 50)
        block.cost = pyo.Expression(steps, rule=lambda b, t: window.hours * self.price[t] * b.injection[t])


class Tie(Device):
    """A one-way link to another bus, with a least flow and a standing loss while it is on."""

    end: str
    least: float = 0
    most: float = 50
    efficiency: float = 0.9
    standing: float = 0

    def __traits__(self):
        return Traits(ports=[Port(), Port("to_injection", bus=self.end)])

    def build(self, block, window):
        steps = window.steps
        block.sent = sent = pyo.Var(steps, bounds=(0, self.most))
        block.on = pyo.Var(steps, domain=pyo.Binary)
        block.least = pyo.Constraint(steps, rule=lambda b, t: sent[t] >= self.least * b.on[t])
        block.most = pyo.Constraint(steps, rule=lambda b, t: sent[t] <= self.most * b.on[t])
        block.injection = pyo.Expression(steps, rule=lambda b, t: -sent[t] - self.standing * b.on[t])
        block.to_injection = pyo.Expression(steps, rule=lambda b, t: self.efficiency * sent[t])


class Building(Device):
    """A net demand that a constraint sets. It draws `in_outage` times as much without the grid."""

    net: Profile
    in_outage: float = 1

    def build(self, block, window):
        factor = self.in_outage if window.emergency else 1
        block.injection = pyo.Var(window.steps)
        block.meter = pyo.Constraint(window.steps, rule=lambda b, t: b.injection[t] == -factor * self.net[t])


class Pump(Device):
    """A load that is on or off, for one step of a plan at least."""

    power: float = 3

    def build(self, block, window):
        block.on = pyo.Var(window.steps, domain=pyo.Binary)
        block.injection = pyo.Expression(window.steps, rule=lambda b, t: -self.power * b.on[t])
        if not window.emergency:
            block.duty = pyo.Constraint(expr=sum(block.on.values()) >= 1)
