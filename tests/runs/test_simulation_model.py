"""`Simulation` as Mesa's users know a model."""

import gc
import weakref

import mesa
import pytest

import stackgrid
from stackgrid import InputError, Simulation
from tests.runs.days import game, with_devices

approx = pytest.approx
DEMAND = "followers.home.devices.demand.power"


def test_it_steps_through_the_days_that_simulate_plays():
    model = Simulation(game(), days=2)
    assert isinstance(model, mesa.Model)
    assert [agent.name for agent in model.agents] == ["leader", "home"]
    home, seen = model.followers["home"], []
    while model.running:
        model.step()
        seen.append((home.price, home.exchange))
    run = stackgrid.simulate(game(), days=2)
    assert seen == list(zip(run.prices["home"], run.exchange["home"], strict=True))
    assert model.steps == 8

    profit = model.datacollector.get_model_vars_dataframe()["leader_profit"]
    margins = 6 * (run.steps.price - run.steps.wholesale_price) * run.steps.exchange
    assert profit.tolist() == approx(margins.cumsum().tolist())
    assert profit.iloc[-1] == approx(run.summary["leader_profit"]) == model.result().summary["leader_profit"]
    rows = model.datacollector.get_agent_vars_dataframe().xs(home.unique_id, level="AgentID")
    assert list(zip(rows.price, rows.exchange, strict=True)) == seen


def test_batch_run_gives_each_step_its_own_figures():
    cases = [game(), game(price=[0.3] * 4)]
    rows = mesa.batch_run(Simulation, {"case": cases, "method": "exact"}, max_steps=24, display_progress=False)
    last = [row for row in rows if row["name"] == "home"]
    for case, row in zip(cases, last, strict=True):
        alone = stackgrid.run(case, method="exact").summary
        assert row["leader_profit"] == approx(alone["leader_profit"])
        assert (row["Step"], row["exchange"]) == (3, approx(alone["followers"]["home"]["exchange"][3]))


def finished(model):
    while model.running:
        model.step()
    return model.result()


def test_a_measured_value_replaces_the_next_steps_forecast_even_at_the_start_of_a_day():
    keys = {"leader.tariff.fixed": 0.3}
    model = Simulation(game(), 2, keys, method="fixed", look_ahead=6)
    for _ in range(4):
        model.step()
    model.observe(DEMAND, 5)
    model.step()
    assert model.followers["home"].exchange == approx(5)
    run = finished(model)
    assert run.exchange["home"].tolist() == approx([2, 3, 4, 3, 5, 3, 4, 3])
    first, second = (day["leader_profit"] for day in run.summary["days"])
    assert second - first == approx(6 * 3 * (0.3 - 0.1))
    with pytest.raises(InputError, match="ended with day 2"):
        model.observe(DEMAND, 5)


def test_island_is_the_outage_of_simulate():
    store = {"type": "battery", "max_energy": 30, "initial_energy": 30, "final_energy": 30}
    case = with_devices(game(), leader={"store": store | {"max_charge": 3, "max_discharge": 2}})
    model = Simulation(case, days=2, method="fixed")
    for _ in range(3):
        model.step()
    model.island(hours=9)
    ours, planned = finished(model).summary, stackgrid.simulate(case, days=2, method="fixed", outages="18/9").summary
    assert ours["outage_hours"] == 9
    assert ours["unserved_energy"] == approx(planned["unserved_energy"]) == approx(model.unserved_energy)
    assert ours["unserved_energy"] > 0
    assert ours["leader_profit"] == approx(planned["leader_profit"])


def test_a_finished_day_is_let_go():
    model = Simulation(game(), days=3, collect=False)
    model.step()
    first = weakref.ref(model.case)
    for _ in range(8):
        model.step()
    gc.collect()
    assert first() is None
    assert not model.datacollector.model_vars["leader_profit"]


def test_a_strategy_is_given_yesterdays_prices():
    seen = []

    class Repeating(stackgrid.LeaderStrategy):
        def play(self, market):
            seen.append(market.tariff.yesterday)
            market.post([0.2, 0.3, 0.25, 0.1, 0.4])

    stackgrid.simulate(game(), days=2, leader_strategy=Repeating, look_ahead=6)
    assert seen[0] is None
    assert seen[1].tolist() == [[0.2, 0.3, 0.25, 0.1, 0.2]]
