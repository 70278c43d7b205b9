"""The profit along one straight move of a zone's prices, from `p` to `p + move`.

At `p + s·move` an answer costs its follower `cost + s·slope`, so a follower changes its answer where two such lines
cross. Between these thresholds the profit is linear, so it is highest at one of them. A crossing of known answers may
hide a cheaper one, and asking there either finds it or confirms the threshold.
"""

import numpy as np

from stackgrid.arrays import Array

# Amounts of money are shares of the ledger's.
_ROUND_OFF = 1e-10
_HOPELESS = 0.3  # a loss at which a threshold is not worth confirming
_MOST_QUESTIONS = 4
_MOST_THRESHOLDS = 128
_APART = 1e-6  # in s


class Line:
    """An answer is given as its `cost`, `slope` and `margin`, which is what it earns the leader at `p`."""

    def __init__(self, answers: Array) -> None:
        """`answers` are those at `p`, a row for each follower."""
        self._known = answers[:, None]
        self._asked = np.zeros((len(answers), 1))
        self.question: Array = np.ones(len(answers))
        """The `s` to put to each follower next."""
        self.gain, self.best = 0.0, 0.0
        """The greatest gain that the known answers promise, and its `s`."""

    def learn(self, answers: Array) -> bool:
        """Take the answers to `question`, and say whether there is another."""
        self._known = np.concatenate([self._known, answers[:, None]], axis=1)
        self._asked = np.column_stack([self._asked, self.question])
        cost, slope, margin = self._known.transpose(2, 0, 1)
        places = _crossings(cost, slope)
        rise = places[:, None, None] * slope
        cheapest = cost + rise <= (cost + rise).min(axis=2, keepdims=True) + _ROUND_OFF
        gains = np.where(cheapest, margin + rise, -np.inf).max(axis=2).sum(axis=1) - margin[:, 0].sum()
        steepest, flattest = np.where(cheapest, slope, -np.inf).max(2), np.where(cheapest, slope, np.inf).min(2)
        switches = steepest - flattest > 10 * _ROUND_OFF
        peaks = np.where(switches.any(axis=1) | (places == 1), gains, -np.inf)
        self.gain, self.best = float(peaks.max()), float(places[peaks.argmax()])

        unconfirmed = switches & (np.abs(places[:, None, None] - self._asked).min(axis=2) > _APART)
        unconfirmed &= gains[:, None] > -_HOPELESS
        wanted = places[np.where(unconfirmed, gains[:, None], -np.inf).argmax(axis=0)]
        self.question = np.where(unconfirmed.any(axis=0), wanted, self.question)  # the same question needs no solve
        return bool(unconfirmed.any()) and self._asked.shape[1] <= _MOST_QUESTIONS


def _crossings(cost: Array, slope: Array) -> Array:
    """Each `s` at which two answers of one follower cost the same, and the end of the move."""
    steeper = slope[:, :, None] - slope[:, None]
    differ = steeper > 10 * _ROUND_OFF
    places = (cost[:, None] - cost[:, :, None])[differ] / steeper[differ]
    places = places[(places > _APART) & (places < 1)]
    return np.append(places[:: 1 + len(places) // _MOST_THRESHOLDS], 1.0)
