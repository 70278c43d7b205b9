"""The derived bounds are checked against the followers' own LPs, at prices drawn from the corners and the inside."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from benchmarks.games import random_game
from stackgrid.agents.tariff import TariffRule
from stackgrid.bilevel.multiplier_bounds import derive_bounds
from stackgrid.bilevel.presolve import merge_twins, reduce_problem, scale
from stackgrid.bilevel.problem import ParsedModel
from stackgrid.bilevel.slack_bounds import list_limits, program_of
from stackgrid.market.joint import add_game, build_joint, roster_of
from stackgrid.optim.solver import Clock, Solver
from stackgrid.runs.loading import load_case


def reduced(case):
    model = build_joint(case)
    add_game(model, case, TariffRule(case, roster_of(case)))
    return scale(merge_twins(reduce_problem(ParsedModel(model, model.follower).problem)))


def best_within_bounds(problem, limits, bounds, cost):
    """The dual optimum over the multipliers' bounds, as its primal: a limit may be broken at the bound's price."""
    count, lines = len(limits.lower), limits.own
    free, unit = np.full(lines.shape[1], np.inf), sparse.eye_array(count)
    # lines·y + below − above = value, with the value between the limits.
    prices = np.r_[bounds.most, -bounds.least]
    program = replace(
        problem.leader,
        cost=np.r_[cost, np.where(np.isfinite(prices), prices, 0)],
        matrix=sparse.hstack([lines, unit, -unit], format="csr"),
        row_lower=limits.lower,
        row_upper=limits.upper,
        lower=np.r_[-free, np.zeros(2 * count)],
        upper=np.r_[free, np.where(np.isfinite(prices), np.inf, 0)],
        integer=np.zeros(len(free) + 2 * count, dtype=bool),
        offset=0.0,
    )
    return Solver(program).solve().objective


@pytest.mark.parametrize(
    ("game", "changes"),
    [
        (random_game("microgrids", 0), {}),
        (random_game("microgrids", 1), {"followers.f1.max_import": 5, "followers.f2.max_export": 0.5}),
        (random_game("prosumers", 0), {"leader.tariff.min": -0.1, "followers.f1.max_export": 3}),
        (random_game("homes", 0), {}),
        ("dso-hydrogen", {}),
    ],
)
def test_bounds_are_finite_and_cut_off_no_best_answer(game, changes):
    problem = reduced(load_case(game, changes))
    limits = list_limits(problem)
    bounds = derive_bounds(problem, limits, Clock(None))
    moves = bounds.highest - bounds.lowest > 1e-9
    assert np.isfinite(np.r_[bounds.least[moves], bounds.most[moves]]).all()

    rng, followers = np.random.default_rng(0), problem.followers
    low, high = (np.nan_to_num(end, posinf=0, neginf=0) for end in (problem.leader.lower, problem.leader.upper))
    for draw in range(30):
        shares = rng.random(len(low))
        cost = followers.cost + followers.prices @ (low + (high - low) * (shares < draw / 20 if draw <= 20 else shares))
        best = Solver(replace(program_of(problem, limits, limits.steady), cost=cost)).solve()
        values = limits.own @ best.values
        assert (values >= bounds.lowest - 1e-6).all()
        assert (values <= bounds.highest + 1e-6).all()
        assert best_within_bounds(problem, limits, bounds, cost) == pytest.approx(best.objective, abs=1e-5)


def test_private_scenarios_merge_into_one_day():
    certain, uncertain = (reduced(load_case(name)) for name in ("disco-microgrids", "disco-microgrids-stochastic"))
    assert uncertain.followers.own.shape == certain.followers.own.shape
