"""The order in which the operator calls on devices: a made-up price for each further unit of injection."""

from math import inf

from stackgrid.runs.replay.messages import Bid

STOPPING = 300.0  # for each unit of the minimum power of a device that should always run

_CATCHING_UP = 0.5  # only the grid and spare renewables serve it
_FOLLOWERS = 3.5  # they help only once the operator's own devices are spent

# On the grid, and for followers: the prices of injecting less than a device wishes, and more.
_STEERING = {
    "grid": (-0.1, 0.1),
    "renewable": (-1.0, 0.2),
    "generator": (-0.5, 1.0),
    "store": (-0.8, 3.0),
    "battery": (-0.7, 3.2),
    "reduction": (-0.4, 8.0),
}
# In an island the operator fills its stores from every source, batteries first: prices while drawing, and feeding in.
_HOARDING = {
    "renewable": (0.0, 0.0),
    "generator": (1.0, 1.0),
    "store": (2.0, 3.0),
    "battery": (2.2, 3.2),
    "reduction": (8.0, 8.0),
}


def pieces(bid: Bid, own: bool, islanded: bool) -> list[tuple[float, float, float]]:
    """Each price, with the least and most that it adds to the bid's wish. `own` marks the operator's devices."""
    if not bid.spans:
        return []
    start, top, found = min(bid.spans[0][0], 0.0), max(bid.spans[-1][1], 0.0), []
    for price, limit in _tiers(bid, own, islanded):
        if (end := min(limit, top)) > start:
            anchor = min(max(bid.wish, start), end)
            found.append((price, start - anchor, end - anchor))
            start = end
    return found


def _tiers(bid: Bid, own: bool, islanded: bool) -> list[tuple[float, float]]:
    """Rising prices, each with the injection up to which it holds."""
    if bid.kind == "load":
        return [(_CATCHING_UP, bid.due), (80.0, bid.curtailed), (100.0, inf)]
    if bid.kind == "car":
        return [(-0.7, bid.wish), (_CATCHING_UP, bid.due), (50.0, 0.0), (70.0, inf)]
    if own and islanded and bid.kind in _HOARDING:
        drawing, feeding = _HOARDING[bid.kind]
        return [(drawing, 0.0), (feeding, inf)]
    less, more = _STEERING[bid.kind]
    surcharge = 0.0 if own or bid.kind == "renewable" else _FOLLOWERS
    return [(less, bid.wish), (_CATCHING_UP, bid.due), (more + surcharge, inf)]
