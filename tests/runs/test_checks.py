"""What is refused before anything is solved, and what `check` finds."""

import pytest

import stackgrid
from stackgrid import InfeasibleError, InputError, StackgridWarning
from stackgrid.market.transports.broker import Link
from stackgrid.parallel import Pool
from stackgrid.runs import methods
from tests.report.village import village
from tests.runs.days import game

UNIT = {"type": "generator", "max_power": 3, "min_power": 1, "cost": 0.2, "commitment": True}
SERIES = {"load": {"keys": {"followers.home.devices.demand.power": 1}, "history": [[2] * 4, [2, 2, 9, 2], [3] * 4]}}
BROKER = "127.0.0.1:1"


@pytest.fixture
def nothing_starts(monkeypatch, tmp_path):
    for owner, name in ((methods, "_apply_method"), (Link, "__init__"), (Pool, "__init__")):
        monkeypatch.setattr(owner, name, lambda *_, name=name, **__: pytest.fail(f"{name} was called"))
    monkeypatch.chdir(tmp_path)
    yield
    assert not list(tmp_path.iterdir())


STUDIES = {
    "run": lambda case, **flags: stackgrid.run(case, out="out", workers=2, **flags),
    "compare": lambda case, method, set: stackgrid.compare(case, methods=[method], set=set, out="out"),
    "sweep": lambda case, **flags: stackgrid.sweep(case, {"seed": [0, 1]}, out="out", workers=2, **flags),
    "simulate": lambda case, **flags: stackgrid.simulate(case, out="out", workers=2, **flags),
    "Simulation": stackgrid.Simulation,
    "island": lambda case, **flags: stackgrid.island(case, out="out", **flags),
    "stress": lambda case, **flags: stackgrid.stress(case, out="out", workers=2, **flags),
    "federate": lambda case, **flags: stackgrid.federate(case, broker="absent", core_type="inproc", **flags),
    "check": stackgrid.check,
}


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        ("exact", {"followers.home.devices.unit": UNIT}, r"home\.unit has on/off.*commitment = false"),
        ("exact", {"followers.home.strategy": "margin"}, "home answers by a rule of its own"),
        ("direct", {"leader.tariff.sell": {"min": 0, "max": 0.1}}, "direct cannot bill sell"),
        ("direct", {"leader.tariff.demand_charge": {"max": 1}}, "direct cannot bill demand_charge"),
        ("direct", {"followers.home.max_cost": 30}, r"direct cannot heed followers\.home\.max_cost"),
    ],
)
def test_every_study_refuses_at_once_what_its_method_cannot_take(nothing_starts, study, method, keys, message):
    if study == "federate":
        pytest.importorskip("helics")
    with pytest.raises(InputError, match=message):
        STUDIES[study](game(), method=method, set=keys)


def test_a_sweep_is_refused_for_its_last_point_and_direct_for_risk(nothing_starts):
    with pytest.raises(InputError, match=r"At followers\.home\.max_cost = 30: The method direct"):
        stackgrid.sweep(game(), {"followers.home.max_cost": [None, 30]}, method="direct", out="out")
    keys = {"uncertainty": {"plan": "stochastic", "series": SERIES}, "leader.risk": {"level": 0.5, "weight": 1}}
    with pytest.raises(InputError, match=r"cannot heed leader\.risk"):
        stackgrid.run(game(), method="direct", set=keys)


@pytest.mark.parametrize("study", [stackgrid.run, stackgrid.simulate, stackgrid.check])
@pytest.mark.parametrize(
    ("case", "keys", "message"),
    [
        (village, {"network.tighten_limits": True}, "tighten_limits plays the game several times"),
        (game, {"uncertainty": {"plan": "mean", "series": SERIES}}, "plans on days that it draws"),
        (game, {"uncertainty": {"plan": "scenarios", "series": SERIES}}, "plans on days that it draws"),
        (game, {"leader.tariff": None}, "bids, which never pass a broker"),
    ],
)
def test_a_broker_is_refused_before_it_is_called(nothing_starts, study, case, keys, message):
    with pytest.raises(InputError, match=message):
        study(case(), broker=BROKER, set=keys)


def test_a_broker_refuses_limits_with_a_look_ahead(nothing_starts):
    with pytest.raises(InputError, match="Leave out --broker or --look-ahead"):
        stackgrid.simulate(game(), broker=BROKER, look_ahead=6, set={"leader.min_profit": 1})


def test_the_command_check_takes_the_flags(cli):
    assert cli("check", "buy-and-sell", "--broker", BROKER).status == 0
    refused = cli("check", "buy-and-sell", "--method", "direct")
    assert (refused.status, "cannot bill sell" in refused.err) == (2, True)


def test_fixed_prices_that_miss_min_profit_say_by_how_much_and_the_other_rows_stand():
    keys = {"leader.tariff.fixed": 0.2, "leader.min_profit": 5}
    runs = stackgrid.compare(game(), methods=["fixed", "exact", "iterative", "central"], set=keys).runs
    assert [label for label, run in runs.items() if not run.outcome.feasible] == ["fixed"]
    assert "the profit is 1.5 USD, 3.5 short of min_profit (5)" in runs["fixed"].summary["reason"]


def test_check_tests_the_days_that_the_plan_names():
    def check(plan, most):
        keys = {"uncertainty": {"plan": plan, "series": SERIES}, "leader.devices.market.max_import": most}
        return stackgrid.check(game(), set=keys)["valid"]

    assert check("forecast", 3) and check("mean", 3) and check("stochastic", 6)
    with pytest.raises(InfeasibleError, match=r"In scenario 2 of 3: .*max_import"):
        check("stochastic", 3)
    with pytest.raises(InfeasibleError, match="max_import"):
        check("mean", 2.5)
    with pytest.warns(StackgridWarning, match="would leave out 1 of the scenarios"):
        assert check("scenarios", 3)
    with pytest.raises(InfeasibleError, match="No scenario keeps every limit"):
        check("scenarios", 1)
