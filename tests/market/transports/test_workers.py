import json
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from importlib import import_module

import pytest

import stackgrid
from benchmarks.games import random_game
from stackgrid.market.price_branching import build_price_tree
from stackgrid.market.transports import keep_workers
from stackgrid.market.verification import judge
from stackgrid.optim.solver import Clock
from stackgrid.parallel import map_jobs
from stackgrid.parallel.workers import WorkersLost, wrap
from tests.market.transports.games import GAME, assert_same, play
from tests.scenarios.uncertainty.small import flat_days, shop

PLUGINS = """
import os, pathlib, time
import stackgrid

class Noisy(stackgrid.FollowerStrategy):
    def shape(self, block, follower, horizon):
        print("A plug-in may print.")
    def respond(self, planner, prices):
        return planner.best(prices + planner.rng.normal(0, 20, len(prices)))

class Fatal(stackgrid.FollowerStrategy):
    mark: str = ""
    def respond(self, planner, prices):
        if planner.rng.random() < 0.2 and not os.path.exists(self.mark):
            self.mark and pathlib.Path(self.mark).touch()
            os._exit(9)
        return planner.best(prices + planner.rng.normal(0, 20, len(prices)))

class Hanging(stackgrid.FollowerStrategy):
    def respond(self, planner, prices):
        time.sleep(600)

class Guessing(stackgrid.LeaderStrategy):
    def play(self, market):
        for _ in range(20):
            market.post(market.rng.uniform(market.tariff.min, market.tariff.max))
"""


@pytest.fixture
def plugins(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGINS)
    return tmp_path / "mine.py"


def test_two_workers_give_the_same_tables(here):
    assert_same(play(workers=2), here)


def test_one_seed_gives_one_result_on_any_number_of_workers(plugins):
    """Mesa 2841."""
    chance = {"set": {"followers.*.strategy": f"{plugins}:Noisy"}, "leader_strategy": f"{plugins}:Guessing"}
    one = play(seed=7, **chance)
    assert_same(play(seed=7, workers=2, **chance), one)
    assert not play(seed=8, **chance).prices.equals(one.prices)


def test_a_lost_worker_is_replaced_and_the_result_is_the_same(plugins, tmp_path):
    fatal = {"followers.f2.strategy": {"name": f"{plugins}:Fatal", "mark": str(tmp_path / "died")}}
    with pytest.warns(stackgrid.StackgridWarning, match="worker that held f2 was lost.*status 9"):
        replaced = play(workers=2, set=fatal, leader_strategy=f"{plugins}:Guessing")
    assert_same(replaced, play(set=fatal, leader_strategy=f"{plugins}:Guessing"))


def test_a_follower_that_ends_every_worker_is_named_and_what_was_done_is_kept(plugins, tmp_path):
    rows = {"leader_strategies": [f"{plugins}:Guessing"], "verify": False, "out": tmp_path / "run"}
    with pytest.warns(stackgrid.StackgridWarning), pytest.raises(stackgrid.StackgridError, match="were lost with f2"):
        stackgrid.compare(GAME, workers=2, set={"followers.f2.strategy": f"{plugins}:Fatal"}, **rows)
    assert stackgrid.open_run(tmp_path / "run").summary["status"] == "interrupted"
    kept = stackgrid.open_run(tmp_path / "run/runs/1")
    assert f"In round {len(kept.history) + 1}, two workers were lost" in kept.summary["reason"]
    assert len(kept.outcome.transcript) > 4 * len(kept.history) > 0


def test_a_hanging_worker_is_a_named_timeout(plugins):
    with pytest.raises(stackgrid.InputError, match="round 1, the worker that holds f2 gave no reply within 2 s"):
        play(workers=2, set={"followers.f2.strategy": f"{plugins}:Hanging", "leader.reply_timeout": 2})


def test_what_cannot_travel_is_refused():
    with pytest.raises(stackgrid.InputError, match=r"cannot be sent to another process.*lock"):
        wrap(threading.Lock())


def test_jobs_bring_back_values_warnings_and_errors(tmp_path):
    def job(number):
        if number == 1 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        if number == 2:
            warnings.warn("two is even", stacklevel=1)
        if number == 4:
            while not (tmp_path / "rest").exists():
                time.sleep(0.05)
            raise stackgrid.InputError("four is too many")
        return number**2

    done = {}
    with warnings.catch_warnings(record=True) as caught, pytest.raises(stackgrid.InputError, match="four is too many"):
        warnings.simplefilter("always")
        for at, square in map_jobs(job, range(5), workers=2, name="job {}".format):
            done[at] = square
            if len(done) == 4:
                (tmp_path / "rest").touch()
    assert done == {0: 0, 1: 1, 2: 4, 3: 9}
    assert {str(warning.message)[:26] for warning in caught} == {"A worker was lost on job 1", "two is even"}


SCRIPT = """
import json, pathlib, sys, time
import stackgrid

class Slow(stackgrid.FollowerStrategy):
    def respond(self, planner, prices):
        if prices.max() == 0:
            pathlib.Path("mid-round").touch()
            time.sleep(1)
        return planner.best(prices)

class DearThenFree(stackgrid.LeaderStrategy):
    def play(self, market):
        print(market.post(market.tariff.max / 2).profit)
        while True:
            market.post(market.tariff.min)

game, slow = json.loads(sys.argv[1]), {"followers.f1.strategy": Slow()}
summary = stackgrid.run(game, workers=2, leader_strategy=DearThenFree(), set=slow).summary
print(summary["leader_profit"], summary["status"])
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a process group")
def test_ctrl_c_in_a_script_without_a_main_guard_commits_the_best_round(tmp_path):
    (tmp_path / "study.py").write_text(SCRIPT)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "study.py", json.dumps(GAME)],
        cwd=tmp_path,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a job in the background ignores it
        **pipes,
    ) as script:
        while script.poll() is None and not (tmp_path / "mid-round").exists():
            time.sleep(0.02)
        os.killpg(script.pid, signal.SIGINT)
        try:
            out, err = script.communicate(timeout=60)
        finally:
            script.kill()
    assert "Traceback" not in err
    best, committed, status = out.split()
    assert (float(committed), status) == (pytest.approx(float(best)), "interrupted")


class Marking(stackgrid.FollowerStrategy):
    folder: str

    def shape(self, block, follower, horizon):
        with open(os.path.join(self.folder, str(os.getpid())), "a") as marks:  # noqa: PTH118, PTH123
            marks.write("x")


def test_verification_builds_its_followers_on_the_workers_of_the_loop(tmp_path):
    marking = {"followers.*.strategy": Marking(folder=str(tmp_path))}
    case = stackgrid.load_case(random_game("homes", 1, 12, 6), marking)
    outcome = stackgrid.run(case, verify=False).outcome

    def verify():
        tree = build_price_tree(case, Clock(None))
        return tree.bound, judge(case, outcome, "Not solved.").follower_regret

    here = verify()
    (tmp_path / str(os.getpid())).unlink()
    with keep_workers(case, 2, None):
        assert verify() == here
    builders = {int(path.name) for path in tmp_path.iterdir()}
    assert (len(builders), os.getpid() in builders) == (2, False)


def test_a_job_that_ends_every_worker_lets_the_running_ones_finish(tmp_path):
    def job(number):
        if number == 0:
            (tmp_path / str(os.getpid())).touch()
            os._exit(1)
        while len(list(tmp_path.iterdir())) < 2:
            time.sleep(0.05)
        time.sleep(1)
        return number

    done = {}
    with pytest.warns(stackgrid.StackgridWarning), pytest.raises(WorkersLost, match="Two workers were lost on 0"):
        done.update(map_jobs(job, range(4), workers=2))
    assert done == {1: 1}


def losing_after(jobs):
    def map_some(function, items, *_, **__):
        yield from enumerate(map(function, items[:jobs]))
        raise WorkersLost("Two workers were lost.")

    return map_some


def test_lost_workers_leave_the_finished_scenarios(monkeypatch):
    case = shop(plan="scenarios", series=flat_days(6, 7, 8, 10))
    monkeypatch.setattr("stackgrid.runs.scenarios.map_jobs", losing_after(2))
    with pytest.warns(stackgrid.StackgridWarning, match="were lost. The figures rest on 2 of the 4 scenarios"):
        result = stackgrid.run(case, verify=False)
    assert (result.outcome.status, len(result.scenarios)) == ("interrupted", 2)


def test_lost_workers_leave_the_finished_stress_days(monkeypatch):
    monkeypatch.setattr(import_module("stackgrid.runs.stress"), "map_jobs", losing_after(1))
    with pytest.warns(stackgrid.StackgridWarning, match="were lost. The figures rest on 10 of the 30 days"):
        assert len(stackgrid.stress(shop(series=flat_days(6, 7, 8, 10)), samples=30, hours=0).days) == 10
