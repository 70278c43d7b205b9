import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import stackgrid
from tests.agents.strategies.games import game

LEVEL = """
import stackgrid
class Base(stackgrid.LeaderStrategy):
    level: stackgrid.Profile = 20
class Level(Base):
    def play(self, market):
        market.post(self.level)
"""
PLUGINS = """
from __future__ import annotations
import pyomo.environ as pyo
import stackgrid
class Lamp(stackgrid.Device):
    power: stackgrid.Profile
    def build(self, block, window):
        block.injection = pyo.Expression(window.steps, rule=lambda _, t: -self.power[t])
class Habitual(stackgrid.FollowerStrategy):
    def respond(self, planner, prices):
        return planner.habit
"""


class Lamp(stackgrid.Device):
    power: stackgrid.Profile = 1

    def build(self, block, window):
        block.injection = pyo.Expression(window.steps, rule=lambda _, t: -self.power[t])


class Counting(stackgrid.LeaderStrategy):
    """Posts the number of games that it has played."""

    def play(self, market):
        self.games = getattr(self, "games", 0) + 1
        market.post([self.games] * 3)


def prices(case, **options):
    return stackgrid.run(case, verify=False, **options).prices["shop"].tolist()


def test_a_file_beside_the_case_takes_its_parameters_from_it(tmp_path):
    (tmp_path / "level.py").write_text(LEVEL)
    (tmp_path / "case.toml").write_text(
        'format = 1\nextends = "dso-hydrogen"\nleader.strategy = { name = "level.py", level = 33 }'
    )
    result = stackgrid.run(tmp_path / "case.toml", verify=False)
    assert (result.summary["strategy"], set(result.prices["MG1"])) == ("Level", {33})


def test_an_edited_file_is_read_again_and_may_import_its_neighbours(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")  # so that the path is restored
    (tmp_path / "neighbour_of_level.py").write_text("PRICE = 7")
    (file := tmp_path / "level.py").write_text(LEVEL)
    assert prices(game(), leader_strategy=str(file)) == [20] * 3
    file.write_text("from neighbour_of_level import PRICE" + LEVEL.replace("20", "PRICE"))
    assert prices(game(), leader_strategy=file) == [7] * 3


def test_entry_points(tmp_path, monkeypatch):
    (tmp_path / "installed_plugins.py").write_text(PLUGINS + LEVEL)
    (info := tmp_path / "installed_plugins-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: installed-plugins\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[stackgrid.leader_strategy]\nlevel = installed_plugins:Level\nbroken = installed_plugins:Absent\n"
        "[stackgrid.follower_strategy]\nhabitual = installed_plugins:Habitual\n"
        "[stackgrid.device]\nlamp = installed_plugins:Lamp\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    case = game({"lamp": {"type": "lamp", "power": 2}}, strategy="habitual")
    summary = stackgrid.run(case, leader_strategy={"name": "level", "level": 30}, verify=False).summary
    assert (summary["strategy"], summary["leader_profit"]) == ("level", approx(2 * (90 - 60)))
    with pytest.raises(stackgrid.InputError, match="Did you mean 'level'"):
        stackgrid.run(case, leader_strategy="levle")
    with pytest.raises(stackgrid.InputError, match="installed leader strategy broken raised AttributeError"):
        stackgrid.run(case, leader_strategy="broken")


@pytest.mark.parametrize(
    ("lamp", "exchange"),
    [
        (Lamp, [1, 1, 1]),
        (Lamp(), [1, 1, 1]),
        (Lamp(power=2), [2, 2, 2]),
        (Lamp(power=[1, 2, 3]), [1, 2, 3]),
        (Lamp(power=pd.Series([3, 2, 1])), [3, 2, 1]),
        (Lamp(power="light"), [4, 5, 6]),
        ({"type": Lamp, "power": {"column": "light", "scale": 2}}, [8, 10, 12]),
    ],
)
def test_classes_and_objects_have_their_profiles_read(tmp_path, lamp, exchange):
    (tmp_path / "series.csv").write_text("light\n4\n5\n6\n")
    result = stackgrid.run(game({"lamp": lamp}) | {"series": tmp_path / "series.csv"}, method="fixed", verify=False)
    assert result.exchange["shop"].tolist() == approx(exchange)


def test_an_objects_profile_is_checked_against_the_horizon():
    with pytest.raises(stackgrid.InputError, match=r"devices\.lamp\.power has 2 values"):
        stackgrid.load_case(game({"lamp": Lamp(power=[1, 2])}))


def test_parameters_alone_go_to_the_default_strategy():
    assert stackgrid.load_case(game(), {"leader.strategy.max_rounds": 7}).leader.strategy.label == "negotiate"


def test_state_starts_afresh_in_each_game_unless_the_user_holds_the_object():
    case = stackgrid.load_case(game(), {"leader.strategy": Counting})
    assert [prices(case), prices(case)] == [[1] * 3, [1] * 3]
    held = Counting()
    assert [prices(game(), leader_strategy=held), prices(game(), leader_strategy=held)] == [[1] * 3, [2] * 3]
    assert held.games == 2
    assert "games" not in stackgrid.load_case(game(), {"leader.strategy": held}).tables()["leader"]["strategy"]


def test_followers_that_share_an_object_do_not_share_its_state():
    class Tiring(stackgrid.FollowerStrategy):
        _seen: list = []  # noqa: RUF012

        def respond(self, planner, prices):
            self._seen.append(planner.name)
            return planner.follow([len(self._seen)] * 3)

    case = game(strategy=Tiring())
    case["followers"]["other"] = case["followers"]["shop"]
    for _ in range(2):  # one post, then the commitment
        result = stackgrid.run(case, leader_strategy={"name": "flat", "price": 9}, verify=False)
        assert result.exchange.to_numpy() == approx(2)


def test_files_load_in_workers_and_from_a_run_folder_once_they_are_gone(tmp_path):
    (file := tmp_path / "plugins.py").write_text(PLUGINS + LEVEL)
    case = game({"lamp": {"type": str(file), "power": [1, 2, 3]}}, strategy=str(file))
    case["followers"]["other"] = case["followers"]["shop"]
    loaded = stackgrid.load_case(case, {"leader.strategy": str(file)})
    file.unlink()
    first = stackgrid.run(loaded, workers=2, verify=False, out=tmp_path / "run")
    again = stackgrid.run(stackgrid.open_run(tmp_path / "run").case, verify=False)
    assert first.outcome.leader_profit == again.outcome.leader_profit == approx(2 * (10 - 20 + 0))
