"""Every public name, with its parameters."""

import inspect
import subprocess
import sys

import pytest

import stackgrid

SOLVING = "method='iterative', leader_strategy=None, set=None, verify=True, time_limit=None, seed=0, workers=1"
SAVING = "out=None, overwrite=False"
SIGNATURES = {
    "run": f"case, *, {SOLVING}, scheduler=None, broker=None, {SAVING}",
    "sweep": f"case, vary, *, {SOLVING}, scheduler=None, {SAVING}",
    "compare": "case, *, methods=(), leader_strategies=(), set=None, verify=True, time_limit=None, seed=0, workers=1, "
    f"scheduler=None, {SAVING}",
    "island": "case, *, at='all', hours=1.0, open_line=(), trip=(), drop=(), keep_grid=False, method=None, "
    f"leader_strategy=None, set=None, time_limit=None, seed=None, {SAVING}",
    "stress": "case, *, samples=200, hours=1.0, seed=0, method=None, leader_strategy=None, set=None, workers=1, "
    + SAVING,
    "check": "case, *, set=None",
    "load_case": "case, set=None",
    "make_env": "case, *, set=None, rounds=1",
    "open_run": "folder",
    "reproduce": "study=None",
    "solve_bilevel": "model, followers, *, time_limit=None",
    "fit_days": "history, distributions=None",
    "reduce_days": "history, k='auto', method='k-means', seed=0",
    "Device.build": "self, block, window",
    "LeaderStrategy.play": "self, market",
    "FollowerStrategy.shape": "self, block, follower, horizon",
    "FollowerStrategy.respond": "self, planner, prices",
    "Market.post": "self, prices, request=None",
    "Market.probe": "self, prices",
    "Market.score": "self, posted",
    "Market.stop": "self, ending",
    "Window": "horizon, steps, hours, leader=False, emergency=False",
    "Window.whole": "horizon, leader=False",
    "Window.before": "self, variable, step, initial",
    "Window.end_at": "self, variable, final",
}
ERRORS = ["StackgridError", "InputError", "InfeasibleError", "StackgridWarning"]


@pytest.mark.parametrize("name", sorted({name.partition(".")[0] for name in SIGNATURES} | {"Profile", *ERRORS}))
def test_a_name_is_exported(name):
    assert name in stackgrid.__all__
    assert not inspect.ismodule(getattr(stackgrid, name))


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_call_that_was_valid_still_is_and_has_the_same_defaults(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    now = inspect.signature(eval(name, {}, {key: getattr(stackgrid, key) for key in stackgrid.__all__})).parameters
    for place, old in enumerate(released.values()):
        assert now[old.name].kind in (old.kind, old.POSITIONAL_OR_KEYWORD)
        assert old.default is old.empty or now[old.name].default == old.default
        assert old.kind is old.KEYWORD_ONLY or list(now)[place] == old.name
    added = [new for new in now.values() if new.name not in released]
    assert all(new.default is not new.empty or new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD) for new in added)


def test_errors_keep_their_bases():
    assert issubclass(stackgrid.InputError, stackgrid.StackgridError) and issubclass(stackgrid.InputError, ValueError)
    assert issubclass(stackgrid.InfeasibleError, stackgrid.StackgridError)
    assert issubclass(stackgrid.StackgridWarning, UserWarning)


def test_the_module_runs_as_a_program_and_gives_its_version(pytestconfig):
    line = [sys.executable, "-m", "stackgrid", "--version"]
    done = subprocess.run(line, cwd=pytestconfig.rootpath, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["stackgrid", stackgrid.__version__]
