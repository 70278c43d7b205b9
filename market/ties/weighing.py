"""The pessimistic profit at an outcome's prices, and how sure it is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stackgrid.agents.diagnosis import explain_draw
from stackgrid.errors import listing
from stackgrid.market.outcome import Outcome
from stackgrid.market.ties.faces import Faces
from stackgrid.market.ties.search import Search
from stackgrid.scenarios.case import Case

MOST_FOLLOWER_STEPS = 50_000  # each follower's model is built once more


@dataclass(frozen=True)
class Ties:
    """What would come of the final prices if every follower chose, among its best answers, the worst for the leader."""

    servable: bool | None = None
    """Whether the leader could serve them then. It is None where this was not looked into."""
    pessimistic_profit: float | None = None
    exact: bool = False
    """If not, this is only the worst case that was found, and the truth is no better."""
    tied_followers: int | None = None
    """How many followers have more than one best exchange."""
    reason: str | None = None
    """The limit that the leader would break, or why the figure is an estimate or missing."""


def weigh_ties(case: Case, outcome: Outcome) -> Ties | None:
    """None for an outcome that has no profit."""
    if outcome.leader_profit is None:
        return None
    if len(case.followers) * case.horizon.steps > MOST_FOLLOWER_STEPS:
        return Ties(reason=f"Ties are examined only up to {MOST_FOLLOWER_STEPS:,} followers × steps.")
    try:
        return _weigh(case, Faces(case, outcome), outcome.leader_profit)
    except KeyboardInterrupt:  # the run itself is finished, and must not be lost
        return Ties(reason="The search among the ties was interrupted.")


def _weigh(case: Case, faces: Faces, profit: float) -> Ties:
    proven = True
    if faces.tied:
        search = Search(case, faces)
        found, proven = search.worst()
        if found.service is None:
            return Ties(False, None, True, len(faces.tied), explain_draw(case, search.supply, found.draw))
        profit = min(profit, found.profit)
    reason = None if proven else "The search could not show that no other choice among the ties is worse."
    if faces.unexplored:
        reason = f"The ties of {listing(faces.unexplored, most=3)} were not searched: that needs a bounded LP."
    return Ties(True, profit, reason is None, len(faces.tied), reason)


def mean_ties(weights: Sequence[float], games: Sequence[Ties | None]) -> Ties | None:
    """The ties of separate games as one: unservable if any is, and otherwise their weighted mean."""
    known = [ties for ties in games if ties]
    if not known or len(known) < len(games):
        return None
    for servable in (False, None):
        for ties in known:
            if ties.servable is servable:
                return ties
    profit = float(np.average([ties.pessimistic_profit or 0.0 for ties in known], weights=weights))
    reason = next((ties.reason for ties in known if not ties.exact), None)
    return Ties(True, profit, reason is None, max(ties.tied_followers or 0 for ties in known), reason)
