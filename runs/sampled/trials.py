"""A committed plan on one sampled day, and through one outage on that day."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.market.outcome import Outcome
from stackgrid.runs.result import Result
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.scenario_sets import OutOfSampleDays
from stackgrid.simulation.events import Event
from stackgrid.simulation.recourse import solve_recourse
from stackgrid.simulation.replay import Replay

_ROUND_OFF = 1e-6  # of the largest power in the plan, for an hour


class Trials:
    """Holds only what a day needs, so that it can be sent to workers. `hours` is 0 where there are no outages."""

    def __init__(self, result: Result, surprises: OutOfSampleDays, hours: float) -> None:
        games = [game for game in result.scenarios if game.outcome.feasible and "series" in game.uncertainty]
        self._plans = [_schedules(game.outcome) for game in games or [result]]
        self._numbers = [number for number, game in enumerate(result.scenarios, 1) if game in games]
        self._nearest = _nearest(surprises, games) if games else None
        self._surprises, self._choose = surprises, result.settings.method not in ("central", "direct")
        own = (Behaviour(device, result.case.horizon, leader=True) for device in result.case.leader.devices.values())
        self.hours = hours if any(each.needs_grid for each in own) else 0.0
        owners = [self._plans[0].dispatch, *(follower.dispatch for follower in self._plans[0].followers.values())]
        powers = [np.abs(schedule["injection"]).max() for owner in owners for schedule in owner.values()]
        self._least = _ROUND_OFF * (max(powers, default=0) or 1)

    def run(self, at: int) -> dict[str, Any]:
        """One row of the table of days."""
        day, pick = self._surprises.case_on(at), 0 if self._nearest is None else self._nearest[at]
        with PauseGC():
            horizon, realised = day.horizon, solve_recourse(day, self._plans[pick], self._choose, self._steady(day))
        row: dict[str, Any] = {"scenario": self._numbers[pick]} if self._numbers else {}
        row |= {"leader_profit": realised.outcome.leader_profit, "total_cost": realised.total_cost}
        unserved = connected = realised.unserved.sum()
        if self.hours:
            start = int(np.random.default_rng([self._surprises.seed, 3, at]).integers(horizon.steps))
            since = (np.arange(horizon.steps) - start) % horizon.steps
            after = np.clip(since + 1 - self.hours / horizon.step_hours, 0, 1)  # each step's share outside the outage
            trace = Replay(day, realised.outcome).play(Event(start, self.hours), recover=False)
            unserved = trace.unserved_energy + realised.unserved @ after
            row["outage_start"] = horizon.clock()[start]
        energies = {
            "unserved_energy": unserved,
            "unserved_without_outage": connected,
            "spilled_energy": realised.spilled.sum(),
        }
        row |= {name: float(energy) if energy > self._least else 0.0 for name, energy in energies.items()}
        return row | {"missed_limits": realised.missed}

    def _steady(self, day: Case) -> set[str]:
        """The followers whose models are unknown, and those that choose for themselves on the day they planned for."""
        planned = self._surprises.case.followers if self._choose and not self._numbers else {}
        return {
            *self._plans[0].unseen,
            *(name for name, follower in planned.items() if day.followers[name] is follower),
        }


def _schedules(outcome: Outcome) -> Outcome:
    return replace(outcome, transcript=(), history=())


def _nearest(surprises: OutOfSampleDays, games: list[Result]) -> Any:
    """For each day, the game whose day is most like it. As in the reduction, every series has the same say."""
    distances = np.zeros((len(games), 1))
    for name, days in surprises.days.items():
        if all(name in game.uncertainty["series"] for game in games):
            away = np.array([((days - game.uncertainty["series"][name]) ** 2).sum(axis=1) for game in games])
            distances = distances + away / (days.var(axis=0).sum() or 1)
    return np.broadcast_to(distances.argmin(axis=0), surprises.count)
