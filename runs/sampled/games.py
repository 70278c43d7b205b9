"""Each scenario as a game of its own, with the fixed price beside it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from stackgrid.parallel import map_jobs
from stackgrid.runs.methods import solve
from stackgrid.runs.result import Result
from stackgrid.runs.settings import Settings
from stackgrid.runs.watcher import Labelled, Watcher
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.draws import case_on
from stackgrid.scenarios.scenario_sets import Scenarios

MAX_GAMES = 1000  # each is kept whole, with a folder of its own


def play_each(
    case: Case,
    scenarios: Scenarios,
    settings: Settings,
    watcher: Watcher,
    solve_day: Callable[[Case, Settings, Watcher], Result],
) -> tuple[dict[int, Result], bool]:
    """The games by their scenario's place, and whether an interruption cut them short."""
    count, alone = len(scenarios), replace(settings, workers=1, scheduler=None)
    listener = watcher if alone == settings else Watcher()
    days = [(at, case_on(case, scenarios[at])) for at in range(count)]  # a bad day is refused before any is solved

    def play(job: tuple[int, Case]) -> Result:
        at, day = job
        result = solve_day(day, alone, Labelled(listener, f"Scenario {at + 1} of {count}"))
        compared = alone.method in ("iterative", "exact") and result.outcome.status != "interrupted"
        return replace(result, uncertainty={"fixed": _at_fixed_prices(day, alone.seed)} if compared else {})

    games: dict[int, Result] = {}
    try:
        for at, game in map_jobs(
            play, days, settings.workers, settings.scheduler, lambda job: f"scenario {job[0] + 1}"
        ):
            series = {name: values.tolist() for name, values in scenarios[at].items()}
            games[at] = replace(game, uncertainty={**game.uncertainty, "series": series})
            if game.outcome.status == "interrupted":
                return games, True
            if listener is not watcher:
                watcher.stage(f"Solved {len(games)} of {count} scenarios")
    except KeyboardInterrupt:
        if not games:
            raise
    return games, len(games) < count


def _at_fixed_prices(day: Case, seed: int) -> dict[str, Any]:
    summary = solve(day, Settings("fixed", verify=False, seed=seed), Watcher()).summary
    costs = {name: {"cost": follower["cost"]} for name, follower in summary["followers"].items()}
    return {key: summary[key] for key in ("status", "leader_profit", "total_cost")} | {"followers": costs}


def expected_fixed(summaries: list[dict[str, Any]]) -> dict[str, Any]:
    """The summary's `fixed`, over the scenarios that the game's own figures cover. It must serve every one of them."""
    answered = [summary for summary in summaries if summary["total_cost"] is not None]
    if not answered or not all("fixed" in summary for summary in answered):
        return {}
    fixed, weights = [summary["fixed"] for summary in answered], [summary["probability"] for summary in answered]
    if unserved := [run for run in fixed if run["total_cost"] is None]:
        return {"fixed": unserved[0]}

    def mean(values: list[float]) -> float:
        return float(np.average(values, weights=weights))

    figures = {key: mean([run[key] for run in fixed]) for key in ("leader_profit", "total_cost")}
    costs = {name: {"cost": mean([run["followers"][name]["cost"] for run in fixed])} for name in fixed[0]["followers"]}
    return {"fixed": fixed[0] | figures | {"followers": costs}}
