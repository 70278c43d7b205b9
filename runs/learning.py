"""The way in to the Gymnasium environment, which is an extra."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from stackgrid.errors import require
from stackgrid.runs.loading import CaseLike, load_case

if TYPE_CHECKING:
    from stackgrid.runs.environment import TariffEnv


def make_env(case: CaseLike, *, set: Mapping[str, Any] | None = None, rounds: int = 1) -> "TariffEnv":
    """A Gymnasium environment in which each step posts a whole horizon of prices. An episode has `rounds` steps."""
    require("gymnasium", "gym", "The learning environment")
    from stackgrid.runs.environment import TariffEnv

    return TariffEnv(load_case(case, set), rounds)
