"""Small games for runs of days."""

from copy import deepcopy

BERLIN = "Europe/Berlin"
SPRING = ["2024-03-30", "2024-03-31", "2024-04-01"]


def game(price=(0.1, 0.2, 0.15, 0.25)):
    """Four steps a day, and no state."""
    demand = {"type": "load", "power": [2, 3, 4, 3], "curtail_cost": 0.35, "curtail_share": 0.4}
    market = {"type": "grid", "price": list(price)}
    return {
        "name": "street",
        "horizon": {"steps": 4, "step_hours": 6},
        "leader": {"tariff": {"min": 0.05, "max": 0.5}, "devices": {"market": market}},
        "followers": {"home": {"devices": {"demand": demand}}},
    }


def hourly(prices, tariff=()):
    """The same game by the hour, on the dated file `prices`."""
    case = game() | {"horizon": {"steps": 24, "timezone": BERLIN}}
    case["leader"]["devices"]["market"]["price"] = {"file": str(prices), "column": "price"}
    case["leader"]["tariff"] |= dict(tariff)
    case["followers"]["home"]["devices"]["demand"]["power"] = 4
    return case


def with_devices(case, leader=(), home=()):
    case = deepcopy(case)
    case["leader"]["devices"] |= dict(leader)
    case["followers"]["home"]["devices"] |= dict(home)
    return case
