"""Small cases solved on paper."""

import pytest

import stackgrid

approx = pytest.approx
GRID = {"type": "grid", "price": 5}
UNIT = {"type": "generator", "max_power": 10, "cost": 2, "up_reserve_cost": 1, "down_reserve_cost": 0}


def hour(reserve, step_hours=1, followers=None, **devices):
    leader = {"operating_reserve": reserve, "devices": {"grid": GRID, **devices}}
    horizon = {"steps": round(1 / step_hours), "step_hours": step_hours}
    return {"horizon": horizon, "leader": leader, "followers": followers or {}}


def load(power, **keys):
    return {"type": "load", "power": power, **keys}


def cost(case, **arguments):
    return stackgrid.run(case, **arguments).summary["total_cost"]


@pytest.mark.parametrize("step_hours", [1, 0.25])
def test_the_requirement_is_the_worst_error_plus_the_fixed_part(step_hours):
    sun = {"type": "renewable", "power": 6, "curtailable": False, "max_error": 0.2}
    case = hour({"up": 0.5, "down": 0.25}, step_hours, unit=UNIT, sun=sun, demand=load(19.8, max_error=0.1))
    result = stackgrid.run(case)
    up = 6 - 6 / 1.2 + 19.8 / 0.9 - 19.8 + 0.5
    assert result.outcome.dispatch["unit"]["up_reserve"] == approx(up)
    assert result.outcome.dispatch["unit"]["down_reserve"] == approx(6 / 0.8 - 6 + 19.8 - 19.8 / 1.1 + 0.25)
    assert result.summary["total_cost"] == approx(2 * (10 - up) + up + 5 * (3.8 + up))
    assert cost(case, set={"leader.operating_reserve": False}) == approx(2 * 10 + 5 * 3.8)


STORE = {"type": "battery", "min_energy": 2, "max_energy": 9, "initial_energy": 6, "final_energy": 6}
STORE |= {"max_charge": 20, "max_discharge": 20}
LOSSY = STORE | {"charge_efficiency": 0.75, "discharge_efficiency": 0.8}
CAR = STORE | {"type": "ev", "arrival": 0, "departure": 1}


@pytest.mark.parametrize("step_hours", [1, 0.5])
@pytest.mark.parametrize(
    ("device", "way", "most"),
    [
        (UNIT | {"min_power": 3}, "up", 7),
        (UNIT | {"min_power": 3, "commitment": True}, "down", 7),
        (UNIT | {"ramp": 4}, "up", 4),
        (UNIT | {"ramp": 4}, "down", 4),
        (STORE, "up", 4),
        (STORE | {"max_discharge": 1, "max_charge": 0}, "up", 1),
        (LOSSY, "up", 4 * 0.8),
        (LOSSY, "down", 3 / 0.75),
        (STORE | {"max_charge": 2, "max_discharge": 0}, "down", 2),
        (CAR, "up", 4),
        (CAR | {"arrival": 5, "departure": 6}, "up", 0),
        (load(8, curtail_cost=9, curtail_share=0.25), "up", 2),
        (load(8, curtail_cost=9, curtail_share=0.25), "down", 2),
        ({"type": "load_reduction", "max_power": 3, "cost": 1}, "up", 3),
    ],
)
def test_each_device_holds_no_more_than_it_can_deliver(device, way, most, step_hours):
    device = device | {f"{way}_reserve_cost": 0}
    cases = (hour({way: need}, step_hours, source=device, demand=load(50)) for need in (most, most + 0.01))
    assert [stackgrid.run(case).summary["status"] for case in cases] == ["optimal", "infeasible"]


def test_a_device_without_a_reserve_cost_holds_none():
    assert cost(hour({"up": 1}, unit={"type": "generator", "max_power": 10, "cost": 2})) is None


@pytest.mark.parametrize(("max_export", "most"), [(0, 2 * 3), (4, 2 * 7), (20, 2 * 10)])
def test_a_followers_members_deliver_their_reserve_through_their_meters(max_export, most):
    shops = {"shop": {"count": 2, "max_export": max_export, "devices": {"unit": UNIT, "demand": load(3)}}}
    assert cost(hour({"up": most}, followers=shops)) == approx(6 * 5 + most)
    assert cost(hour({"up": most + 0.01}, followers=shops)) is None


def test_a_follower_holds_only_what_it_can_in_all_of_its_scenarios():
    error = {"distribution": "normal", "sigma": 0.1, "intervals": 3}
    shops = {"shop": {"devices": {"demand": load(10, curtail_cost=9, up_reserve_cost=0, error=error)}}}
    assert cost(hour({"up": 9}, followers=shops)) == approx(50)
    assert cost(hour({"up": 9.01}, followers=shops)) is None


def absorbing(*names):
    cuts = {"type": "load_reduction", "up_reserve_cost": 0, "down_reserve_cost": 0}
    sellers = {"near": cuts | {"max_power": 10, "cost": 6}, "far": cuts | {"max_power": 50, "cost": 7}}
    return hour({"absorbers": list(names)}, demand=load(99, max_error=0.1), **sellers)


def test_absorbers_share_the_error_and_the_cheaper_takes_all_that_it_can():
    # Demand lies between 90 and 110, so a share of a half needs an offer of 10, and a planned cut of 4.5.
    result = stackgrid.run(absorbing("near", "far"))
    assert result.outcome.dispatch["near"]["up_reserve"] == approx(5.5)
    assert result.summary["total_cost"] == approx(90 * 5 + 4.5 * 6 + 4.5 * 7)
    assert cost(absorbing("near")) is None


def test_an_absorber_must_exist_and_hold_reserve():
    with pytest.raises(stackgrid.InputError, match=r"absorbers: 'naer' is neither.*Did you mean 'near'"):
        cost(absorbing("naer"))
    with pytest.raises(stackgrid.InputError, match="absorbers: demand holds no up reserve"):
        cost(absorbing("demand"))


def game(reserve):
    """A home buys 9 at any price up to 8, and its error needs 1 of up reserve."""
    home = {"devices": {"demand": load(9, curtail_cost=8, max_error=0.1, up_reserve_cost=0, down_reserve_cost=0)}}
    case = hour(reserve, followers={"home": home}, unit=UNIT | {"max_power": 9})
    case["leader"]["tariff"] = {"min": 0, "max": 20, "fixed": 8}
    return case


@pytest.mark.parametrize("method", ["iterative", "exact", "fixed"])
def test_a_leader_that_sets_prices_holds_the_reserve_for_its_followers_errors(method):
    result = stackgrid.run(game(True), method=method)
    assert result.summary["leader_profit"] == approx(9 * 8 - 8 * 2 - 1 * 5 - 1 * 1)
    assert result.outcome.dispatch["unit"]["up_reserve"] == approx(1)
    assert result.verification.verdict == "optimal"


def test_followers_hold_reserve_only_under_central_planning():
    assert cost(game(True), method="central") == approx(9 * 2)
    with pytest.raises(stackgrid.InputError, match="home only answers prices"):
        cost(game({"absorbers": ["home"]}))
