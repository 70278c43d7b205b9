"""What must hold in every game, tried on small seeded ones with networks, private scenarios, hydrogen and binaries."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st

import stackgrid
from benchmarks.counts import FEATURES, figure, play, sized_game
from stackgrid.market.game import Game

seeded = settings(
    max_examples=int(os.environ.get("STACKGRID_EXAMPLES", 4)),
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
seeds = st.integers(0, 10_000)
features = st.sets(st.sampled_from(FEATURES))
factors = st.sampled_from([1_000_000, 100_000, 3_000, 70])
methods = st.sampled_from(["exact", "direct", "central", "fixed"])


def assert_same_optimum(game, other, method, factor=1):
    (one, _), (scaled, tolerance) = figure(play(game, method)), figure(play(other, method))
    assert scaled == pytest.approx(factor * one, abs=tolerance)


@pytest.mark.filterwarnings("ignore::stackgrid.StackgridWarning")
@pytest.mark.parametrize("method", ["exact", "iterative"])
@pytest.mark.parametrize(("name", "profit"), [("optimal", 847_065_333), ("suboptimal", 17_237_822)])
def test_large_counts_give_the_true_optimum(name, profit, method):
    summary = stackgrid.run(Path(__file__).parent / f"scenarios/counts/count_false_{name}.toml", method=method).summary
    check = summary["verification"]
    assert (check["verdict"], check["proven"]) == ("optimal", True)
    assert [summary["leader_profit"], check["exact_profit"], check["upper_bound"]] == pytest.approx([profit] * 3)


@pytest.mark.parametrize("method", ["exact", "direct", "central", "fixed"])
@seeded
@given(seed=seeds, features=features, factor=factors)
@example(seed=2, features=FEATURES, factor=1_000_000)
def test_k_times_the_game_has_k_times_the_optimum(method, seed, features, factor):
    features = {"binaries", *features}
    assert_same_optimum(sized_game(seed, features), sized_game(seed, features, factor), method, factor)


@seeded
@given(seeds, features, factors, methods)
@example(3, FEATURES, 100_000, "exact")
def test_kw_and_mw_give_one_optimum(seed, features, factor, method):
    assert_same_optimum(sized_game(seed, features, factor), sized_game(seed, features, factor, unit=1000), method)


@seeded
@given(seeds, features, factors, methods)
@example(0, FEATURES, 1, "exact")
def test_the_order_of_followers_changes_nothing(seed, features, factor, method):
    game = sized_game(seed, features, factor)
    game["followers"]["lone"] = game["followers"]["f0"] | {"count": 1, "max_export": 0.5}
    assert_same_optimum(game, game | {"followers": dict(reversed(game["followers"].items()))}, method)


@seeded
@given(seeds, features, factors, st.booleans())
@example(0, FEATURES, 1_000_000, True)
def test_no_allowed_prices_beat_a_proven_bound(seed, features, factor, lone):
    tables = sized_game(seed, features, factor)
    if lone:  # one member beside a multitude
        tables["followers"]["lone"] = tables["followers"]["f0"] | {"count": 1}
    result = play(tables)
    bound, tolerance = result.verification.upper_bound, figure(result)[1]
    leader, rng = Game(result.case).leader, np.random.default_rng(seed)
    tariff = leader.tariff
    for _ in range(15):
        prices = tariff.nearest(rng.uniform(-0.3, 1.3, tariff.shape) * tariff.max)
        assert leader.post(prices).profit <= bound + tolerance


@pytest.mark.filterwarnings("ignore::stackgrid.StackgridWarning")
@seeded
@given(seeds, features)
def test_the_loop_plays_a_billion_members_as_it_plays_one(seed, features):
    game, factor = sized_game(seed, features, unit=1000), 300_000_000
    (optimum, tolerance), small = figure(play(game)), play(game, "iterative").outcome
    large = play(sized_game(seed, features, factor, unit=1000), "iterative").outcome
    assert large.status == small.status == "converged"
    assert small.leader_profit - tolerance <= large.leader_profit / factor <= optimum + tolerance


def town_with_a_unit(factor, money):
    """Homes with their own engines, and a committed unit that starts in an outage. A dollar is `money`."""
    unit = {"type": "generator", "commitment": True, "min_power": 12.52854 * factor, "max_power": 41.7618 * factor}
    grid = {"type": "grid", "price": np.array([0.1902, 0.1904, 0.1012]) * money}
    demand = {"type": "load", "power": [2.8752, 2.2926, 3.8433]}
    engine = {"type": "generator", "max_power": 3.0616, "cost": 0.0813 * money}
    line = {"from": "a", "to": "b", "resistance": 0.3 / 9 / factor}
    return {
        "horizon": {"steps": 3},
        "leader": {
            "tariff": {"min": 0, "max": 0.3 * money},
            "devices": {"grid": grid, "unit": unit | {"cost": 0.1813 * money}},
        },
        "followers": {"home": {"count": 7 * factor, "bus": "b", "devices": {"demand": demand, "engine": engine}}},
        "network": {"type": "dc", "voltage": 1000, "slack": "a", "lines": {"ab": line}},
    }


def town_that_exports(factor, money):
    """Cooled homes behind a grid link that pays less for exports than it asks."""
    prices = np.array([[0.0503, 0.1251, 0.0769], [0.0463, 0.0823, 0.0685]]) * money
    grid = {"type": "grid", "price": prices[0], "export_price": prices[1], "max_export": 1100 * factor}
    cooling = {"type": "air_conditioner", "outdoor_temperature": [32.5076, 32.3198, 28.088], "max_power": 4, "cop": 3}
    cooling |= {"inertia": 0.8, "conductance": 0.5, "min_temperature": 20, "max_temperature": 25}
    cooling |= {"initial_temperature": 23}
    return {
        "horizon": {"steps": 3, "step_hours": 8},
        "leader": {"tariff": {"min": 0, "max": 0.3 * money}, "devices": {"grid": grid}},
        "followers": {"home": {"count": factor, "devices": {"cooling": cooling}}},
    }


@pytest.mark.parametrize("town", [town_with_a_unit, town_that_exports])
@pytest.mark.parametrize(("factor", "money"), [(1_000_000, 1), (1_000, 10_000), (100_000_000, 100)])
def test_replays_and_stress_tests_scale_with_the_town_and_its_currency(town, factor, money):
    def figures(factor, money):
        plan = stackgrid.run(town(factor, money), method="fixed")
        days, outages = stackgrid.stress(plan, samples=2).summary, stackgrid.island(plan, hours=4).summary
        unserved = outages["worst_unserved_energy"], days["unserved_energy"]["mean"]
        return np.array([*unserved, days["leader_profit"]["mean"] / money]) / factor

    assert figures(factor, money) == pytest.approx(figures(1, 1), rel=1e-6, abs=1e-9)


def with_epsilon(game, where, epsilon):
    """The game with `epsilon` in place of a zero. Its grid has no `max_import`, and nothing else is exported."""
    grid = game["leader"]["devices"]["grid"]
    del grid["max_import"]
    grid |= {"max_export": epsilon * (where == "grid"), "export_price": np.subtract(grid["price"], 5)}
    game["leader"]["devices"] = {"grid": grid}
    for follower in game["followers"].values():
        sun = np.resize([0.1, epsilon * (where == "sun")], game["horizon"]["steps"])
        store = {"type": "battery", "max_energy": 1, "initial_energy": 0, "max_charge": 0.1, "max_discharge": 0.1}
        follower["devices"] |= {"sun": {"type": "renewable", "power": sun}}
        follower["devices"] |= {"store": store | {"cost": epsilon * (where == "cost")}}
        follower["max_export"] = 0
    return game


@pytest.mark.filterwarnings("ignore::stackgrid.StackgridWarning")
@pytest.mark.parametrize("method", ["exact", "direct", "central"])
@pytest.mark.parametrize(
    ("where", "epsilon", "factor"),
    [("grid", 1e-9, 1), ("grid", 1e-4, 1_000_000), ("sun", 1e-9, 1), ("cost", 1e-10, 1)],
)
def test_an_epsilon_in_place_of_a_zero_changes_no_optimum(where, epsilon, factor, method):
    for seed in (1, 4):
        games = (with_epsilon(sized_game(seed, (), factor), where, value) for value in (0, epsilon))
        assert_same_optimum(*games, method)


@pytest.mark.parametrize("unit", [1e8, 1e-6])
@pytest.mark.parametrize("seed", [3, 5])
def test_prices_or_powers_that_are_all_tiny_are_no_epsilons(seed, unit):
    assert_same_optimum(sized_game(seed, (), 1000), sized_game(seed, (), 1000, unit), "exact")


def test_round_off_in_the_least_purchase_does_not_cap_the_profit_of_direct_control():
    def hub(factor):
        tank = {"type": "battery", "carrier": "heat", "max_energy": 6.0562, "cyclic": True, "max_charge": 2.632}
        tank |= {"max_discharge": 3.9795, "charge_efficiency": 0.9805, "discharge_efficiency": 0.9053}
        pump = {"type": "energy_converter", "input": "electricity", "outputs": {"heat": 2.2042}, "max_input": 2.1881}
        heating = {"type": "load", "carrier": "heat", "power": [7.7339, 7.363, 4.049]}
        devices = {"demand": {"type": "load", "power": 3}, "heating": heating, "pump": pump, "tank": tank}
        supply = {"grid": {"type": "grid", "price": 0.05}, "heat": {"type": "grid", "carrier": "heat", "price": 0.05}}
        tariff = {"min": 0.05, "max": 0.3, "mean": 0.175, "carriers": {"heat": {"min": 0.02, "max": 0.12}}}
        return {
            "horizon": {"steps": 3},
            "leader": {"tariff": tariff, "devices": supply},
            "followers": {"home": {"count": factor, "devices": devices}},
        }

    assert_same_optimum(hub(1), hub(1_000_000), "direct", 1_000_000)


@pytest.mark.parametrize("method", ["fixed", "central"])
@pytest.mark.parametrize(("unit", "money"), [(1e-3, 1), (1, 1e-5)])
def test_a_committed_unit_with_a_quadratic_cost_is_solved_in_any_units(method, unit, money):
    def total_cost(unit, money):
        price = money / unit
        engine = {"type": "generator", "commitment": True, "min_power": 3 * unit, "max_power": 12 * unit}
        engine |= {"cost": 0.1 * price, "quadratic_cost": 0.004 * price / unit, "no_load_cost": 0.1 * money}
        grid = {"type": "grid", "price": np.array([0.12, 0.18, 0.14]) * price, "emission": 0.4 / unit}
        grid |= {"quadratic_cost": 0.002 * price / unit}
        leader = {"tariff": {"min": 0, "max": 0.3 * price}, "devices": {"grid": grid, "engine": engine}}
        game = {
            "horizon": {"steps": 3, "step_hours": 8},
            "leader": leader | {"carbon": {"price": 0.03 * money}},
            "followers": {"home": {"devices": {"demand": {"type": "load", "power": np.array([7, 15, 9]) * unit}}}},
        }
        return play(game, method).summary["total_cost"] / money

    assert total_cost(unit, money) == pytest.approx(total_cost(1, 1), rel=1e-5)


@pytest.mark.parametrize("seed", [1, 4])
def test_a_limit_that_never_binds_may_be_of_any_size(seed):
    def figures(limit):
        game = sized_game(seed, ())
        game["leader"]["devices"]["grid"] |= {"max_import": limit, "max_export": limit, "demand_charge": 9}
        game["leader"]["devices"]["peaker"]["max_power"] = limit
        for follower in game["followers"].values():
            follower["max_import"] = limit
        plan = stackgrid.run(game, verify=False)
        return plan.summary["leader_profit"], stackgrid.stress(plan, samples=2).summary["leader_profit"]["mean"]

    assert figures(1e12) == pytest.approx(figures(1e3))
