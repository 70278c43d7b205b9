"""A leader's strategy. Every annotated attribute is a parameter that the case file can set."""

import numpy as np

import stackgrid


class HillClimb(stackgrid.LeaderStrategy):
    """Moves one price of the tariff at a time, keeps what scores more, and halves its stride when nothing does."""

    stride: float = 0.2  # the first move, as a share of the room between the lowest and highest price
    finest: float = 0.01
    max_seconds: float = 30

    def play(self, market):
        tariff, stride = market.tariff, self.stride
        best = market.post(tariff.nearest(tariff.wholesale))  # one round: prices go out, and schedules come back
        while stride >= self.finest:
            start, moves = best, stride * np.diag(tariff.max - tariff.min)
            for move in [*moves, *-moves]:
                tried = market.post(tariff.nearest(best.prices + move))  # nearest() keeps the tariff rule
                best = max(best, tried, key=market.score)  # the objective, less a penalty for any limit that is broken
            if best is start:
                stride /= 2
        # The best round that keeps the leader's limits is committed. To choose another, return it.
