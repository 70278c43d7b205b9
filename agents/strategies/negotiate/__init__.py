"""The default strategy, which learns its followers from their answers."""

from stackgrid.agents.strategies.negotiate.strategy import Negotiate

__all__ = ["Negotiate"]
