"""Oversized input is refused before the work. These tests forbid that work, and so need no clock."""

import itertools
import tomllib

import pytest

import stackgrid
from stackgrid.scenarios import validation
from stackgrid.scenarios.casefile import load_toml

LOAD = {"type": "load", "power": 1}
ERROR = LOAD | {"error": {"distribution": "normal", "sigma": 0.01}}
DEEP = ["a" + ".a" * 2000, "a" + ' . "b.c"' * 2000, "'a'" + ".'#'" * 2000]


@pytest.fixture
def tomllib_gets_no_long_text(monkeypatch):
    def loads(text, real=tomllib.loads):
        assert len(text) < 3000
        return real(text)

    monkeypatch.setattr(tomllib, "loads", loads)


@pytest.mark.parametrize("key", DEEP, ids=["bare", "quoted", "literal"])
@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "[[{}]]", "x = {{ {} = 1 }}", 'x = """\n"\n""" # "\n{} = 1'])
def test_a_long_dotted_key_is_refused_unparsed(write, refusal, tomllib_gets_no_long_text, key, form):
    assert "more than 32 tables deep" in refusal(write("deep.toml", "format = 1\n" + form.format(key)))


@pytest.mark.parametrize("flag", ["--set", "--vary"])
@pytest.mark.parametrize("setting", [f"{DEEP[0]}=1", f"leader={{{DEEP[0]}=1}}"], ids=["key", "value"])
def test_so_is_one_on_the_command_line(write, cli, tomllib_gets_no_long_text, flag, setting):
    ran = cli("sweep", "shop.toml", "--vary", "seed=1", flag, setting)
    assert ran.status == 2 and "more than 32 tables deep" in " ".join(ran.err.split())


def test_so_is_one_in_a_run_folder(write, tomllib_gets_no_long_text):
    folder = stackgrid.run("shop.toml", method="fixed", verify=False).save()
    (folder / "case.toml").write_text(f"{DEEP[0]} = 1")
    with pytest.raises(stackgrid.InputError, match="tables deep"):
        stackgrid.open_run(folder)


@pytest.mark.parametrize("form", ["# {}", 'x = "{}"', "x = '{}'", 'x = """\n{}"""', "x = '''\n{}'''", 'x = "\\"{}"'])
def test_dots_in_text_and_comments_are_no_key(form):
    text = form.format(DEEP[0]) + f"\ny = [{'0.5,' * 99}]"
    assert load_toml(text, "file") == tomllib.loads(text)


def test_an_endless_number_is_refused(write, refusal):
    assert "over 1,000 digits" in refusal(write("long.toml", "format = 0x" + "f" * 5000))


def many(device, count):
    return {f"d{number}": device for number in range(count)}


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        (many(LOAD, 2000), "199,996,004 devices"),
        (many(LOAD | {"power": {"uniform": [1, 2]}}, 50), "4,999,904 devices"),
        (many(ERROR, 6000), "The limit on their product"),
        (many(LOAD | {"enabled": {"choice": [True, False]}}, 2000), "599,988,000 keys"),
        (many(LOAD | {"power": {"uniform": [1, 2], "times": [1] * 5000}}, 1), "has 5000 values"),
        (many(LOAD | {"pwoer": 1}, 1), "Did you mean 'power'?"),
    ],
    ids=["devices", "drawn", "private scenarios", "switched off", "long list", "misspelt"],
)
def test_a_population_is_refused_before_its_members_are_made(refusal, monkeypatch, devices, message):
    monkeypatch.setattr(validation, "expand_populations", None)
    assert message in refusal({"extends": "shop", "populations": {"p": {"size": 99_998, "devices": devices}}})


def test_rows_of_a_file_count_as_members(write, refusal, monkeypatch):
    monkeypatch.setattr(validation, "expand_populations", None)
    population = {"file": write("rows.csv", "name,count\n" + "".join(f"m{n},1\n" for n in range(300)))}
    tables = {"horizon": {"steps": 35_136}, "populations": {"p": population | {"devices": many(LOAD, 1)}}}
    assert "304 devices" in refusal({"extends": "shop"} | tables)


def test_devices_that_few_members_have_do_not_count_for_all(write):
    rare = LOAD | {"enabled": {"choice": [True, False], "weights": [1, 999]}}
    year = {"horizon.steps": 35_136, "leader.devices.market.price": 0.1}
    case = stackgrid.load_case({"extends": "shop", "populations": {"p": {"size": 20, "devices": many(rare, 20)}}}, year)
    assert len(case.followers) == 22


def test_a_sweep_over_endless_values_is_refused(write):
    def endless():
        for value in itertools.count():
            assert value < 20_000
            yield value

    with pytest.raises(stackgrid.InputError, match="over 10,000 values"):
        stackgrid.sweep("shop.toml", {"seed": endless()})


@pytest.mark.parametrize(
    "draw",
    [
        {"uniform": [1, 10**400]},
        {"normal": [1, 1], "min": 10**400},
        {"choice": [1, 2], "weights": [1, 10**400]},
        {"uniform": [1, 2], "times": 10**400},
    ],
    ids=["uniform", "min", "weights", "times"],
)
def test_a_number_beyond_floating_point_in_a_draw_is_refused(refusal, draw):
    population = {"size": 2, "devices": many(LOAD | {"power": draw}, 1)}
    assert "populations.p.devices.d0.power" in refusal(overrides={"populations.p": population})


def test_a_time_zone_of_endless_parts_is_refused(refusal):
    assert "is not a time zone" in refusal(overrides={"horizon.timezone": "Europe/" * 5000 + "Oslo"})


def test_a_history_beyond_floating_point_is_refused(refusal):
    assert "must be a table of numbers" in refusal(overrides={"uncertainty.series": {"kw": {"history": [[10**400]]}}})


def test_a_search_with_too_many_candidates_is_refused(write):
    with pytest.raises(stackgrid.InputError, match="Lower population"):
        stackgrid.run("shop.toml", leader_strategy={"name": "differential-evolution", "population": 10**12})
