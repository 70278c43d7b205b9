import gc
import weakref
from dataclasses import replace

import mesa
import numpy as np
import pytest

import stackgrid
from benchmarks.games import random_game
from stackgrid.agents.follower_model import Planner
from stackgrid.agents.messages import Answer
from stackgrid.market.bus import InProcess, NoReply, release
from stackgrid.market.game import Game
from stackgrid.market.game import play as loop
from stackgrid.optim.solver import Solver
from tests.market.transports.games import GAME, play


class Meddling(InProcess):
    def __init__(self, case, meddle):
        super().__init__(model := mesa.Model(rng=0), case, case.followers)
        release(model)
        self._meddle, self._earlier = meddle, []

    def deliver(self, questions):
        earlier, self._earlier = self._earlier, super().deliver(questions)
        return self._meddle(earlier, self._earlier)


def test_late_doubled_and_reordered_replies_change_nothing(here):
    def meddle(earlier, replies):
        doubles = [replace(reply, own_cost=-1e6) for reply in replies if isinstance(reply, Answer)]
        return [*earlier, *reversed(replies), *doubles]

    case = stackgrid.load_case(GAME)
    outcome = loop(Game(case, transport=Meddling(case, meddle)))
    assert (outcome.leader_profit, outcome.rounds) == (here.outcome.leader_profit, here.outcome.rounds)


def test_an_earlier_answer_never_stands_in_for_a_missing_one():
    def meddle(earlier, replies):
        return [*earlier, *(reply for reply in replies if (reply.round, reply.sender) != (2, "f2"))]

    case = stackgrid.load_case(GAME)
    with pytest.raises(NoReply, match=r"In round 2, no reply came from f2\."):
        loop(Game(case, transport=Meddling(case, meddle)))


def test_the_transcript_holds_every_question_and_reply_in_order(here):
    transcript = here.outcome.transcript
    messages = list(transcript)
    assert len(messages) == len(transcript)
    assert sum(isinstance(message, Answer) for message in messages) == 3 * here.outcome.rounds
    assert [message.round for message in messages] == sorted(message.round for message in messages)
    assert [type(transcript[at]) for at in range(-12, 12)] == [type(messages[at]) for at in range(-12, 12)]


def test_finished_games_are_collected():
    """Mesa 3179."""
    case = stackgrid.load_case(random_game("microgrids", 1, 1, 2), {"leader.strategy.max_rounds": 2})
    games, outcomes = [], []
    for _ in range(200):
        game = Game(case)
        outcomes.append(loop(game))
        games.append(weakref.ref(game))
    del game
    gc.collect()
    assert [game() for game in games] == [None] * 200


@pytest.mark.parametrize("kind", ["homes", "prosumers", "microgrids"])
def test_prices_that_come_back_cost_what_they_cost_a_fresh_model(kind):
    """Pyomo 3127."""
    case = stackgrid.load_case(random_game(kind, 1, 1, 12))
    used, *fresh = (Planner(case, "f1") for _ in range(3))
    a, b = np.random.default_rng(0).uniform(case.leader.tariff.min, case.leader.tariff.max, (2, 12))
    first, other = used.best(a), used.best(b)
    used.follow(other.exchange)
    assert not np.allclose(first.exchange, other.exchange)
    assert other.cost(b) == pytest.approx(fresh[0].best(b).cost(b), rel=1e-9)
    assert used.best(a).cost(a) == pytest.approx(fresh[1].best(a).cost(a), rel=1e-9)
    a[:] = b
    assert used.best(a).cost(b) == pytest.approx(other.cost(b), rel=1e-9)


def test_ctrl_c_while_a_follower_weighs_a_request_still_commits_the_best_round(monkeypatch):
    seen = {}

    class Interrupted(stackgrid.LeaderStrategy):
        def play(self, market):
            seen["best"] = best = market.post(market.tariff.max)
            set_bounds = Solver.set_bounds

            def interrupt(*arguments):
                monkeypatch.undo()
                set_bounds(*arguments)
                raise KeyboardInterrupt

            monkeypatch.setattr(Solver, "set_bounds", interrupt)
            market.post(market.tariff.min, request=best.exchange + 0.01)

    game = random_game("homes", 1, 2, 6)
    del game["leader"]["tariff"]["mean"]
    summary = play(game, leader_strategy=Interrupted).summary
    assert summary["status"] == "interrupted"
    assert summary["leader_profit"] == pytest.approx(seen["best"].profit)
