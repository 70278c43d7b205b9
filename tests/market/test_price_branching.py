"""The bound for many followers, held against optima that are known."""

import numpy as np
import pytest

import stackgrid
from benchmarks.games import random_game
from stackgrid.agents.follower_model import Planner
from stackgrid.agents.supply import Supply
from stackgrid.bilevel.multiplier_bounds import has_substitutes
from stackgrid.market import verification
from stackgrid.market.exact import solve_exact
from stackgrid.market.joint import roster_of
from stackgrid.market.price_branching import build_price_tree
from stackgrid.market.price_relaxation import Box, PriceRelaxation, Reference, RelaxedPoint, Sources
from stackgrid.optim.program import SolverError
from stackgrid.optim.solver import Clock


def two_hours(cars=1):
    """Each home needs 2 kWh for its car, and 0.5 kW in the second hour. Its first 1.25 kW cost 1, and more cost 6.

    The highest prices, 3 and 4, bring in 8. The loop's bound sets the least cost of 2.5 against that, but the car would
    crowd the first hour, at a cost of 6.25. So the leader posts 3 twice, and earns 7.5 − 2.5.
    """
    car = {"type": "battery", "max_energy": 2, "initial_energy": 0, "final_energy": 2, "max_charge": 2}
    car |= {"max_discharge": 0, "charge_efficiency": 1, "discharge_efficiency": 1}
    devices = {"car": car, "demand": {"type": "load", "power": [0, 0.5]}}
    market = {"type": "grid", "price": 1, "max_import": 1.25 * cars}
    return {
        "horizon": {"steps": 2},
        "leader": {
            "tariff": {"min": 2, "max": [3, 4]},
            "devices": {"market": market, "peaker": {"type": "generator", "max_power": 9 * cars, "cost": 6}},
        },
        "followers": {f"car{number}": {"devices": devices} for number in range(cars)},
    }


def with_counts(game):
    for count, follower in enumerate(game["followers"].values(), 1):
        follower["count"] = count
    game["leader"]["devices"]["market"]["max_import"] *= 1.6


def with_own_costs(game):
    for follower in game["followers"].values():
        follower["devices"]["demand"] |= {"curtail_share": 0.4, "curtail_cost": 0.13}
        follower["max_import"] = 5


def with_an_open_grid(game):
    devices = game["leader"]["devices"]
    devices["peaker"] |= {"max_power": devices["market"].pop("max_import"), "cost": 0.02}


def with_no_peaker(game):
    del game["leader"]["devices"]["peaker"]
    game["leader"]["devices"]["market"]["max_import"] *= 1.15


def with_a_store_and_a_switch(game):
    devices = game["leader"]["devices"]
    devices["peaker"] |= {"commitment": True, "min_power": 1}
    devices["store"] = {"type": "battery", "max_energy": 2, "initial_energy": 1, "max_charge": 1, "max_discharge": 1}


def with_a_feeder(game):
    limit = game["leader"]["devices"]["market"].pop("max_import")
    lines = {"a": {"from": 1, "to": 2, "max_current": limit / 0.4}, "b": {"from": 2, "to": 3}}
    game["network"] = {"type": "dc", "voltage": 400, "slack": 1}
    game["network"]["lines"] = {name: line | {"resistance": 0.01} for name, line in lines.items()}
    game["leader"]["devices"]["peaker"]["bus"] = 2
    for number, follower in enumerate(game["followers"].values()):
        follower["bus"] = 2 + number % 2


CHANGES = [with_counts, with_own_costs, with_an_open_grid, with_no_peaker, with_a_store_and_a_switch, with_a_feeder]


def homes(change, seed=1, followers=2, steps=8):
    game = random_game("homes", seed, followers, steps)
    change(game)
    return stackgrid.load_case(game)


def test_a_game_solved_on_paper():
    tree = build_price_tree(stackgrid.load_case(two_hours()), Clock(None))
    assert tree.bound == pytest.approx(5.5)
    tree.search(splits=100)
    assert tree.bound == pytest.approx(5, abs=1e-3)


@pytest.mark.parametrize("change", CHANGES)
def test_the_bound_falls_but_never_below_the_optimum(change):
    case = homes(change)
    tree, optimum = build_price_tree(case, Clock(None)), solve_exact(case).objective
    first = tree.bound
    tree.search(splits=150)
    assert optimum <= tree.bound < first - 0.1 * (first - optimum)


@pytest.mark.parametrize("change", CHANGES)
def test_the_sources_add_up_to_the_draw(change):
    case = homes(change)
    supply = Supply(case, roster_of(case))
    sources = Sources(supply, power=4)
    draw = np.random.default_rng(0).uniform(1, 2, (len(supply.buses), 8))
    given = sources.lines @ supply.serve(draw).values
    assert 4 * sources.draw(given) == pytest.approx(draw.sum(axis=0))
    assert (sources.lower - 1e-9 <= given).all()
    assert (given <= sources.upper + 1e-9).all()


@pytest.mark.parametrize("change", [with_an_open_grid, with_a_store_and_a_switch])
def test_a_cut_is_never_stricter_than_the_inequality_that_it_relaxes(change):
    case, rng = homes(change), np.random.default_rng(0)
    sources = Sources(Supply(case, roster_of(case)), power=4)
    for _ in range(200):
        box = Box(*np.sort(rng.random((2, 8)), axis=0))
        at, other = (
            RelaxedPoint(rng.uniform(sources.lower, sources.upper.clip(max=9)), rng.uniform(box.low, box.high))
            for _ in range(2)
        )
        # One step alone has a discount, so that no other step's slack can cover for it.
        reference, schedule = Reference(rng.random() * np.eye(8)[rng.integers(8)], 1.0), rng.uniform(-2, 9, 8)
        cut = reference.cut(schedule, 0.5, sources, box, at)
        discount = np.maximum(reference.prices - other.prices, 0)
        slack = discount @ (sources.draw(other.given) - schedule) - (1.0 - reference.prices @ schedule - 0.5)
        assert cut.on_sources @ other.given + cut.on_prices @ other.prices - cut.level >= slack


@pytest.mark.parametrize(("kind", "substitutes"), [("homes", True), ("prosumers", True), ("microgrids", False)])
def test_steps_are_substitutes_where_the_model_says_so(kind, substitutes):
    """A ramp makes a generator that runs in one step run in the next, so there a higher price lowers both draws."""
    case, rng = stackgrid.load_case(random_game(kind, 0, 1, 24)), np.random.default_rng(0)
    planner, tariff = Planner(case, "f1"), case.leader.tariff
    falls = []
    for step in rng.integers(24, size=100):
        prices = rng.uniform(tariff.min, tariff.max)
        raised = np.where(np.arange(24) == step, tariff.max, prices)
        falls.append(np.delete(planner.best(prices).exchange - planner.best(raised).exchange, step).max())
    assert has_substitutes(planner.program, 24) == (max(falls) < 1e-7) == substitutes


@pytest.mark.parametrize(
    "settings",
    [
        {"leader.tariff.scope": "follower"},
        {"followers.car1.strategy": "margin"},
        {"followers.car1.devices.dg": {"type": "generator", "max_power": 0.1, "cost": 9, "commitment": True}},
        {"followers.car1.devices.dg": {"type": "generator", "max_power": 0.2, "cost": 9, "ramp": 0.1}},
        {"leader.devices.market.max_import": 99},
    ],
)
def test_games_that_it_leaves_to_the_milp(settings):
    assert build_price_tree(stackgrid.load_case(two_hours(2)), Clock(None)) is not None
    assert build_price_tree(stackgrid.load_case(two_hours(2), settings), Clock(None)) is None


def test_with_no_time_there_is_no_bound():
    assert build_price_tree(stackgrid.load_case(two_hours()), Clock(0)) is None


def test_a_failed_solve_keeps_the_bound(monkeypatch):
    def fail(*_):
        raise SolverError

    tree = build_price_tree(stackgrid.load_case(two_hours()), Clock(None))
    monkeypatch.setattr(PriceRelaxation, "solve", fail)
    tree.search()
    assert tree.bound == pytest.approx(5.5)


@pytest.mark.parametrize(("worth_trying", "exact_profit"), [(0, None), (1000, 60)])
def test_a_run_is_verified_with_or_without_the_milp(monkeypatch, worth_trying, exact_profit):
    monkeypatch.setattr(verification, "_MILP_WORTH_TRYING", worth_trying)
    result = stackgrid.run(two_hours(12))
    assert (result.outcome.leader_profit, result.outcome.upper_bound) == pytest.approx((60, 66))
    checked = result.verification
    assert (checked.verdict, checked.proven, checked.exact_profit) == ("optimal", True, pytest.approx(exact_profit))
    assert checked.upper_bound == pytest.approx(60, rel=1e-4)
