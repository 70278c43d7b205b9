from functools import cache

import numpy as np
import pytest

import stackgrid
from stackgrid.market import wire

AGGREGATORS = "DRA1", "DRA2"
ERRORS = {"wind": 0.2, "solar": 0.1, "demand": 0.015}


@cache
def solved(number):
    return stackgrid.run(f"prosumer-reserves-{number}")


def sampled_shortage(devices, rng, samples=2000):
    """Power missing against the forecast, by sample and hour. Half of all errors lie on a bound."""
    shortage = 0
    for name in sorted(ERRORS.keys() & devices.keys()):
        error = ERRORS[name] * rng.uniform(-2, 2, (samples, 24)).clip(-1, 1)
        forecast = devices[name].power
        actual = forecast / (1 + error)  # an error is a share of the actual value
        shortage += actual - forecast if name == "demand" else forecast - actual
    return shortage


@pytest.mark.parametrize(("number", "cost"), [(1, 428.4862), (2, 395.4266), (3, 361.4887)])
def test_each_case_gives_the_reference_cost(number, cost):
    assert solved(number).summary["status"] == "optimal"
    assert solved(number).summary["total_cost"] == pytest.approx(cost, abs=1e-4)


@pytest.mark.parametrize(
    ("prosumer", "key", "costs"),
    [
        ("industrial", "max_energy", {40: 396.2040, 50: 395.7350}),
        ("industrial", "min_energy", {15: 396.1859, 25: 397.1059}),
        ("commercial", "max_energy", {20: 395.8016, 25: 395.5730}),
        ("commercial", "min_energy", {7.5: 395.7395, 12.5: 396.1765}),
    ],
)
def test_the_battery_sweeps_give_the_reference_costs(prosumer, key, costs):
    vary = {f"followers.{prosumer}.devices.battery.{key}": list(costs)}
    runs = stackgrid.sweep("prosumer-reserves-2", vary).summary["runs"]
    assert [run["total_cost"] for run in runs] == pytest.approx(list(costs.values()), abs=1e-4)


def test_case_2_avoids_the_dear_hours_and_case_3_its_second_diesel():
    assert solved(2).outcome.dispatch["market"]["injection"][[6, 7, 11, 17, 18, 19]] == pytest.approx(0, abs=1e-6)
    assert solved(2).dispatch["commercial", "demand", "cut"].max() < 1e-6
    assert solved(3).outcome.dispatch["diesel2"]["injection"].max() < 1e-6
    assert -solved(3).exchange[list(AGGREGATORS)].sum(axis=1).max() > 20.71


def test_no_error_inside_the_bounds_pushes_an_aggregator_outside_its_offer():
    result = solved(3)
    shortage = sampled_shortage(result.case.leader.devices, np.random.default_rng(0))
    schedules = [result.outcome.followers[name].dispatch["customers"] for name in AGGREGATORS]
    standby = sum(schedule["up_reserve"] for schedule in schedules)
    margins = []
    for name, schedule in zip(AGGREGATORS, schedules, strict=True):
        share, offer = schedule["up_reserve"] / standby, result.case.followers[name].devices["customers"].max_power
        cut = schedule["injection"] + share * shortage
        margins += [cut[:, share > 1e-3].min(), (offer - cut)[:, share > 1e-3].min()]
        assert cut.min() > -1e-6
        assert (offer - cut).min() > -1e-6
    assert min(margins) < 1e-6, "some sample should reach a limit"


def test_without_the_robust_shares_some_error_does():
    result = solved(2)
    cut = -result.exchange[list(AGGREGATORS)].sum(axis=1).to_numpy()
    assert (cut + sampled_shortage(result.case.leader.devices, np.random.default_rng(0))).min() < -1


def test_the_reserve_covers_everyones_sampled_errors():
    result, rng = solved(2), np.random.default_rng(0)
    shortage = sum(sampled_shortage(a.devices, rng) for a in (result.case.leader, *result.case.followers.values()))
    up, down = (result.dispatch.xs(f"{way}_reserve", axis=1, level="variable").sum(axis=1) for way in ("up", "down"))
    assert (shortage.max(axis=0) <= up + 1e-6).all()
    assert (-shortage.min(axis=0) <= down + 1e-6).all()


def test_offers_and_dispatch_travel_over_the_bus():
    result = solved(3)
    messages = [wire.encode(message) for message in result.outcome.transcript]
    kinds = list(dict.fromkeys(message["type"] for message in messages))
    assert kinds == ["invitation", "introduction", "call_for_bids", "bid", "instruction", "answer"]
    last = {m["type"]: m for m in messages if m.get("sender") == "DRA1" or m.get("to") == ["DRA1"]}
    assert last["introduction"]["role"] == "aggregator"
    assert last["bid"]["upper"]["device[customers].injection"][:3] == [15, 20, 23]
    assert last["bid"]["cost"]["device[customers].injection"] == [0.05] * 24
    assert last["instruction"]["schedule"]["exchange"] == result.summary["followers"]["DRA1"]["exchange"]
    assert last["answer"]["accepted"]


def test_a_run_folder_reopens_with_its_reserve_and_transcript(tmp_path):
    reopened = stackgrid.open_run(solved(3).save(tmp_path / "run"))
    assert reopened.case.leader.operating_reserve.absorbers == list(AGGREGATORS)
    assert len(list(reopened.outcome.transcript)) == len(solved(3).outcome.transcript)
    assert stackgrid.run(reopened.case).summary["total_cost"] == pytest.approx(361.4887, abs=1e-4)
