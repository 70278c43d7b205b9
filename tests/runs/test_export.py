"""Model files, read back into HiGHS and SCIP, which must find the exact solver's optimum."""

import re

import highspy
import pyomo.environ as pyo
import pytest

import stackgrid
from benchmarks.games import random_game
from stackgrid import export
from stackgrid.bilevel.model_file import write_single_level
from tests.agents.strategies.test_negotiate import one_step
from tests.bilevel.test_solve import market
from tests.market.test_exact import restated


def by_highs(file):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 1e-7)
    assert highs.readModel(str(file)) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    values = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    return highs.getObjectiveValue(), values, highs.getLp().row_names_


def by_scip(file):
    model = pytest.importorskip("pyscipopt").Model()
    model.hideOutput()
    model.readProblem(str(file))
    model.optimize()
    assert model.getStatus() == "optimal"
    return model.getObjVal()


def optimum(game, **more):
    return stackgrid.run(game, method="exact", threads=1, **more).outcome.objective


GAMES = {
    "peak": random_game("peak-shaving", 0, 2, 3),
    "total cost under a demand charge": random_game("network-tariff", 0, 2, 3),
    "risk over scenarios": random_game("risk", 0, 1, 3),
    "selling price": random_game("buy-and-sell", 0, 2, 4),
    "heat": random_game("heat", 0, 2, 4),
    "periods": random_game("time-of-use", 0, 1, 3),
    "ramps": random_game("microgrids", 0, 2, 4),
    "watts": restated(random_game("microgrids", 0, 2, 4), 1e6),
    "gigawatts": restated(random_game("microgrids", 0, 2, 4), 1e-3),
}


@pytest.mark.parametrize("game", GAMES.values(), ids=GAMES)
def test_the_optimum_is_the_leaders_objective(game, tmp_path):
    wanted = pytest.approx(optimum(game), rel=1e-5)
    for file in (tmp_path / "game.mps", tmp_path / "game.lp"):
        export(game, file)
        assert [by_highs(file)[0], by_scip(file)] == [wanted, wanted]


@pytest.mark.parametrize("file", ["game.mps", "game.lp"])
def test_a_convex_quadratic_objective_is_written(file, tmp_path):
    game = random_game("quadratic", 0, 2, 2)
    assert export(game, tmp_path / file)["quadratic"]
    assert by_scip(tmp_path / file) == pytest.approx(optimum(game), rel=1e-5)


def test_a_case_without_a_tariff_gives_its_least_total_cost(tmp_path):
    assert export("remote-hybrid-a", tmp_path / "a.lp")["objective"]["name"] == "total_cost"
    assert by_highs(tmp_path / "a.lp")[0] == pytest.approx(stackgrid.run("remote-hybrid-a").summary["total_cost"])


def test_prices_and_exchanges_keep_their_names_and_units(tmp_path):
    result = stackgrid.run(one_step(max=9), method="exact")
    export(one_step(max=9), tmp_path / "game.lp")
    _, values, rows = by_highs(tmp_path / "game.lp")
    site = result.outcome.followers["site"]
    assert [values["price(0,0)"], values["follower(site).exchange(0)"]] == pytest.approx([*site.prices, *site.exchange])
    sides = [name.removeprefix("binds.") for name in values if name.startswith("binds.follower(site).device(")]
    assert sides
    for side in sides:
        assert f"multiplier.{side}" in values
        assert {f"multiplier_bound.{side}", f"slack_bound.{side}"} <= set(rows)


@pytest.mark.parametrize("file", ["game.mps", "game.lp"])
def test_awkward_names_become_legal_and_stay_apart(file, tmp_path):
    game = random_game("microgrids", 0, 4, 2)
    names = ["Süd-1", "Sud_1", "x" * 150 + "a" + "x" * 150, "x" * 150 + "b" + "x" * 150]
    game["followers"] = dict(zip(names, game["followers"].values(), strict=True))
    written = export(game, tmp_path / file)
    found, values, rows = by_highs(tmp_path / file)
    assert (found, len(values)) == (pytest.approx(optimum(game), rel=1e-5), written["variables"])
    assert all(re.fullmatch(r"[a-z][\w.,()@]{0,254}", name, re.ASCII) for name in [*values, *rows])


def test_what_cannot_be_written_is_refused_by_name(tmp_path):
    game = random_game("quadratic", 0, 2, 2)
    for case, keys, words in [
        (game, {"leader.min_profit": 0}, "Quadratic costs stand in min_profit"),
        (random_game("microgrids", 0, 2, 2), {"followers.f2.devices.dg.commitment": True}, r"f2\.dg has on/off"),
        ("risk", {"uncertainty.plan": "scenarios", "leader.risk": None}, "a plan for each of its scenarios"),
    ]:
        with pytest.raises(stackgrid.InputError, match=words):
            export(case, tmp_path / "game.lp", set=keys)
    model = market((4, 5))
    model.buyer[0].budget = pyo.Constraint(expr=model.buyer[0].amount <= 6 - model.price)
    with pytest.raises(stackgrid.InputError, match=r"buyer\[0\].*needs SOS constraints"):
        write_single_level(model, model.buyer, tmp_path / "game.lp")
    assert not list(tmp_path.iterdir())


def test_the_command_says_what_it_wrote_and_keeps_an_existing_file(cli, tmp_path):
    done = cli("export", "peak-shaving", "models/peak.MPS")
    assert (done.status, "It minimises the peak, in kW." in done.out) == (0, True)
    (tmp_path / "mine.lp").write_text("mine")
    assert "exists, and is left as it is" in cli("export", "peak-shaving", "mine.lp").err
    assert "ends in .mps or .lp" in cli("export", "peak-shaving", "mine.txt").err
    assert (tmp_path / "mine.lp").read_text() == "mine"
    assert cli("export", "peak-shaving", "mine.lp", "--overwrite", "--json").json["objective"]["sense"] == "minimise"
