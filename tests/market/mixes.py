"""Small seeded games that mix the features of tariffs, devices and aims, and a check of the exact solver on them."""

from itertools import product

import numpy as np
import pytest

import stackgrid
from stackgrid.market.exact import solve_exact
from stackgrid.market.game import Game
from stackgrid.runs.scenarios import one_game, scenarios_of


def mixed_game(seed, steps=3):
    """Synthetic data. Now and then no prices are feasible."""
    rng = np.random.default_rng(seed)

    def profile(low, high):
        return rng.uniform(low, high, steps).round(3).tolist()

    def some(share=0.4, **keys):
        return {key: value for key, value in keys.items() if rng.random() < share}

    def curved():
        return some(0.3, quadratic_cost=rng.uniform(0.002, 0.02)) if quadratic else {}

    def follower():
        habit = np.array(profile(2, 5))
        store = {"type": "battery", "max_energy": 5, "max_charge": 2, "max_discharge": 2, "charge_efficiency": 0.9}
        devices = {
            "demand": {"type": "load", "power": profile(3, 9), "curtail_cost": rng.uniform(0.12, 0.3), **curved()}
        }
        devices["demand"]["curtail_share"] = 0.4
        devices |= some(
            laundry={"type": "shiftable_load", "power": habit.tolist(), "max_power": 7, **some(cost=0.03), **curved()},
            engine={"type": "generator", "max_power": 4, "cost": rng.uniform(0.1, 0.2), **some(ramp=2), **curved()},
            solar={"type": "renewable", "power": profile(0, 14)},
            store=store | ({"cyclic": True} if rng.random() < 0.5 else {"initial_energy": 2}) | curved(),
        )
        if heat:
            devices["radiators"] = {"type": "load", "carrier": "heat", "power": profile(4, 10)}
            devices["pump"] = {
                "type": "energy_converter",
                "input": "electricity",
                "outputs": {"heat": 3},
                "max_input": 2,
            }
        limits = some(max_import=14, max_export=6, count=3) | some(0.25, max_cost=rng.uniform(2.5, 7))
        return {"devices": devices, **limits}

    quadratic, heat = rng.random() < 0.5, rng.random() < 0.25
    tariff = {"min": 0.08, "max": 0.3} | some(
        mean=0.18,
        periods=["low", *["high"] * (steps - 1)] if rng.random() < 0.6 else "flat",
        sell={"min": 0.02, "max": 0.15},
        demand_charge={"max": 0.3},
        fee={"max": 0.5},
    )
    market = {
        "type": "grid",
        "price": profile(0.08, 0.2),
        "max_export": 50,
        **some(export_price=0.05, demand_charge=0.2),
    }
    devices = {"market": market | (some(quadratic_cost=0.002) if quadratic else {})}
    store = {"max_energy": 6, "initial_energy": 3, "max_charge": 3, "max_discharge": 3, "charge_efficiency": 0.9}
    devices |= some(0.25, store={"type": "battery", **store})
    if heat:
        tariff["carriers"] = {"heat": {"min": 0.03, "max": 0.1, **some(periods=["flat"])}}
        devices["heat"] = {"type": "grid", "carrier": "heat", "price": 0.05}
    leader = {"tariff": tariff | some(0.2, scope="follower"), "devices": devices, **some(min_profit=rng.uniform(0, 3))}
    leader["objective"] = str(rng.choice(["profit", "profit", "total_cost", "peak"]))
    game = {"horizon": {"steps": steps}, "leader": leader, "followers": {"f1": follower(), "f2": follower()}}
    if rng.random() < 0.25:
        days = {"history": [profile(0.06, 0.25) for _ in range(2)], "keys": {"leader.devices.market.price": 1}}
        game["uncertainty"] = {"plan": "stochastic", "series": {"price": days}}
        leader |= some(0.7, risk={"level": 0.6, "weight": 0.5}) if leader["objective"] == "profit" else {}
    return game


def load_game(tables):
    case = stackgrid.load_case(tables)
    return one_game(case, scenarios_of(case, 0)) if case.uncertainty else case


def price_grid(tariff, most):
    """Up to `most` points of a grid with four values of each price, moved into the tariff rule."""
    levels, level = np.unique(tariff.level, return_inverse=True)
    shape, rng = (len(tariff.zones), len(levels)), np.random.default_rng(0)
    size = shape[0] * shape[1]
    points = product(range(4), repeat=size) if 4**size <= most else rng.integers(4, size=(most, size))
    return [tariff.nearest(tariff.min + (tariff.max - tariff.min) * np.reshape(p, shape)[:, level] / 3) for p in points]


def check_exact(case, points=30):
    """The exact solver's answer, once no prices on a grid or near its own beat it, and the followers bear it out."""
    found, game = solve_exact(case), Game(case)
    leader, tariff = game.leader, game.leader.tariff
    grid = price_grid(tariff, points)
    if found.status == "infeasible":
        assert not any(leader.post(prices).feasible for prices in grid)
        return found
    assert found.status == "optimal"
    assert found.bound == pytest.approx(found.objective, rel=1e-5, abs=1e-5)
    nearby = [0.97 * found.prices + 0.03 * prices for prices in grid[::3]]
    best = max(leader.post(prices).merit for prices in grid + nearby)
    assert best <= leader.aim.sense * found.objective + 1e-5 * max(abs(found.objective), 1)
    committed = game.commit(tariff.nearest(found.prices), found.quantities, "optimal")
    assert committed.objective == pytest.approx(found.objective, rel=1e-5, abs=1e-5), committed.reason
    return found
