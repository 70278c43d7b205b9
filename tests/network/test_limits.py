"""Limits under the true power flow: a breach is always told, and mended on request."""

import re

import pytest
from markupsafe import escape
from pytest import approx

import stackgrid
from stackgrid.errors import StackgridWarning
from tests.simulation.systems import chain, generator, load, tables

pytestmark = pytest.mark.filterwarnings("ignore:.*true power flow")
TIGHTEN = {"network.tighten_limits": True}
VOLTAGE, CURRENT = {"resistance": 0.2, "min_voltage": 0.95}, {"resistance": 0.2, "max_current": 28}


def game(kind="dc", wires=VOLTAGE, demand=(5, 25), **more):
    """The lines cannot carry all that the farm wants at noon, so the price must start its diesel."""
    farm = {"bus": 3, "devices": {"demand": load(list(demand)), "diesel": generator()}}
    leader = {"tariff": {"min": 0.1, "max": 0.6}}
    return tables({}, {"farm": farm}, chain(kind, **wires), steps=len(demand), **leader) | more


def sampled(samples, kind="dc"):
    series = {"demand": {"keys": {"followers.farm.devices.demand.power": 1}, "sigma": 0.2}}
    return game(kind, demand=(5, 20), uncertainty={"plan": "scenarios", "samples": samples, "series": series})


def lowest(result):
    return result.tables["buses"].xs("voltage", axis=1, level=1).min(axis=None)


@pytest.mark.parametrize("method", ["iterative", "exact", "central", "direct"])
def test_a_low_voltage_is_told_in_the_summary_the_console_and_the_report(method, tmp_path):
    with pytest.warns(StackgridWarning, match="breaks min_voltage") as caught:
        result = stackgrid.run(game(), method=method, out=tmp_path / "run")
    (warning,) = stackgrid.open_run(tmp_path / "run").summary["warnings"]
    assert warning in [str(said.message) for said in caught]
    # v·(1 − v) = 0.05
    assert "in 1 of 2 steps (01:00–02:00): bus 3 falls to 0.9472 per unit, against 0.95" in warning
    assert "--set network.tighten_limits=true" in warning
    assert "bus 3 falls to 0.9472" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert lowest(result) == approx(0.5 + 0.2**0.5)


def told(study, folder, *given, **keys):
    """The warnings in a study's summary, once they are seen on the console and in its report too."""
    with pytest.warns(StackgridWarning) as caught:
        study(*given, out=folder, **keys)
    warnings, page = stackgrid.open_run(folder).summary["warnings"], (folder / "report.html").read_text("utf-8")
    assert sorted(warnings) == sorted(str(said.message) for said in caught if said.category is StackgridWarning)
    assert all(escape(warning) in page for warning in warnings)
    return warnings


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(("study", "keys"), [(stackgrid.island, {}), (stackgrid.stress, {"samples": 2})])
def test_a_replay_and_a_stress_test_tell_the_breach_of_their_plan(study, keys, stored, tmp_path):
    source = stackgrid.run(game(), verify=False).save(tmp_path / "plan") if stored else game()
    assert "bus 3 falls to 0.9472" in told(study, tmp_path / "run", source, **keys)[0]


def test_a_breach_that_only_an_event_brings_is_told(tmp_path):
    devices = {"town": load(25, bus=3), "cheap": generator(bus=3, cost=0), "spare": generator(bus=3, cost=9)}
    case = tables(devices, network=chain(**VOLTAGE), steps=1)
    assert "warnings" not in stackgrid.run(case).summary
    (warning,) = told(stackgrid.island, tmp_path / "run", case, keep_grid=True, trip="cheap")
    assert "after 1 of 1 events, most of all at 00:00: bus 3 falls to 0.9472 per unit" in warning


def test_a_breach_that_only_sampled_days_bring_is_told(tmp_path):
    case = sampled(2)
    case["uncertainty"]["plan"], case["followers"]["farm"]["devices"]["demand"] = "forecast", load([5, 18])
    (warning,) = told(stackgrid.stress, tmp_path / "run", case, samples=12, method="central")
    assert re.search(r"breaks min_voltage on [1-9] of 12 sampled days; on the worst, in 1 of 2 steps", warning)


def test_an_overload_is_told():
    (warning,) = stackgrid.run(game(wires=CURRENT), method="central").summary["warnings"]
    assert "breaks max_current" in warning
    assert "up to 102.97% of its 28 A" in warning


def test_a_high_voltage_is_told():
    solar = {"type": "renewable", "power": 50, "bus": 3}
    wires = chain(resistance=0.2, slack_voltage=0.91, max_voltage=0.95)
    case = tables({"solar": solar, "town": load(60)}, network=wires, steps=1)
    assert "bus 3 rises to 0.9520" in stackgrid.run(case).summary["warnings"][0]


def test_a_flow_without_a_solution_is_told():
    case = tables({"town": load(45, bus=3)}, network=chain(resistance=0.5, min_voltage=0.1), steps=1)
    with pytest.warns(StackgridWarning):
        assert "has no solution in 1 of 1 steps" in stackgrid.run(case).summary["warnings"][0]


def test_a_plan_within_its_limits_carries_no_warning():
    assert "warnings" not in stackgrid.run(game(demand=(5, 15)), method="central").summary


def test_a_study_names_the_runs_that_break_a_limit(tmp_path):
    with pytest.warns(StackgridWarning, match="central: The plan's true power flow breaks"):
        stackgrid.compare(game(), methods=["central"])
    with pytest.warns(StackgridWarning, match="true power flow breaks"):
        stackgrid.sweep(game(), {"network.min_voltage": [0.8, 0.95]}, method="central", out=tmp_path / "sweep")
    assert "0.95: The plan" in (tmp_path / "sweep" / "report.html").read_text(encoding="utf-8")


def test_a_breach_in_any_scenario_is_told():
    result = stackgrid.run(sampled(6), method="central")
    broken = sum(lowest(day) < 0.95 for day in result.scenarios)
    assert 0 < broken < 6
    assert f"in {broken} of 6 scenarios" in result.summary["warnings"][0]


@pytest.mark.parametrize("kind", ["dc", "ac"])
def test_scenarios_on_one_compiled_model_are_checked_like_separate_ones(kind, monkeypatch):
    case = stackgrid.load_case(sampled(12, kind), {"followers.farm.devices.demand.power_factor": 0.9})
    separate = stackgrid.run(case, method="central")
    monkeypatch.setattr("stackgrid.runs.scenarios.MANY", 5)
    shared = stackgrid.run(case, method="central")
    assert not shared.scenarios
    assert shared.summary["warnings"][0].split(";")[0] == separate.summary["warnings"][0].split(";")[0]
    mended = stackgrid.run(case, method="central", set=TIGHTEN).summary
    assert "warnings" not in mended
    assert mended["total_cost"] > shared.summary["total_cost"]


@pytest.mark.parametrize("method", ["iterative", "exact", "central", "direct"])
@pytest.mark.parametrize(("kind", "wires"), [("dc", VOLTAGE), ("ac", VOLTAGE), ("dc", CURRENT)])
def test_tightened_limits_hold_under_the_true_flow_with_little_to_spare(kind, wires, method):
    result = stackgrid.run(game(kind, wires), method=method, set=TIGHTEN)
    assert "warnings" not in result.summary
    if wires is VOLTAGE:
        assert 0.95 <= lowest(result) <= 0.9505
    else:
        assert 0.995 <= result.tables["lines"]["a", "loading"].max() <= 1
    assert result.verification.verdict == ("optimal" if method in ("iterative", "exact") else "not_checked")


def test_a_tightened_run_reopens_as_the_game_that_was_verified(tmp_path):
    loose, tight = (stackgrid.run(game(), set=keys) for keys in ({}, TIGHTEN))
    assert tight.verification.exact_profit == approx(tight.outcome.leader_profit)
    assert tight.verification.exact_profit < loose.verification.exact_profit - 0.1
    folder = tight.save(tmp_path / "run")
    assert stackgrid.open_run(folder).case.network == tight.case.network
    again = stackgrid.run(folder / "case.toml", set={"network.tighten_limits": False})
    assert again.outcome.leader_profit == approx(tight.outcome.leader_profit)
    assert stackgrid.island(folder, at=1).summary["events"]


def test_each_row_of_a_comparison_is_judged_within_its_own_margins():
    compared = stackgrid.compare(game(), methods=["exact", "iterative"], set=TIGHTEN)
    assert list(compared.league["verdict"]) == ["optimal"] * 2
    assert min(map(lowest, compared.runs.values())) >= 0.95


def test_every_scenario_game_is_tightened():
    result = stackgrid.run(sampled(4), method="exact", set=TIGHTEN)
    assert any(day.case.network.margins for day in result.scenarios)
    assert min(map(lowest, result.scenarios)) >= 0.95


def test_a_limit_that_no_plan_can_keep_is_called_so():
    result = stackgrid.run(tables({"town": load(19.9, bus=3)}, network=chain(**VOLTAGE), steps=1), set=TIGHTEN)
    assert result.outcome.feasible
    assert "found no plan that keeps it" in result.summary["warnings"][0]


def test_a_first_step_that_is_too_tight_is_taken_back():
    """The true flow allows 19 kW, and the error at 20 kW asks for 18.88."""
    devices = {"town": load(20, bus=3), "diesel": generator(1.05, bus=3)}
    result = stackgrid.run(tables(devices, network=chain(**VOLTAGE), steps=1), set=TIGHTEN)
    assert "warnings" not in result.summary


def test_margins_fit_one_horizon():
    with pytest.raises(stackgrid.InputError, match="a horizon of another length"):
        stackgrid.load_case(game(), {"network.margins": {"min_voltage": {"3": [0.01]}}})
