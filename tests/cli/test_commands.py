"""The command line as a whole."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import tomli_w

import stackgrid
from stackgrid.cli import main
from tests.report.village import village


def test_help_imports_neither_mesa_nor_pyomo():
    listed = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "stackgrid", "--help"], capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in listed.stderr.splitlines()}
    assert "compare" in listed.stdout and "typer" in imported
    assert not imported & {"mesa", "pyomo"}


@pytest.mark.parametrize("name", stackgrid.__all__)
def test_every_public_name_loads(name):
    assert getattr(stackgrid, name) is not None


def test_a_day_of_real_prices_is_verified(cli, shared):
    done = cli("run", shared("cases/disco-real-day.toml"), "--json")
    assert done.status == 0
    assert done.json["leader_profit"] == pytest.approx(1719.9682, rel=1e-4)
    assert (done.json["verification"]["verdict"], done.json["verification"]["proven"]) == ("optimal", True)


def test_prices_that_cannot_be_served_exit_3(cli):
    done = cli("run", "disco-microgrids", "--method", "fixed", "--no-verify", "--json")
    assert (done.status, done.json["status"]) == (3, "infeasible")
    assert "max_export" in done.err


def test_a_game_without_a_feasible_outcome_exits_3(cli, shared):
    done = cli("run", shared("cases/checks/prosumers-3.toml"))
    assert done.status == 3
    assert "At no allowed prices" in done.err and "max_export" in done.err and ":00" in done.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--method", "exakt"], "Did you mean 'exact'?"),
        (["--time-limit", "0"], "positive number of seconds"),
        (["--workers", "0"], "at least 1"),
        (["--seed", "-1"], "0 or more"),
    ],
)
def test_a_bad_flag_exits_2(cli, flags, words):
    done = cli("run", "dso-hydrogen", *flags)
    assert (done.status, done.out) == (2, "")
    assert words in done.err


@pytest.mark.parametrize(
    ("rule", "flags", "profit", "words"),
    [
        ("fixed = 0.5", [], 8, "0.5 in step 1 is outside the tariff's 0.1 to 0.3"),
        ("fixed = 0.5", ["--no-verify"], 8, "0.5 in step 1 is outside"),
        ("fixed = [0.2, 0.05]", [], 0.5, "0.05 in step 2 is outside"),
        ("fixed = [0.05, 0.55]", [], 4, "0.05 in step 1 is outside"),  # which earns just what the optimum does
        ("fixed = 0.3, mean = 0.2", [], 4, "they average 0.3"),
    ],
)
def test_fixed_prices_outside_the_rule_are_named_and_get_no_verdict(cli, tmp_path, rule, flags, profit, words):
    (tmp_path / "shop.toml").write_text(
        f"format = 1\nhorizon.steps = 2\nleader.tariff = {{ min = 0.1, max = 0.3, {rule} }}\n"
        'leader.devices.market = { type = "grid", price = 0.1 }\n'
        'followers.shop.devices.demand = { type = "load", power = 10 }\n'
    )
    summary = cli("run", "shop.toml", "--method", "fixed", "--json", *flags).json
    assert summary["leader_profit"] == pytest.approx(profit)
    assert summary["verification"]["verdict"] == "not_checked"
    assert f"lie outside the tariff rule: {words}" in summary["verification"]["reason"]


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("village.toml").write_text(tomli_w.dumps(village("Zürich", network=False)), encoding="utf-8")
    return "village.toml"


def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    return os.fdopen(writer, "w", buffering=1, encoding="utf-8")


def exit_status(monkeypatch, arguments, **streams):
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stopped:
        for name, stream in streams.items():
            patch.setattr(sys, name, stream)
        main(arguments)
    return stopped.value.code


@pytest.mark.parametrize(
    "command",
    [["run"], ["run", "--json"], ["compare"], ["island"], ["stress", "--samples", "2"], ["sweep", "--vary", "seed=1"]],
    ids=" ".join,
)
def test_every_command_saves_before_it_prints_and_outlives_its_reader(case, monkeypatch, command):
    saved_at_print = []
    with closed_pipe() as out, closed_pipe() as err:
        write = out.write
        out.write = lambda text: (text and saved_at_print.append(Path("run/report.html").exists())) or write(text)
        arguments = [command[0], case, *command[1:], "--method", "central", "--out", "run"]
        assert exit_status(monkeypatch, arguments, stdout=out, stderr=err) == 0
    assert set(saved_at_print) == {True}


@pytest.mark.parametrize(("arguments", "status"), [(["cases"], 0), (["--help"], 0), (["run", "absent.toml"], 2)])
def test_a_closed_pipe_or_stream_leaves_the_status_as_it_is(monkeypatch, arguments, status):
    with closed_pipe() as out, closed_pipe() as err:
        assert exit_status(monkeypatch, arguments, stdout=out, stderr=err) == status
    assert exit_status(monkeypatch, arguments, stdout=None, stderr=None) == status


def test_a_program_whose_reader_has_left_ends_without_a_word():
    with closed_pipe() as out:
        ran = subprocess.run([sys.executable, "-m", "stackgrid", "--version"], stdout=out, stderr=subprocess.PIPE)
    assert (ran.returncode, ran.stderr) == (0, b"")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_output_lost_to_a_full_disk_is_an_error(monkeypatch, capsys):
    with Path("/dev/full").open("w", encoding="utf-8") as full:
        assert exit_status(monkeypatch, ["cases", "--json"], stdout=full) == 1
    assert "Standard output cannot be written: No space" in capsys.readouterr().err


def test_a_name_that_the_console_cannot_encode_is_printed_as_well_as_it_can_be(case, monkeypatch):
    with Path("said.txt").open("w", encoding="ascii") as out:
        assert exit_status(monkeypatch, ["check", case], stdout=out) == 0
    assert Path("said.txt").read_text().startswith("Z?rich is valid")
