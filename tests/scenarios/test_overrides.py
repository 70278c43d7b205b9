from datetime import date

import pytest

from stackgrid import InputError, load_case, run
from stackgrid.scenarios.casefile import parse_overrides


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("40", 40),
        (" .5 ", 0.5),
        ("1e3", 1000.0),
        ("False", False),
        ("[1, 2]", [1, 2]),
        ("{ type = 'load' }", {"type": "load"}),
        ("2026-03-29", date(2026, 3, 29)),
        ("Europe/Berlin", "Europe/Berlin"),
        (r"C:\new\table.csv", r"C:\new\table.csv"),
        ("a=b", "a=b"),
        ("none", None),
        ('"none"', "none"),
    ],
)
def test_a_value_is_toml_or_else_text(text, value):
    assert parse_overrides([f"key={text}"]) == {"key": value}


@pytest.mark.parametrize("setting", ["leader.tariff.max", "=3", "leader.tariff.max=", "x={type=load}", "x=[1, 2"])
def test_a_malformed_setting_shows_the_form(setting):
    with pytest.raises(InputError, match="as in --set"):
        parse_overrides([setting])


def test_a_loaded_case_can_be_overridden_and_stays_as_it_was(write):
    case = load_case("shop.toml")
    assert load_case(case, {"followers.shop.count": 5}).followers["shop"].count == 5
    assert load_case(case, {"followers.home.count": 2}).followers["shop"].count == 1


def test_a_star_stands_for_every_name_that_fits(write):
    case = load_case("shop.toml", {"followers.*.count": 2, "followers.*.devices.battery.max_charge": 1})
    assert [follower.count for follower in case.followers.values()] == [2, 2]
    assert case.followers["shop"].devices["battery"].max_charge[0] == 1
    assert list(case.followers["home"].devices) == ["demand"]


def test_a_star_for_followers_reaches_populations(write):
    flats = {"size": 2, "devices": {"demand": {"type": "load", "power": 1}}}
    case = load_case({"extends": "shop", "populations": {"flat": flats}}, {"followers.*.strategy": "inflexible"})
    assert [follower.strategy.label for follower in case.followers.values()] == ["inflexible"] * 4


def test_none_removes_a_key(write):
    case = load_case("shop.toml", {"leader.tariff": None, "followers.home": None, "followers.shop.max_export": None})
    assert (case.leader.tariff, list(case.followers), case.followers["shop"].max_export) == (None, ["shop"], 0)


def test_a_table_or_several_keys_add_a_device(write):
    sun = "followers.home.devices.sun"
    whole = load_case("shop.toml", {sun: {"type": "renewable", "power": 2}})
    assert whole.tables() == load_case("shop.toml", {f"{sun}.type": "renewable", f"{sun}.power": 2}).tables()
    assert list(whole.followers["home"].devices) == ["demand", "sun"]


@pytest.mark.parametrize("key", ['"St. Anne\'s"', "Café 1"])
def test_names_may_hold_anything(write, key):
    tables = {"extends": "shop", "followers": {key.strip('"'): {"devices": {}}}}
    assert load_case(tables, {f"followers.{key}.count": 4}).followers[key.strip('"')].count == 4


def test_start_drops_the_files_steps_but_not_those_that_are_set(write):
    day = {"leader.devices.market.price": 1, "horizon.start": "2026-01-05"}
    assert load_case("shop.toml", day).horizon.steps == 24
    assert load_case("shop.toml", {"horizon.steps": 2} | day).horizon.steps == 2


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"followers.shap.count": 2}, "followers has no 'shap'. Did you mean 'shop'?"),
        ({"followers.shap": None}, "followers has no 'shap'"),
        ({"leader.tarif": None}, "'tarif' is not a known key. Did you mean 'tariff'?"),
        ({"leader.tariff.maximum": 1}, "'maximum' is not a known key"),
        ({"followers.*.devices.car.arrival": 2}, "matches nothing"),
        ({"network.lines.*.max_current": 2}, "matches nothing"),
        ({"leader.tariff.max.scale": 2}, "leader.tariff.max is not a table"),
        ({"leader..name": "x"}, "is not a dotted key"),
        ({"extends": "other"}, "extends cannot be overridden"),
        (["leader.name=x"], "must be a dict"),
    ],
)
def test_an_override_that_would_do_nothing_is_refused(refusal, overrides, message):
    assert message in refusal(overrides=overrides)


def test_a_count_is_as_many_followers(write):
    shop = load_case("shop.toml").tables()["followers"]["shop"]
    counted = run("shop.toml", method="exact", set={"followers.shop.count": 2}).summary
    written = run("shop.toml", method="exact", set={"followers.twin": shop}).summary
    assert counted["leader_profit"] == pytest.approx(written["leader_profit"])
    assert counted["followers"]["shop"]["cost"] == pytest.approx(written["followers"]["twin"]["cost"])
