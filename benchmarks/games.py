"""Seeded synthetic games of three kinds, as the tables of a case file."""

from typing import Any

import numpy as np
from numpy.random import Generator

from stackgrid.arrays import Array

Tables = dict[str, Any]


def random_game(kind: str, seed: int, followers: int = 3, steps: int = 12) -> Tables:
    """`kind` is one of `KINDS`. Now and then a game of prosumers has no feasible outcome."""
    hours = (np.arange(steps) + 0.5) * 24 / steps
    game = KINDS[kind](np.random.default_rng([seed, followers, steps]), hours, followers)
    return {
        "format": 1,
        "name": f"{kind}-{followers}x{steps}-{seed}",
        "horizon": {"steps": steps, "step_hours": 24 / steps},
        **game,
    }


def _two_peaks(rng: Generator, hours: Array, noise: float = 0.08) -> Array:
    shape = 0.55 + 0.35 * np.exp(-(((hours - 8.5) / 2.5) ** 2)) + 0.45 * np.exp(-(((hours - 19) / 2.8) ** 2))
    return shape * (1 + noise * rng.standard_normal(len(hours)))


def _sun(hours: Array) -> Array:
    return np.maximum(np.sin((hours - 6) * np.pi / 12), 0)


def _battery(energy: float, power: float, efficiency: float) -> Tables:
    return {
        "type": "battery",
        "max_energy": energy,
        "initial_energy": energy / 2,
        "final_energy": energy / 2,
        "max_charge": power,
        "max_discharge": power,
        "charge_efficiency": efficiency,
        "discharge_efficiency": efficiency,
    }


def _load(power: Array, share: float, cost: float) -> Tables:
    return {"type": "load", "power": power.tolist(), "curtail_share": share, "curtail_cost": cost}


def _microgrids(rng: Generator, hours: Array, count: int) -> Tables:
    def microgrid() -> Tables:
        rating, cost = rng.uniform(3, 6), rng.uniform(32, 56)
        devices = {
            "demand": _load(rng.uniform(3, 7) * _two_peaks(rng, hours), 0.1, rng.uniform(60, 90)),
            "dg": {"type": "generator", "max_power": rating, "cost": cost, "ramp": rating / 4, "initial_power": 0},
        }
        if rng.random() < 0.5:
            energy = rng.uniform(1, 4)
            devices["battery"] = _battery(energy, energy / 3, 0.95)
        return {"role": "microgrid", "max_import": 12, "max_export": 12, "devices": devices}

    price = 60 * _two_peaks(rng, hours)
    market = {"type": "grid", "price": price.tolist(), "max_import": 20 * count, "max_export": int(rng.choice([0, 2]))}
    tariff = {"min": 0, "max": int(rng.integers(80, 110))}
    return {
        "units": {"power": "MW"},
        "leader": {"role": "disco", "tariff": tariff, "devices": {"market": market}},
        "followers": {f"f{j + 1}": microgrid() for j in range(count)},
    }


def _prosumers(rng: Generator, hours: Array, count: int) -> Tables:
    def prosumer() -> Tables:
        energy = rng.uniform(15, 40)
        devices = {
            "demand": _load(rng.uniform(18, 30) * _two_peaks(rng, hours, 0.12), 0.3, rng.uniform(0.12, 0.25)),
            "solar": {"type": "renewable", "power": (rng.uniform(15, 35) * _sun(hours)).tolist()},
            "battery": _battery(energy, energy / 3, 0.95),
        }
        return {"role": "prosumer", "max_import": 80, "max_export": 40, "devices": devices}

    price = 0.13 * _two_peaks(rng, hours, 0.12) - 0.1 * _sun(hours) ** 3
    market = {"type": "grid", "price": price.tolist(), "max_import": 40 * count, "max_export": 10 * count}
    devices = {"market": market, "battery": _battery(8 * count, 4 * count, 0.92)}
    return {
        "leader": {"role": "dso", "tariff": {"min": 0.02, "max": 0.25}, "devices": devices},
        "followers": {f"f{j + 1}": prosumer() for j in range(count)},
    }


def _homes(rng: Generator, hours: Array, count: int) -> Tables:
    def home() -> Tables:
        rating, arriving = float(rng.choice([3.3, 6.6])), rng.uniform(7, 12)
        car = _battery(32, rating, 0.95) | {
            "type": "ev",
            "arrival": int(rng.choice([16, 18, 20, 22])),
            "departure": int(rng.choice([6, 8])),
            "min_energy": 5,
            "initial_energy": arriving,
            "final_energy": arriving + rng.uniform(8, 12),
        }
        cooling = {
            "type": "air_conditioner",
            "outdoor_temperature": (30 + 4.5 * np.cos((hours - 15) * np.pi / 12)).tolist(),
            "inertia": rng.uniform(0.9, 0.95),
            "cop": 2.5,
            "conductance": rng.uniform(0.2, 0.3),
            "max_power": 3.5,
            "min_temperature": 24,
            "max_temperature": 27,
            "initial_temperature": 25,
            "final_temperature": 25,
        }
        demand = {"type": "load", "power": (rng.uniform(0.5, 1.1) * _two_peaks(rng, hours, 0.12)).tolist()}
        return {"role": "consumer", "devices": {"demand": demand, "car": car, "cooling": cooling}}

    price = 0.165 * _two_peaks(rng, hours)
    tariff = {"min": (0.9 * price).tolist(), "max": (1.5 * price).tolist(), "mean": (1.2 * price).tolist()}
    devices = {
        "market": {"type": "grid", "price": price.tolist(), "max_import": 2.2 * count},
        "peaker": {"type": "generator", "max_power": 10 * count, "cost": 0.24},
    }
    return {
        "leader": {"role": "microgrid_operator", "tariff": tariff, "devices": devices},
        "followers": {f"f{j + 1}": home() for j in range(count)},
    }


KINDS = {"microgrids": _microgrids, "prosumers": _prosumers, "homes": _homes}
