from pathlib import Path

import pytest

from stackgrid import load_case
from stackgrid.errors import StackgridWarning
from stackgrid.scenarios.casefile import bundled_cases
from tests.scenarios.conftest import SHOP


def test_each_file_of_a_chain_is_merged_over_the_last(write):
    write("a/middle.toml", 'extends = "../shop.toml"\nleader.tariff.max = 0.5\nfollowers.shop.count = 2')
    case = load_case(write("top.toml", 'extends = "a/middle"\nfollowers.shop.count = 3'))
    assert (case.name, case.followers["shop"].count) == ("top", 3)
    assert (case.leader.tariff.min[0], case.leader.tariff.max[0]) == (0.1, 0.5)


def test_paths_are_relative_to_the_file_that_holds_them(write):
    write("base/load.csv", "kw\n1\n2\n3\n")
    write("base/b.toml", 'series = "load.csv"\n' + SHOP.replace("power = 4", 'power = "kw"'))
    case = load_case(write("top.toml", 'extends = "base/b.toml"\nfollowers.shop.devices.demand.power.scale = 2'))
    assert case.followers["shop"].devices["demand"].power.tolist() == [2, 4, 6]


def test_a_file_named_like_the_bundled_case_may_extend_it(write):
    case = load_case(write("dso-hydrogen.toml", 'extends = "dso-hydrogen"\nleader.tariff.max = 70'))
    assert (len(case.followers), case.leader.tariff.max[0]) == (4, 70)


def test_a_newer_bundled_case_yields_to_a_file_of_its_name(write):
    write("risk.toml", 'extends = "shop.toml"')
    write("dso-hydrogen.toml", 'extends = "shop.toml"')
    for source in ("risk", write("top.toml", 'extends = "risk"')):
        with pytest.warns(StackgridWarning, match="risk.toml is used, and not the bundled case"):
            assert load_case(source).horizon.steps == load_case("shop.toml").horizon.steps
    assert len(load_case("dso-hydrogen").followers) == 4
    assert load_case(write("time-of-use.toml", 'extends = "time-of-use"')).leader.tariff.periods


def test_a_dict_may_extend_and_is_left_as_it_was(write):
    tables = {"extends": "shop.toml", "followers": {"home": {"count": 9}}}
    assert load_case(tables, {"followers.home.count": 2}).followers["home"].count == 2
    assert tables == {"extends": "shop.toml", "followers": {"home": {"count": 9}}}


@pytest.mark.parametrize(("horizon", "steps"), [("start = 2026-03-29", 23), ("start = 2026-03-29, steps = 5", 5)])
def test_start_drops_inherited_steps(write, horizon, steps):
    text = f'extends = "shop"\nhorizon = {{ {horizon}, timezone = "Europe/Berlin" }}\nleader.devices.market.price = 1'
    assert load_case(write("day.toml", text)).horizon.steps == steps


def test_another_type_shares_no_keys(write):
    text = 'extends = "shop"\nfollowers.shop.devices.battery = { type = "renewable", power = 2 }'
    assert load_case(write("sun.toml", text)).followers["shop"].devices["battery"].power[0] == 2


def test_parameters_join_an_inherited_strategy(write):
    write("named.toml", 'extends = "shop"\nleader.strategy = "best-response"')
    strategy = load_case(write("top.toml", 'extends = "named"\nleader.strategy.max_rounds = 7')).leader.strategy
    assert (strategy.label, strategy.max_rounds) == ("best-response", 7)


@pytest.mark.parametrize("name", ["normal", "type", "where", "file", "horizon", "devices"])
def test_a_followers_name_has_no_meaning(write, name):
    write("base.toml", SHOP.replace("followers.home", f"followers.{name}"))
    case = load_case(write("top.toml", f'extends = "base"\nfollowers.{name}.count = 2'))
    assert {name: follower.count for name, follower in case.followers.items()} == {"shop": 1, name: 2}


def test_what_is_not_enabled_is_left_out_unread(write):
    text = 'extends = "shop"\nfollowers.home.enabled = false\n'
    case = load_case(write("less.toml", text + "followers.shop.devices.battery = { enabled = false, cost = nan }"))
    assert {name: list(follower.devices) for name, follower in case.followers.items()} == {"shop": ["demand"]}


def test_a_circle_is_shown(write, refusal):
    write("a.toml", 'extends = "b"')
    write("b.toml", 'extends = "./a.toml"')
    assert "b.toml: extends goes round in a circle: a.toml → b.toml → a.toml" in refusal("a.toml")


def test_a_long_chain_loads(write):
    for link in range(1100):
        write(f"{link}.toml", f'extends = "{link - 1 if link else "shop"}.toml"')
    assert list(load_case("1099.toml").followers) == ["shop", "home"]


@pytest.mark.parametrize(
    ("base", "message"),
    [
        ('"shap.toml"', "top.toml: extends: shap.toml is neither a case file nor a bundled case. Did you mean 'shop"),
        ('"dso-hydrogn"', "Did you mean 'dso-hydrogen'?"),
        ('["shop", "more"]', "top.toml: extends is ['shop', 'more'], but must be one case's name or path"),
    ],
)
def test_a_missing_base_is_named(write, refusal, base, message):
    assert message in refusal(write("top.toml", f"extends = {base}"))


BATTERY = "followers.shop.devices.battery"


@pytest.mark.parametrize(
    ("middle", "top", "overrides", "holder"),
    [
        (f"{BATTERY}.charge_efficiency = 95", f"{BATTERY}.cost = 1", {}, "middle.toml"),
        (f"{BATTERY}.cost = 1", f"{BATTERY}.cost = -1", {}, "top.toml"),
        (f"{BATTERY}.max_enrgy = 1", f"{BATTERY}.max_energy = 9", {}, "middle.toml"),
        (f"{BATTERY}.min_energy = 11", f"{BATTERY}.cost = 1", {}, "middle.toml"),
        ('followers.shop.devices.sun.type = "renewable"', f"{BATTERY}.cost = 1", {}, "middle.toml"),
        ("horizon.steps = 0", "", {"followers.shop.count": 2}, "middle.toml"),
        ('leader.name = "home"', "leader.tariff.max = 1", {}, "middle.toml"),
        ("format = 2", "", {}, "middle.toml"),
        ("= 2", "", {}, "middle.toml"),
        ("", "", {f"{BATTERY}.cost": -1}, "top.toml (overridden)"),
    ],
)
def test_a_fault_names_the_file_that_holds_its_key(write, refusal, middle, top, overrides, holder):
    write("middle.toml", f'extends = "shop"\n{middle}')
    message = refusal(write("top.toml", f'extends = "middle"\n{top}'), overrides)
    assert message.startswith((f"{holder}: ", f"{holder}, line 2 "))


@pytest.mark.parametrize("name", bundled_cases())
def test_a_bundled_case_survives_its_own_tables(name):
    tables = load_case(name).tables()
    assert load_case(tables).tables() == tables


def test_a_case_is_found_by_path_folder_or_stem(write):
    write("study/case.toml", SHOP)
    assert [load_case(source).name for source in (Path("shop.toml"), "shop", "study")] == ["shop", "shop", "case"]
