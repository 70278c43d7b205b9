"""A Gymnasium environment for a leader that learns its prices."""

import sys
from collections.abc import Mapping
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stackgrid.agents.strategies.base import strategy_of
from stackgrid.agents.strategies.leaders import GivenPrices
from stackgrid.agents.strategies.market import Market
from stackgrid.arrays import Array
from stackgrid.errors import InputError, require
from stackgrid.market.bus import Transcript
from stackgrid.market.game import Game
from stackgrid.runs.loading import CaseLike, load_case
from stackgrid.runs.result import Result
from stackgrid.runs.run import run
from stackgrid.runs.scenarios import planned_case
from stackgrid.scenarios.case import Case

Vector = NDArray[np.float32]

if TYPE_CHECKING or find_spec("gymnasium"):
    from gymnasium import Env
    from gymnasium.envs.registration import EnvSpec
    from gymnasium.spaces import Box

    _Base = Env[Vector, Vector]
else:  # `from stackgrid import *` must work without the extra, which `make_env` names
    _Base = object


class TariffEnv(_Base):
    """An action places each entry of each zone's row of prices between the tariff's lowest (−1) and its highest (1).

    The reward is the round's `Market.score`. The observation is the wholesale price, followed by what each zone
    bought in the last round, each as a share of its largest size in that product.
    """

    def __init__(self, case: Case, rounds: int = 1) -> None:
        if case.leader.tariff is None:
            raise InputError(f"{case.name} has no leader.tariff, so there are no prices to learn. Add one.")
        if not isinstance(rounds, int) or rounds < 1:
            raise InputError(f"rounds is {rounds!r}, but an episode has a whole number of rounds, at least 1.")
        self.case, self.rounds = case, rounds
        self.spec = EnvSpec("stackgrid/Tariff-v0", partial(TariffEnv, case, rounds))
        self._played_case = planned_case(case, seed=0) if case.plan == "stochastic" else case
        self._start(0)
        self.tariff = self._market.tariff
        """The tariff rule. `tariff.products.split` names the parts of a row."""
        zones, size = self.tariff.shape
        self.action_space = Box(-1, 1, (zones * size,), np.float32)
        self.observation_space = Box(-1, 1, ((zones + 1) * size,), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Vector, dict[str, Any]]:
        super().reset(seed=seed)
        # A seed promises the same episode again, and warm solvers break ties by their history. A rule may keep state.
        if seed is not None or not all(strategy_of(follower).optimises for follower in self.case.followers.values()):
            self._start(int(self.np_random.integers(2**31)))
        self._played = 0
        return self._observe(np.zeros(self._market.tariff.shape)), {}

    def step(self, action: ArrayLike) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        posted = self._market.post(self.prices(action))
        assert posted.purchases is not None
        self._game.bus.transcript = Transcript()  # it would grow for as long as the learner trains
        self._played += 1
        info = {"servable": posted.servable, "prices": posted.prices.copy(), "exchange": posted.exchange.copy()}
        info |= {"feasible": posted.feasible, "objective": posted.objective}
        return self._observe(posted.purchases), self._market.score(posted), self._played >= self.rounds, False, info

    def prices(self, action: ArrayLike) -> Array:
        """The prices that an action posts, moved into the tariff rule: a row for each zone."""
        tariff, given = self._market.tariff, np.asarray(action, dtype=float)
        if given.shape != self.action_space.shape or not np.isfinite(given).all():
            fault = f"shape {given.shape}" if given.shape != self.action_space.shape else "a value that is not finite"
            raise InputError(f"The action has {fault}. Give numbers from -1 to 1, in shape {self.action_space.shape}.")
        share = (np.clip(given, -1, 1).reshape(tariff.shape) + 1) / 2
        return tariff.nearest(tariff.min + share * (tariff.max - tariff.min))

    def evaluate(self, action: ArrayLike, **options: Any) -> Result:
        """Commit an action's prices in a run of their own, which finds their gap. `options` are those of `run`."""
        return run(self.case, leader_strategy=GivenPrices(prices=self.prices(action).tolist()), **options)

    def _start(self, seed: int) -> None:
        self._game, self._played = Game(self._played_case, seed), 0
        self._market = Market(self._game.leader, "of the environment", sys.maxsize, None, lambda _: None)

    def _observe(self, purchases: Array) -> Vector:
        rows = np.vstack([self.tariff.wholesale, purchases])
        for block in (rows[:1], rows[1:]):
            for part in self.tariff.products.split(block).values():
                part /= np.abs(part).max() or 1
        return rows.ravel().astype(np.float32)


def make_env(case: CaseLike, *, set: Mapping[str, Any] | None = None, rounds: int = 1) -> TariffEnv:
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
    return TariffEnv(load_case(case, set), rounds)
