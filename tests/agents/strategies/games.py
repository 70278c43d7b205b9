"""Small games of our own, whose answers can be worked out by hand."""

import stackgrid


def game(devices=None, leader=None, tariff=None, wholesale=(10, 30, 20), **follower):
    """A shop takes 4 kW, of which its generator can make 3 at 25."""
    shop = {"demand": {"type": "load", "power": 4}, "unit": {"type": "generator", "max_power": 3, "cost": 25}}
    return {
        "name": "small",
        "horizon": {"steps": len(wholesale)},
        "leader": {
            "tariff": tariff or {"min": 0, "max": 40},
            "devices": {"market": {"type": "grid", "price": list(wholesale)}} | (leader or {}),
        },
        "followers": {"shop": {"devices": devices or shop, **follower}},
    }


OPTIMUM = 4 * (25 - 10) + 1 * (40 - 30) + 4 * (25 - 20)
"""The default game's: the generator's cost is charged where wholesale is below it, and the cap elsewhere."""


def leader(play):
    """A strategy from a function."""
    return type("Mine", (stackgrid.LeaderStrategy,), {"play": play, "__module__": play.__module__})


def answer(devices, prices, **follower):
    """What the shop commits to at these prices."""
    case = game(devices, tariff={"min": -99, "max": 99, "fixed": prices}, wholesale=prices, **follower)
    return stackgrid.run(case, method="fixed", verify=False).outcome.followers["shop"]
