"""Edits to a loaded case count, whatever is done with it next."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stackgrid
from stackgrid import Follower, Horizon, InputError, Load, StackgridWarning, Tariff, load_case
from stackgrid.scenarios.edits import edits_of
from tests.scenarios.test_in_code import retailer

pytestmark = pytest.mark.filterwarnings("error::stackgrid.StackgridWarning")
RENAMED = {"name": "variant"}


def with_leader(case, **keys):
    return case.model_copy(update={"leader": case.leader.model_copy(update=keys)})


def doubled(case):
    case.followers["home"].devices["demand"].power[:] *= 2
    return case


def without_battery(case):
    del case.followers["home"].devices["battery"]
    return case


def with_shop(case):
    case.followers["shop"] = Follower(devices={"demand": Load(power=1)})
    return case


def counted(case):
    case.followers["home"] = case.followers["home"].model_copy(update={"count": 3})
    return case


def dearer(case):
    return with_leader(case, tariff=case.leader.tariff.model_copy(update={"min": 0.4, "mean": None}))


@pytest.mark.parametrize(
    ("edit", "profit"),
    [
        (doubled, 1.6),
        (without_battery, 0.6),
        (with_shop, 1.3),
        (counted, 3.0),
        (dearer, 1.2),
        (lambda case: with_leader(case, tariff=Tariff(min=0.4, max=0.4)), 1.2),
        (lambda case: with_leader(case, tariff={"min": 0.4, "max": 0.4}), 1.2),
    ],
)
def test_an_edit_counts_in_every_study(edit, profit):
    case = edit(retailer())
    if profit == 1.2:  # at a flat price, the battery is free to do as the leader likes
        without_battery(case)
    summaries = [
        stackgrid.run(case, method="exact").summary,
        stackgrid.run(pickle.loads(pickle.dumps(case)), method="exact", set=RENAMED).summary,
        stackgrid.sweep(case, {"name": ["a"]}, method="exact").summary["runs"][0],
        stackgrid.simulate(case, method="exact").summary,
    ]
    assert [summary["leader_profit"] for summary in summaries] == pytest.approx([profit] * 4)


def test_set_overrides_an_edit_and_a_copy_leaves_its_original_alone():
    case = retailer()
    assert load_case(dearer(case), {"leader.tariff.min": 0.2}).leader.tariff.min[0] == 0.2
    assert load_case(case) is case
    assert load_case(case, RENAMED).leader.tariff.min[0] == 0.1


@pytest.mark.parametrize("name", ["dc-microgrid-uncertain", "prosumer-reserves-1-printed", "heat", "buy-and-sell"])
def test_running_and_copying_are_no_edits(name):
    case = load_case(name)
    result = stackgrid.run(case, method="central", set={"network": None} if case.network else None)
    for each in (case, result.case, case.model_copy(deep=True)):
        assert edits_of(each) == {}


def test_a_bad_edit_is_refused_by_name():
    case = retailer()
    case.followers["home"].devices["demand"].power[1] = -1
    with pytest.raises(InputError, match=r"\(edited\): followers.home.devices.demand.power is -1 at 01:00"):
        stackgrid.run(case)


def test_a_strategy_may_be_edited_or_replaced():
    class Own(stackgrid.LeaderStrategy):
        def play(self, market):
            market.post(market.tariff.fixed)

    for case in (retailer(), load_case(retailer(), {"leader.strategy": "flat"})):
        case.leader.strategy.max_rounds = 7
        kept = load_case(case, RENAMED).leader.strategy
        assert (type(kept), kept.max_rounds) == (type(case.leader.strategy), 7)
    first, second = Own(), Own()
    case = with_leader(load_case(retailer(), {"leader.strategy": first}), strategy=second)
    assert load_case(case, RENAMED).leader.strategy is second


def test_members_of_a_population_may_be_edited():
    homes = {"size": 3, "devices": {"demand": {"type": "load", "power": {"uniform": [1, 2]}}}}
    case = retailer(followers=None, populations={"home": homes})
    case.followers["home1"].devices["demand"].power[:] = 9
    del case.followers["home2"]
    assert load_case(case, {"name": "case"}).tables() == case.tables()
    with pytest.raises(InputError, match="populations has no 'home'"):
        load_case(case, {"populations.home.size": 5})


def test_the_lines_and_loads_of_a_feeder_file_may_be_edited():
    case = retailer(network={"file": Path(__file__).parents[1] / "network/feeders/tap_transformer.m"})
    name, line = next(iter(case.network.lines.items()))
    case.network.lines[name] = line.model_copy(update={"max_current": 123.0})
    del case.leader.devices[next(name for name in case.leader.devices if name != "market")]
    assert load_case(case, {"name": "case"}).tables() == case.tables()


def dated():
    price = pd.Series([0.1, 0.3, 0.2, 0.2], pd.date_range("2026-06-01", periods=4, freq="12h"))
    return retailer(price, horizon=Horizon(start="2026-06-01", step_hours=12))


def test_other_profiles_are_still_read_for_each_day():
    days = stackgrid.simulate(doubled(dated()), days=2, method="exact")
    assert days.steps["wholesale_price"].tolist() == [0.1, 0.3, 0.2, 0.2]
    later = dated().model_copy(update={"horizon": Horizon(start="2026-06-02", step_hours=12)})
    assert load_case(later).leader.devices["market"].price.tolist() == [0.2, 0.2]


def test_an_edited_dated_profile_is_repeated_with_a_warning():
    case = dated()
    case.leader.devices["market"].price[0] = 0
    with pytest.warns(StackgridWarning, match="leader.devices.market.price holds only that case's steps"):
        days = stackgrid.simulate(load_case(case, RENAMED), days=2, method="exact")
    assert days.steps["wholesale_price"].tolist() == [0, 0.3, 0, 0.3]
    assert "which are repeated" in days.summary["warnings"][0]
    stackgrid.simulate(case, days=2, method="exact", set={"leader.devices.market.price": 0.1})


def test_an_edited_uncertain_profile_stays_uncertain_with_a_warning():
    case = load_case("dc-microgrid-uncertain")
    name, series = next(iter(case.uncertainty.series.items()))
    values = stackgrid.scenarios.draws.profiles(case)[next(iter(series.keys))]
    values *= 0.5
    with pytest.warns(StackgridWarning, match=f"sampled days still draw it from uncertainty.series.{name}"):
        assert load_case(case, {"name": case.name}).tables() == case.tables()


def test_a_case_keeps_its_own_copy_of_what_it_was_given():
    price = np.array([0.1, 0.3, 0.2])
    case = retailer(price)
    price *= 2
    assert load_case(case, RENAMED).leader.devices["market"].price.tolist() == [0.1, 0.3, 0.2]


def test_a_variant_of_one_simulated_day_is_of_that_day():
    simulation = stackgrid.Simulation(dated(), start="2026-06-02", method="exact")
    assert load_case(simulation.case, RENAMED).leader.devices["market"].price.tolist() == [0.2, 0.2]
