"""What `stackgrid run` says, and how it exits."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
import tomli_w

import stackgrid
from stackgrid.market.outcome import Outcome
from stackgrid.report.verdict import remarks, study_remarks, tone, verdict
from stackgrid.runs.scenarios import weighted
from tests.report.village import village

IMPATIENT = """
import stackgrid

class Impatient(stackgrid.LeaderStrategy):
    def play(self, market):
        market.post([0.2] * 4)
        raise KeyboardInterrupt
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "village.toml").write_text(tomli_w.dumps(village()))
    return tmp_path / "village.toml"


def test_the_result_leads_with_the_verdict_and_ends_with_the_report(cli, case, made):
    ran = cli("run", case)
    lines, profit = ran.out.splitlines(), f"{made('run').summary['leader_profit']:.2f}"
    assert ran.status == 0
    assert lines[0].startswith(f"The outcome is proven optimal: the leader earns {profit} USD")
    assert [line.split()[0] for line in lines if f" {profit} " in line][-2:] == ["loop", "exact"]
    assert "homes (each of 2)" in ran.out
    assert "In 1 h without the grid, load is lost from" in ran.out
    report = Path(lines[-1].removeprefix("Report: "))
    assert report.is_file()
    assert report.parts[0] == "results"
    assert len(lines) < 20


def test_an_infeasible_run_exits_3_and_still_prints_and_keeps_its_summary(cli, case):
    ran = cli("run", case, "--method", "fixed", "--set", "leader.devices.grid.max_import=1", "--json", "--out", "run")
    assert (ran.status, ran.json["status"]) == (3, "infeasible")
    assert ran.json["reason"] in ran.err
    assert json.loads(Path("run/summary.json").read_text()) == ran.json


def test_an_interrupted_run_keeps_its_best_round(cli, case):
    Path("impatient.py").write_text(IMPATIENT)
    ran = cli("run", case, "--leader-strategy", "impatient.py", "--out", "run")
    assert ran.status == 130
    assert "The loop was interrupted" in ran.out
    assert (stackgrid.open_run("run").prices == 0.2).all(axis=None)


def test_no_answer_in_time_is_not_called_infeasible(cli, case, made, monkeypatch):
    late = replace(made("infeasible"), outcome=Outcome("time_limit", "Raise the time limit."))
    monkeypatch.setattr("stackgrid.runs.run.run_case", lambda *_: late)
    ran = cli("run", case)
    assert ran.status == 3
    assert ran.out.startswith("No answer was found before the run reached its limit.")


def test_a_taken_folder_is_refused_before_solving(cli, case, saved, monkeypatch):
    taken = saved("central")
    monkeypatch.setattr("stackgrid.runs.run.run_case", lambda *_: pytest.fail("it was solved"))
    ran = cli("run", case, "--out", taken)
    assert ran.status == 2
    assert "--overwrite" in ran.err


def test_a_folder_that_is_taken_during_the_run_loses_neither(cli, case, made, monkeypatch):
    result = made("central")

    def solve_slowly(*_):
        Path("run").write_text("mine")
        return result

    monkeypatch.setattr("stackgrid.runs.run.run_case", solve_slowly)
    ran = cli("run", case, "--out", "run")
    (folder,) = Path("results").iterdir()
    assert ran.status == 2
    assert f"saved in {folder} instead" in ran.err
    assert Path("run").read_text() == "mine"


@pytest.mark.parametrize(
    ("check", "words"),
    [
        ({"verdict": "optimal", "proven": False}, "unproven bound"),
        ({"verdict": "suboptimal", "exact_profit": 100}, "10.00 USD short of the exact solver's profit of 100.00 USD"),
        ({"verdict": "bounded", "gap": 0.25, "upper_bound": 120}, "at most 25% short of the optimum"),
        ({"verdict": "not_checked"}, "not checked"),
    ],
)
def test_the_verdict_claims_no_more_than_was_shown(made, check, words):
    summary = made("run").summary
    summary |= {"leader_profit": 90, "verification": summary["verification"] | check}
    assert words in verdict(summary)
    assert "proven optimal" not in verdict(summary)


def test_weighted_figures_leave_out_infeasible_scenarios_and_say_so(made):
    good, bad = made("central"), made("infeasible")
    dear = stackgrid.run(village(), method="central", set={"leader.devices.grid.price": 1})
    summary = weighted(good.case, good.settings, [(0.6, good), (0.2, dear), (0.2, bad)]).summary
    costs = [result.summary["total_cost"] for result in (good, dear)]
    assert summary["total_cost"] == pytest.approx(0.75 * costs[0] + 0.25 * costs[1])
    assert [game["probability"] for game in summary["scenarios"]] == [0.6, 0.2, 0.2]
    assert "the 2 feasible of 3 scenarios" in verdict(summary)
    assert "20% of the probability" in remarks(summary)[0]
    assert tone(summary) == "open"


@pytest.mark.parametrize(("efficiency", "price", "warns"), [(0.9, -0.1, True), (0.9, 0.1, False), (1, -0.1, False)])
def test_a_full_lossy_battery_under_a_negative_price_is_named_with_its_hours(recwarn, efficiency, price, warns):
    """Calliope's issue 307."""
    battery = {"type": "battery", "max_energy": 10, "min_energy": 10, "initial_energy": 10, "max_charge": 5}
    battery |= {"max_discharge": 5, "charge_efficiency": efficiency}
    prices = [0.2, price, price, 0.2]
    case = village(network=False) | {"followers": {"home": {"devices": {"battery": battery}}}}
    summary = stackgrid.run(
        case, method="fixed", verify=False, set={"leader.tariff": {"min": -1, "fixed": prices}}
    ).summary
    said = [str(caught.message) for caught in recwarn if caught.category is stackgrid.StackgridWarning]
    assert said == summary.get("warnings", [])
    assert [text.partition(",")[0] for text in said] == [
        "home.battery charges and discharges at once during 01:00–03:00"
    ] * warns


@pytest.mark.parametrize(
    ("reason", "said"),
    [
        (None, "The exact solver ran out of time. A higher --time-limit may close the gap."),
        ("The game is too large.", "The game is too large."),
    ],
)
def test_more_time_is_advised_only_where_time_ran_out(reason, said):
    summary = {"method": "iterative", "status": "converged", "leader_profit": 1.0, "total_cost": 1.0}
    summary["units"] = {"power": "kW", "currency": "USD"}
    assert remarks(summary | {"verification": {"verdict": "bounded", "reason": reason}}) == [said]


def judged(made, profit, bound, strategy="negotiate", **check):
    """A run's summary with this profit, beside an exact solver that found `bound`."""
    summary = made("run").summary
    check = {"exact_profit": bound, "upper_bound": bound, "gap": (bound - profit) / abs(bound)} | check
    return summary | {"leader_profit": profit, "strategy": strategy, "verification": summary["verification"] | check}


@pytest.mark.parametrize(("profit", "bound"), [(6424.58, 6425.08), (10, 10.0005), (1e9, 1e9 + 1), (-6425.08, -6424.58)])
def test_a_profit_just_below_the_optimum_is_not_called_the_best(made, profit, bound):
    summary = judged(made, profit, bound)
    assert "within 0.01% of the optimum" in verdict(summary)
    assert f"at most {bound:,.2f} USD" in verdict(summary)
    assert "do better" not in verdict(summary)
    assert study_remarks([summary]) == ["The verdict optimal means within 0.01% of the optimum."]
    assert study_remarks([judged(made, bound, bound)]) == []


@pytest.mark.parametrize(("profit", "said"), [(99.656, "0.35%"), (87.66, "12.4%"), (80, "20%"), (-20.2, "121%")])
def test_at_most_is_rounded_up(made, profit, said):
    assert f"at most {said} short" in verdict(judged(made, profit, 100, verdict="bounded"))


def test_an_unproven_bound_is_never_stated_as_a_fact(made):
    for check in ({"verdict": "bounded"}, {"verdict": "optimal"}):
        assert "unproven bound" in verdict(judged(made, 99.995, 100, proven=False, **check))


@pytest.mark.parametrize("command", [["run"], ["compare"], ["sweep", "--vary", "leader.tariff.max=0.4"]], ids=str)
def test_a_flat_tariff_is_told_what_it_is_compared_with(cli, command):
    Path("village.toml").write_text(tomli_w.dumps(village(network=False)))
    flags = ["--leader-strategy", "flat", "--set", "followers.farm.devices.demand.power=[40, 6, 12, 8]"]
    flags += ["--set", "leader.tariff.mean=0.2"]
    said = cli(command[0], "village.toml", *command[1:], *flags, "--out", "run").out
    for text in (said, Path("run/report.html").read_text(encoding="utf-8")):
        assert "suboptimal" in text
        assert "a price of its own in every step unless leader.tariff.periods" in text


def test_only_a_strategy_with_a_shape_of_tariff_gets_that_remark(made):
    assert "against the best tariff" in verdict(judged(made, 90, 100, "time-of-use", verdict="suboptimal"))
    assert "against the best tariff" not in verdict(judged(made, 90, 100, "best-response", verdict="suboptimal"))


@pytest.mark.parametrize("command", [["compare"], ["sweep", "--vary", "seed=1"]], ids=str)
def test_a_table_does_not_call_fixed_prices_optimal(cli, case, command):
    said = cli(command[0], case, *command[1:], "--method", "fixed", "--no-verify").out
    assert "solved" in said.splitlines()[1] and "optimal" not in said
