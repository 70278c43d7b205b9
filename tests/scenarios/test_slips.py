"""Valid cases that are easily not what their author meant."""

import warnings

import pytest

import stackgrid

STORE = {"type": "battery", "max_energy": 10, "initial_energy": 5, "max_charge": 3}
VAN = {"type": "ev", "arrival": 19, "departure": 7, "max_energy": 60, "initial_energy": 12, "max_charge": 2}
NEVER = "has no max_discharge, so it never discharges. Give it one, or write max_discharge = 0."
KEY = "followers.shop.devices.battery.max_discharge"


def warnings_of(call, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", stackgrid.StackgridWarning)
        return call(*arguments, **keywords), [str(w.message) for w in caught if "max_discharge" in str(w.message)]


def test_a_battery_without_max_discharge_warns_once_and_gives_the_result_of_a_written_zero(write):
    left_out, told = warnings_of(stackgrid.run, "shop.toml", set={KEY: None}, method="exact")
    written, quiet = warnings_of(stackgrid.run, "shop.toml", set={KEY: 0}, method="exact")
    assert told == [f"shop.battery {NEVER}"]
    assert not quiet
    assert left_out.dispatch.equals(written.dispatch)
    assert left_out.summary["warnings"] == stackgrid.open_run(folder := left_out.save()).summary["warnings"] == told
    assert not warnings_of(stackgrid.load_case, folder)[1]  # a stored case has every key written out


def test_many_such_batteries_share_a_warning(write):
    tables = {"leader": {"devices": {"store": STORE}}, "populations": {"p": {"size": 300, "devices": {"b": STORE}}}}
    _, (told,) = warnings_of(stackgrid.load_case, {"extends": "shop"} | tables)
    assert told.startswith("utility.store has no") and told.endswith("p1.b, p2.b, p3.b and 297 more.")


def test_an_inherited_limit_a_battery_that_is_off_and_a_car_draw_no_warning(write):
    devices = {"battery": {"max_charge": 1}, "spare": STORE | {"enabled": False}, "van": VAN}
    assert not warnings_of(stackgrid.load_case, {"extends": "shop", "followers": {"shop": {"devices": devices}}})[1]


ENDS = "ends at 22:00, before the car leaves at 07:00."
STARTS = "starts at 02:00, after the car arrives at 19:00"


@pytest.mark.parametrize(
    ("start", "steps", "deadline", "remedy"),
    [
        ("16:00", 6, "22:00", f"use a longer horizon: the horizon {ENDS}"),
        ("02:00", 8, "07:00", f"use a longer horizon: the horizon {STARTS}."),
        ("02:00", 20, "07:00", f"use a longer horizon: the horizon {STARTS}, and {ENDS}"),
        ("00:00", 24, "07:00", "lengthen the stay."),
        ("19:00", 12, "07:00", "lengthen the stay."),
        ("16:00", 30, "07:00", "lengthen the stay."),
    ],
)
def test_a_car_that_the_horizon_leaves_too_little_time(start, steps, deadline, remedy):
    devices = {"market": {"type": "grid", "price": 0.2}, "van": VAN | {"final_energy": 48}}
    case = {"horizon": {"start": f"2026-05-12T{start}:00", "steps": steps}, "leader": {"devices": devices}}
    with pytest.raises(stackgrid.InfeasibleError) as refused:
        stackgrid.check(case)
    assert f"needs 36 kWh by {deadline} " in str(refused.value) and str(refused.value).endswith(remedy)
