"""A follower with no demand response."""

import pyomo.environ as pyo

from stackgrid.agents.strategies.base import FollowerStrategy
from stackgrid.agents.strategies.habit import load_habit
from stackgrid.scenarios.case import Follower
from stackgrid.scenarios.horizon import Horizon


class Inflexible(FollowerStrategy):
    """Keeps to its habit at any price: cars charge on arrival, thermostats hold, nothing is cut, and storage idles."""

    def shape(self, block: pyo.Block, follower: Follower, horizon: Horizon) -> None:
        if not load_habit(block, follower, horizon):
            return  # the model stays whole, so that its planner can name the limit
        for variable in block.component_data_objects(pyo.Var):
            if variable.value is not None:
                value = round(variable.value) if variable.is_integer() else variable.value
                variable.domain = pyo.Reals
                variable.bounds = value, value
        # With one point left, the rows could only object to its round-off.
        for constraint in block.component_objects(pyo.Constraint):
            constraint.deactivate()
