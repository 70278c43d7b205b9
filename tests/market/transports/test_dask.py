import socket

import pytest

import stackgrid
from stackgrid.market import transports
from stackgrid.parallel import workers
from tests.market.transports.games import GAME, assert_same, play

distributed = pytest.importorskip("distributed")

pytestmark = pytest.mark.usefixtures("collects_sockets")


@pytest.fixture(scope="module")
def dask():
    on_loopback = {"host": "127.0.0.1", "protocol": "tcp://", "processes": True, "dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, **on_loopback) as started:
        yield started


def test_dask_gives_the_same_tables_and_keeps_nothing(dask, here):
    assert_same(play(scheduler=dask.scheduler_address), here)
    with distributed.Client(dask, set_as_default=False) as client:
        assert list(client.run(lambda: len(transports._HELD)).values()) == [0, 0]


def test_a_sweep_on_dask_gives_the_same_rows(dask):
    vary = {"leader.tariff.max": [20, 80], "leader.devices.market.max_import": [0, 60]}
    there, here = (stackgrid.sweep(GAME, vary, verify=False, scheduler=s) for s in (dask.scheduler_address, None))
    assert there.table.drop(columns="seconds").equals(here.table.drop(columns="seconds"))
    assert set(there.table.status) == {"converged", "infeasible"}


def test_a_follower_that_cannot_meet_its_limits_is_named_from_its_worker(dask):
    summary = play(scheduler=dask.scheduler_address, set={"followers.f2.max_import": 0}).summary
    assert summary["status"] == "infeasible"
    assert "f2" in summary["reason"]


def test_the_followers_of_a_lost_dask_worker_move_to_another(dask):
    loss = []

    class Scanning(stackgrid.LeaderStrategy):
        def play(self, market):
            for share in (0.4, 0.5, 0.6, 0.7):
                market.post(share * market.tariff.max)
                while loss:
                    dask.sync(dask.workers[loss.pop()].close)

    undisturbed = play(leader_strategy=Scanning)
    loss.append(0)
    with pytest.warns(stackgrid.StackgridWarning, match="was lost"):
        assert_same(play(leader_strategy=Scanning, scheduler=dask.scheduler_address), undisturbed)


def test_a_scheduler_that_is_not_there_is_named(monkeypatch):
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(stackgrid.InputError, match="No Dask scheduler answers at"):
            play(scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
