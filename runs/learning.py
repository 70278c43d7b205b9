"""The way in to the Gymnasium environment, which is an extra."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from stackgrid.errors import require
from stackgrid.runs.loading import CaseLike, load_case

if TYPE_CHECKING:
    from stackgrid.runs.environment import TariffEnv


def make_env(case: CaseLike, *, set: Mapping[str, Any] | None = None, rounds: int = 1) -> "TariffEnv":
    """Return the game as a Gymnasium environment. It needs `stackgrid[gym]`.

    Args:
        case: A `Case`, a bundled case's name, the path of a case file, or its tables as a dict.
        set: Values for dotted keys, in the case's units, as in `{"leader.tariff.max": 80}`. None removes a key.
        rounds: Number of steps in an episode.

    Returns:
        An environment whose action posts a whole horizon of prices, each from −1 (the tariff's lowest) to 1 (its
        highest), and whose reward is the round's `Market.score`.

    Examples:
        >>> env = stackgrid.make_env("time-of-use")  # doctest: +SKIP
        >>> observation, info = env.reset(seed=0)  # doctest: +SKIP
        >>> observation, reward, *_ = env.step(env.action_space.sample())  # doctest: +SKIP
    """
    require("gymnasium", "gym", "The learning environment")
    from stackgrid.runs.environment import TariffEnv

    return TariffEnv(load_case(case, set), rounds)
