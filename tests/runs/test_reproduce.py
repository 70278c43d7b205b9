import re
from dataclasses import replace
from functools import cache

import pytest

import stackgrid
from benchmarks.published import PAGES, RESULTS, results
from stackgrid.runs.published import dc_microgrid, findings
from stackgrid.runs.published.findings import Finding

ROW = re.compile(r"(?m)^\| (.+) \| ([a-z ]+[a-z]).* \| (.+) \| ([\d,.]+)")
STALE = "Run: python -m benchmarks.published"


@cache
def reproduced(name):
    return stackgrid.reproduce(name).studies[0]


def assert_the_manual_agrees(summary, only=""):
    """The manual has the same lines, and on those that match `only`, the same verdicts and figures."""
    page = RESULTS.search((PAGES / f"{summary['study']}.md").read_text(encoding="utf-8"))[0]
    stated, found = ROW.findall(page), ROW.findall(results(summary))
    assert [(row[0], row[2]) for row in stated] == [(row[0], row[2]) for row in found], STALE
    compared = [(old, new) for old, new in zip(stated, found, strict=True) if re.search(only, old[0])]
    assert len(found) == len(summary["lines"]) and compared
    for old, new in compared:
        assert only or old[1] == new[1], (old, STALE)
        assert float(old[3].replace(",", "")) == pytest.approx(float(new[3].replace(",", "")), rel=5e-3), (old, STALE)


@pytest.mark.parametrize(
    ("published", "ours", "baseline", "verdict"),
    [
        (100, 100.9, None, "matches"),
        (100, 101.1, None, "differs"),
        (-100, -100.9, None, "matches"),
        (0, 1e-9, None, "matches"),
        (0, 0.1, None, "differs"),
        (100, 60, (90, 50), "agrees in direction"),
        (100, 60, (110, 70), "agrees in direction"),
        (100, 60, (100, 60.001), "agrees in direction"),
        (-100, -60, (-110, -70), "agrees in direction"),
        (5, 9, (0, 0), "agrees in direction"),
        (0, 0.3, (50, 40), "agrees in direction"),
        (110, 64.5, (100, 50), "agrees in direction"),
        (110, 65.5, (100, 50), "differs"),
        (110, 51.7, (100, 50), "agrees in direction"),
        (110, 51.6, (100, 50), "differs"),
        (4112, 4261, (3630, 963), "differs"),
        (18637, 1256.07, (9475, 1252.56), "differs"),
        (0, 0, (50, 0), "differs"),
        (100, 60, (90, 70), "differs"),
        (100, 60, (90, 60), "differs"),
        (100, 100, (99.5, 100.5), "differs"),
    ],
)
def test_the_verdict_follows_from_the_numbers(published, ours, baseline, verdict):
    finding = Finding("Cost", "USD", published, ours, "The cause.", baseline and Finding("Base", "USD", *baseline, ""))
    assert finding.verdict == verdict
    assert finding.why.endswith("The cause.") == (verdict != "matches")


def test_the_why_names_both_directions():
    finding = Finding("Cost", "USD", 100, 60, "The cause.", Finding("Base", "USD", 90, 70, ""))
    assert finding.why == "Against its baseline it rises by 11.11% in the paper and falls by 14.29% here. The cause."


def test_disco_microgrids_gives_the_published_price_in_23_of_24_hours():
    published = [90, 40, 37, 37, 37, 35, 35, 41, 49, 76, 80, 85, 87, 80, 70, 65, 65, 80, 80, 85, 49, 37, 37, 37]
    prices = stackgrid.run("disco-microgrids", verify=False).prices["MG1"]
    assert prices.tolist() == pytest.approx([*published[:10], 85, *published[11:]], abs=1e-4)


@pytest.mark.parametrize("name", ["disco-microgrids", "dso-hydrogen", "prosumer-reserves"])
def test_the_manual_gives_what_a_study_prints(name):
    assert_the_manual_agrees(reproduced(name).summary)


def test_the_disco_study_matches_but_for_one_price_and_the_wholesale_energy():
    table = reproduced("disco-microgrids").tables["findings"]
    assert table.verdict[table.verdict != "matches"].to_dict() == {
        "Hours at the published price": "differs",
        "Bought wholesale, central": "differs",
        "Bought wholesale, game": "agrees in direction",
    }
    assert table.ours["Total cost, central"] == pytest.approx(11264.7265, abs=1e-3)
    assert table.ours["Total cost, game"] == pytest.approx(13_009, abs=1)
    assert table.why["Hours at the published price"].startswith("We post 85 for 80 in hour 11.")


def test_the_tanks_fill_only_as_printed():
    table = reproduced("dso-hydrogen").tables["findings"]
    assert table.ours[["Fullest tank", "Fullest tank, as printed"]].tolist() == pytest.approx([0, 100], abs=1e-6)
    assert table.verdict["Operator's profit, game"] == "differs"


def test_the_printed_prosumer_equations_give_the_reference_figures():
    ours = reproduced("prosumer-reserves").tables["findings"].ours
    for figure, expected, digit in (
        ("Cost", [453.58, 434.23, 370.54], 0.005),
        ("Diesel output", [4319, 3025, 2446], 1),
        ("Peak of diesel 1", [150, 123, 138], 0.5),
    ):
        assert [ours[f"{figure}, case {n}, as printed"] for n in (1, 2, 3)] == pytest.approx(expected, abs=digit)


def test_the_charted_reserve_is_what_the_errors_need():
    study = reproduced("prosumer-reserves")
    case = study.results[0].case
    devices = [device for agent in (case.leader, *case.followers.values()) for device in agent.devices.values()]
    need = sum(device.reserve_need()["up"] for device in devices if getattr(device, "max_error", 0))
    for choice in ("Case 1", "Case 2, as printed"):
        assert study.tables["up-reserve"][choice].sum(axis=1).to_numpy() == pytest.approx(need)


def test_a_studys_folder_reopens_with_its_charts_and_schedules(tmp_path):
    study = reproduced("prosumer-reserves")
    folder = study.save(tmp_path / "study")
    assert "Against the paper" in (folder / "report.html").read_text(encoding="utf-8")
    figures = stackgrid.open_run(folder).plot()
    assert {"up-reserve", "max_energy", "dispatch", "follower industrial"} <= figures.keys()
    assert figures["max_energy"].data[0].y == pytest.approx([396.2040, 395.7350, 395.4266], abs=1e-3)
    assert figures["up-reserve"].data == study.plot("up-reserve").data
    printed = stackgrid.open_run(folder / "runs" / "4")
    assert type(printed.case.leader.devices["diesel1"]).__name__ == "PrintedDiesel"


def test_the_remote_study_in_json(cli, monkeypatch):
    """On 60 drawn days, because 10,000 for each case take over a minute."""
    few = {"uncertainty.samples": 60, "uncertainty.scenarios": 51}
    monkeypatch.setattr(
        findings, "load_case", lambda path, keys: stackgrid.load_case(path, few if "scenarios" in path.name else keys)
    )
    done = cli("reproduce", "remote-hybrid", "--json", "--out", "study")
    assert done.status == 0
    assert "remote-hybrid: case G" in done.err
    (study,) = done.json["studies"]
    lines = {line["figure"]: line for line in study["lines"]}
    assert [line["verdict"][0] for line in study["lines"][:7]] == list("dadddad")
    assert lines["Cost of G, F with vehicle-to-grid"]["baseline"]["ours"] == pytest.approx(2382.3791)
    assert "falls by 0.84% in the paper and stays level here" in lines["Cost of D, a 500 kW converter"]["why"]
    assert lines["Smallest feasible converter"]["ours"] == pytest.approx(217.64, abs=0.05)
    assert lines["Expected cost of A, the base"]["ours"] == pytest.approx(1254.2, abs=10)
    assert_the_manual_agrees(study, only="^(?!Expected)")
    stored = stackgrid.open_run("study").tables
    assert list(stored["generation"]) == [f"Case {letter}" for letter in "ABCDEFG"]
    assert stored["battery"]["Case C"].isna().all()
    assert stored["converter-sweep"]["Case A"][300] == pytest.approx(1587.6726, abs=1e-3)


def test_the_terminal_shows_a_table_its_notes_the_report_and_the_rule(cli, monkeypatch):
    study = reproduced("dso-hydrogen")
    monkeypatch.setattr("stackgrid.runs.reproduce.compute", lambda *_: study)
    words = " ".join(cli("reproduce", "dso-hydrogen", "--out", "study").out.split())
    assert "Most frequent price for MG2 (USD/MWh) matches 45.00 45.00" in words
    assert "Operator's profit, game (USD) differs [1] 4,112.00 (+13.28%)" in words
    assert "[3] With losses no hydrogen plant runs" in words
    assert "report.html Matches: 5. Agrees in direction: 0. Differs: 17. A figure agrees" in words
    taken = cli("reproduce", "dso-hydrogen", "--out", "study")
    assert taken.status == 2 and "--overwrite" in taken.err


def test_every_dc_variant_is_computed(monkeypatch):
    """At wholesale prices, because the games take minutes."""
    at_wholesale = {label: replace(variant, method="fixed") for label, variant in dc_microgrid.VARIANTS.items()}
    monkeypatch.setattr(dc_microgrid, "VARIANTS", at_wholesale)
    (study,) = stackgrid.reproduce("dc-microgrid").studies
    ours = study.tables["findings"].ours
    assert ours[["Profit, game", "Profit, no reserve"]].tolist() == pytest.approx([62.08, 71.0156], abs=1e-3)
    assert ours["Profit, no hydrogen"] < ours["Profit, no reserve"]
    assert ours["Profit, no battery"] < ours["Profit, game"]
    assert ours["Shed at 05:00, with reserve"] < 0.5
    assert_the_manual_agrees(study.summary, only="wholesale price|no demand response")

    sources = list(dc_microgrid.RESERVE_SOURCES)
    for name in ("Calibrated", "First stand-ins"):
        available, deployed = (study.tables[f"reserve-{kind}"][f"{name}, game"] for kind in ("available", "deployed"))
        assert (available[sources].sum(axis=1) >= available["Planned import"] - 1e-5).all()
        stopped = [0, 0, 6.5]  # the electrolyser's minimum, which only the replay may give up
        assert (deployed[sources] <= available[sources] + stopped + 1e-3).all(axis=None)
    unprepared = study.tables["reserve-available"]["First stand-ins, no reserve"]
    assert (unprepared[sources].sum(axis=1) < unprepared["Planned import"] - 1).any()


def test_the_calibrated_dc_game_earns_the_reference_profit():
    """The reference is a local optimum, so a little more is no fault."""
    loop = stackgrid.run("dc-microgrid-calibrated", verify=False)
    assert 145.29 <= loop.summary["leader_profit"] <= 146


def test_an_unknown_study_is_named_with_the_nearest(cli):
    done = cli("reproduce", "remote-hybrid-a")
    assert done.status == 2
    assert "Did you mean 'remote-hybrid'?" in done.err
