"""The stepping model on days small enough to work out by hand."""

import numpy as np
import pytest
from pytest import approx

from stackgrid.errors import InputError
from stackgrid.simulation.stepping import SteppingModel
from tests.simulation.systems import GRID, battery, chain, generator, load, solved, tables

HOME = {"home": {"devices": {"demand": load(10)}}}
TARIFF = {"min": 0.3, "max": 0.3}
DEMAND = "followers.home.devices.demand.power"


def begun(devices, followers=HOME, network=None, steps=4, tariff=TARIFF, **keys):
    result = solved(tables(devices, followers, network, steps, tariff=tariff, **keys), "fixed")
    model = SteppingModel(result.case)
    model.begin(result.case, result.outcome)
    return model, result


def take(model, steps, figure=lambda model: model.profit_today):
    return [model.step() or figure(model) for _ in range(steps)]


def test_a_day_without_deviation_is_its_plan():
    model, result = begun({}, tariff=TARIFF | {"fee": {"min": 5, "max": 5}})
    model.observe(DEMAND, 10)
    assert [(agent.name, agent.price) for agent in model.agents] == [("op", None), ("home", None)]
    assert take(model, 4) == approx([2, 4, 6, 13])
    assert (model.followers["home"].price, model.followers["home"].exchange) == (0.3, 10)
    assert model.powers == {"op.grid": 10, "home.demand": -10}
    assert model.settlement.outcome is result.outcome


def test_a_measured_value_re_dispatches_the_rest_of_the_day_and_leaves_the_past():
    model, _ = begun({"grid": GRID | {"max_import": 12}, "store": battery(5)})
    take(model, 1)
    model.observe(DEMAND, 15)
    assert take(model, 1, lambda model: model.stored_energy) == [approx({"op.store": 2})]
    model.observe(DEMAND, 11)
    take(model, 2)
    settled = model.settlement
    assert settled.outcome.dispatch["store"]["injection"] == approx([0, 3, -1, -2])
    assert settled.outcome.followers["home"].exchange == approx([10, 15, 11, 10])
    assert model.profit_today == approx(46 * 0.2 - 6 * 0.01)


def test_what_a_measured_day_cannot_supply_is_not_billed_and_stays_so():
    model, _ = begun({"grid": GRID | {"max_import": 12}})
    model.observe(DEMAND, 15)
    take(model, 1)
    model.observe(DEMAND, 8)
    assert take(model, 3, lambda model: model.unserved_today) == approx([3, 3, 3])
    assert model.settlement.outcome.followers["home"].bill == approx(0.3 * (12 + 8 + 20))


def test_an_outage_is_billed_as_delivered():
    carbon = {"price": 0.1, "tiers": 2, "tier_size": 4, "tier_increment": 0.1}
    model, _ = begun({"diesel": generator(6, emission=1)}, carbon=carbon)
    take(model, 1)
    model.island(1.5)
    assert take(model, 3, lambda model: model.followers["home"].exchange) == approx([6, 8, 10])
    assert model.unserved_today == approx(6)
    assert model.profit_today == approx(0.3 * 34 - 0.1 * 25 - 0.5 * 9 - (0.1 * 4 + 0.2 * 5))


def test_energy_balances_through_an_outage_across_midnight():
    store = battery(25, final_energy=None, cost=0)
    devices = {"store": store, "grid": GRID | {"price": [-0.4, -0.3, -0.2, -0.1]}}
    model, _ = begun(devices, network=chain(), followers={"home": HOME["home"] | {"bus": "3"}})
    take(model, 3)
    model.island(3)
    take(model, 1)
    first, state = model.settlement, model.state
    left = state["op"]["store"]["energy"]
    assert left == approx(15 - first.losses[3]) and first.losses[3] > 0.01
    assert first.outcome.dispatch["store"]["discharge"][3] == approx(10 + first.losses[3])

    devices["store"] |= {"initial_energy": left}
    _, tomorrow = begun(devices, network=chain(), followers={"home": HOME["home"] | {"bus": "3"}})
    model.begin(tomorrow.case, tomorrow.outcome, state)
    assert take(model, 4, lambda model: model.islanded) == [True, False, False, False]
    second = model.settlement
    assert second.unserved.sum() == approx(20 - left + second.losses.sum())
    for day, start in ((first, 25), (second, left)):
        dispatch, exchange = day.outcome.dispatch, day.outcome.followers["home"].exchange
        assert dispatch["grid"]["injection"] + dispatch["store"]["injection"] == approx(exchange + day.losses)
        assert exchange + day.unserved == approx([10] * 4)
        assert dispatch["store"]["energy"] == approx(start - np.cumsum(dispatch["store"]["injection"]), abs=1e-7)


def test_a_value_measured_in_an_outage_is_met_from_the_state_reached():
    model, _ = begun({"store": battery(25)})
    model.island(np.inf)
    take(model, 1)
    model.observe(DEMAND, 18)
    take(model, 1)
    assert (model.unserved_today, model.stored_energy["op.store"]) == approx((3, 0))
    model.reconnect()
    assert take(model, 2, lambda model: model.stored_energy["op.store"]) == approx([20, 25])


def test_voltages_come_from_the_true_flow():
    model, _ = begun({}, {"home": HOME["home"] | {"bus": "2"}}, chain(resistance=0.1))
    take(model, 1)
    far = (1 + np.sqrt(1 - 4 * 0.1 * 10e3 / 400**2)) / 2
    assert model.voltages == approx({"1": 1, "2": far, "3": far})
    model.island(1)
    assert take(model, 1, lambda model: model.voltages) == [{}]


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("followers.home.devices.demand.powr", 1, "Did you mean.*demand.power"),
        ("leader.tariff.max", 1, "not a profile of a device"),
        (DEMAND, float("nan"), "finite number"),
        (DEMAND, -1, "-1 cannot be measured at 00:00. followers.home.devices.demand.power"),
    ],
)
def test_a_bad_measurement_is_refused(key, value, words):
    with pytest.raises(InputError, match=words):
        begun({})[0].observe(key, value)
