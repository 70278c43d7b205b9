import pyomo.environ as pyo

import stackgrid


class Pump(stackgrid.Device):
    power: stackgrid.Profile

    def build(self, block, window):
        block.injection = pyo.Expression(window.steps, rule=lambda _, t: -self.power[t])
