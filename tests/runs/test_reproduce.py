import pytest

import stackgrid
from stackgrid.runs import published
from stackgrid.runs.published import Finding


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
    assert finding.why == "Against its baseline it rises in the paper and falls here. The cause."


def test_disco_microgrids_gives_the_published_price_in_23_of_24_hours():
    published = [90, 40, 37, 37, 37, 35, 35, 41, 49, 76, 80, 85, 87, 80, 70, 65, 65, 80, 80, 85, 49, 37, 37, 37]
    prices = stackgrid.run("disco-microgrids", verify=False).prices["MG1"]
    assert prices.tolist() == pytest.approx([*published[:10], 85, *published[11:]], abs=1e-4)


def test_the_disco_study_matches_but_for_one_price_the_wholesale_energy_and_the_games_total():
    table = stackgrid.reproduce("disco-microgrids").table.loc["disco-microgrids"]
    assert table.verdict[table.verdict != "matches"].to_dict() == {
        "Price in hour 11": "differs",
        "Bought wholesale, central": "differs",
        "Bought wholesale, game": "agrees in direction",
        "Total cost, game": "agrees in direction",
    }
    assert table.ours["Total cost, central"] == pytest.approx(11264.7265, abs=1e-3)


def test_the_prosumer_costs_fall_from_case_to_case_as_published():
    table = stackgrid.reproduce("prosumer-reserves").table.loc["prosumer-reserves"]
    assert table.verdict[["Cost, case 2", "Cost, case 3"]].tolist() == ["agrees in direction"] * 2
    assert table.ours[["Diesel output, case 1", "Peak of diesel 2, case 3"]].tolist() == pytest.approx(
        [3910.34, 0], abs=0.01
    )


def test_json_gives_each_line_and_the_runs_behind_them(cli):
    done = cli("reproduce", "remote-hybrid", "--json")
    assert done.status == 0
    assert "remote-hybrid: case G" in done.err
    (study,) = done.json["studies"]
    lines = {line["figure"]: line for line in study["lines"]}
    assert [line["verdict"][0] for line in study["lines"][:7]] == list("daadaaa")
    assert lines["Cost of G, F with vehicle-to-grid"]["baseline"]["ours"] == pytest.approx(2382.3791)
    assert "falls in the paper and stays level here" in lines["Cost of D, a 500 kW converter"]["why"]
    assert lines["Smallest feasible converter"]["ours"] == pytest.approx(217.64, abs=0.05)
    assert {run["status"] for run in study["runs"]} == {"optimal"}


def test_the_terminal_shows_a_table_its_notes_and_the_rule(cli):
    words = " ".join(cli("reproduce", "dso-hydrogen").out.split())
    assert "Most frequent price for MG2 (USD/MWh) matches 45.00 45.00" in words
    assert "Operator's profit, game (USD) agrees in direction [1] 4,112.00 (+13.3%)" in words
    assert "[1] The paper only plots its series" in words
    assert "Matches: 4. Agrees in direction: 3. Differs: 5. A figure matches if" in words


def test_every_dc_variant_is_computed(monkeypatch):
    """At wholesale prices, because the seven games take minutes."""
    at_wholesale = {label: ("fixed", *rest) for label, (_, *rest) in published.DC_VARIANTS.items()}
    monkeypatch.setattr(published, "DC_VARIANTS", at_wholesale)
    ours = stackgrid.reproduce("dc-microgrid").table.loc["dc-microgrid"].ours
    assert ours[["Profit, game", "Profit, no reserve"]].tolist() == pytest.approx([62.08, 71.0156], abs=1e-3)
    assert ours["All consumers' cost, game"] == pytest.approx(199.0123, abs=1e-3)
    assert ours["Profit, no hydrogen"] < ours["Profit, no reserve"]
    assert ours["Profit, no battery"] < ours["Profit, game"]
    assert ours["Homes' cost, no demand response"] > ours["Homes' cost, game"]
    assert ours["Shed at 05:00, with reserve"] < 0.5


def test_an_unknown_study_is_named_with_the_nearest(cli):
    done = cli("reproduce", "remote-hybrid-a")
    assert done.status == 2
    assert "Did you mean 'remote-hybrid'?" in done.err
