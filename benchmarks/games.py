"""Seeded synthetic games, as the tables of a case file: three kinds with hourly prices, and nine with other terms."""

from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from stackgrid.arrays import Array
from stackgrid.runs.loading import load_case
from stackgrid.runs.scenarios import one_game
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.scenario_sets import scenarios_of

Tables = dict[str, Any]


def random_game(kind: str, seed: int, followers: int = 3, steps: int = 12) -> Tables:
    """`kind` is one of `KINDS` or `FEATURE_KINDS`. Now and then a game has no feasible outcome."""
    hours = (np.arange(steps) + 0.5) * 24 / steps
    game = (KINDS | FEATURE_KINDS)[kind](np.random.default_rng([seed, followers, steps]), hours, followers)
    return {
        "format": 1,
        "name": f"{kind}-{followers}x{steps}-{seed}",
        "horizon": {"steps": steps, "step_hours": 24 / steps},
        **game,
    }


def feature_game(kind: str, seed: int) -> Case:
    """A game of one of `FEATURE_KINDS`, small enough to prove. A stochastic plan's scenarios are joined into it."""
    followers = 3 if kind in ("buy-and-sell", "ev-retailer", "heat", "time-of-use") else 2
    case = load_case(random_game(kind, seed, followers, 24 if kind == "ev-retailer" else 8))
    return one_game(case, scenarios_of(case, 0)) if case.uncertainty else case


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


def _market(rng: Generator, hours: Array, count: int, **more: Any) -> Tables:
    price = 0.16 * _two_peaks(rng, hours, 0.18)
    return {"type": "grid", "price": price.tolist(), "max_import": 150 * count, **more}


def _demand(rng: Generator, hours: Array, share: float = 0.4) -> Tables:
    return _load(rng.uniform(8, 20) * _two_peaks(rng, hours, 0.15), share, rng.uniform(0.12, 0.26))


def _shiftable(rng: Generator, hours: Array) -> Tables:
    habit = rng.uniform(8, 13) * _two_peaks(rng, hours)
    powers = {"power": habit.tolist(), "min_power": (0.4 * habit).tolist(), "max_power": (1.8 * habit).tolist()}
    return {"type": "shiftable_load", **powers, "cost": rng.uniform(0.01, 0.04)}


def _solar(rng: Generator, hours: Array) -> Tables:
    return {"type": "renewable", "power": (rng.uniform(20, 60) * _sun(hours)).tolist()}


def _game(leader: Tables, sites: list[Tables], **each: Any) -> Tables:
    followers = {f"f{j + 1}": {"max_import": 80, "devices": devices, **each} for j, devices in enumerate(sites)}
    return {"leader": leader, "followers": followers}


def _energy(site: Tables) -> float:
    """What a site's loads would use in a day."""
    return 24 * sum(float(np.mean(device["power"])) for device in site.values() if "load" in device["type"])


def _periods(hours: Array) -> list[str]:
    return ["night" if hour < 6 else "peak" if 9 <= hour < 12 or 18 <= hour < 21 else "day" for hour in hours]


def _buy_and_sell(rng: Generator, hours: Array, count: int) -> Tables:
    market = _market(rng, hours, count, max_export=70 * count)
    market["export_price"] = [0.7 * price for price in market["price"]]
    tariff = {"min": 0.05, "max": 0.26, "mean": 0.18, "sell": {"min": 0.02, "max": 0.2, "mean": 0.08}}
    sites = [
        {"solar": _solar(rng, hours), "demand": _demand(rng, hours, 0.3), "battery": _battery(size, size / 4, 0.95)}
        for size in rng.uniform(15, 35, count)
    ]
    return _game({"tariff": tariff, "devices": {"market": market}}, sites, max_export=40)


def _regulated(rng: Generator, hours: Array, count: int, fee: float, margin: float) -> Tables:
    """A flat rate, a demand charge and a fee must recover a `margin` on the energy, at the least total cost."""
    sites = [{"demand": _demand(rng, hours, 0)} for _ in range(count)]
    for site in sites[::2]:
        site["laundry"] = _shiftable(rng, hours)
    for site in sites[1::2]:
        site["engine"] = {"type": "generator", "max_power": rng.uniform(4, 8), "cost": rng.uniform(0.13, 0.2)}
    charges = {"demand_charge": {"max": 1.5}, "fee": {"max": fee}}
    leader = {
        "objective": "total_cost",
        "min_profit": rng.uniform(0.7, 1.3) * margin * sum(map(_energy, sites)),
        "tariff": {"min": 0.05, "max": 0.4, "periods": "all", **charges},
        "devices": {"market": _market(rng, hours, count, demand_charge=0.9)},
    }
    return _game(leader, sites)


def _ev_retailer(rng: Generator, hours: Array, count: int) -> Tables:
    price = 0.7 * _two_peaks(rng, hours, 0.15)
    real_time = {"price": (1.2 * price).tolist(), "max_import": 1000, "max_export": 1000, "export_from": ["store"]}
    devices = {
        "day_ahead": {"type": "grid", "price": price.tolist()},
        "real_time": {"type": "grid", **real_time},
        "store": _battery(5000, 1000, 0.9),
    }
    followers = {}
    for j in range(count):
        parked = (hours - rng.uniform(0, 24)) % 24 < rng.uniform(9, 15)
        car = {"max_energy": 24, "initial_energy": 9.6, "final_energy": 21.6, "max_charge": (3.0 * parked).tolist()}
        followers[f"f{j + 1}"] = {
            "count": int(rng.integers(10, 51)),
            "devices": {"car": {"type": "battery", "max_discharge": 0, **car}},
        }
    tariff = {"min": (0.8 * price).tolist(), "max": (1.2 * price).tolist(), "mean": price.mean()}
    return {"leader": {"tariff": tariff, "devices": devices}, "followers": followers}


def _heat(rng: Generator, hours: Array, count: int) -> Tables:
    def converter(carrier: str, most: float, **outputs: float) -> Tables:
        return {"type": "energy_converter", "input": carrier, "outputs": outputs, "max_input": most}

    sites = [
        {
            "demand": _demand(rng, hours, 0.3),
            "radiators": {"type": "load", "carrier": "heat", "power": (size * (1 - 0.45 * _sun(hours))).tolist()},
            "heat_pump": converter("electricity", 4, heat=rng.uniform(2.2, 3.5)),
        }
        for size in rng.uniform(18, 35, count)
    ]
    sites[0]["tank"] = _battery(30, 6, 0.97) | {"carrier": "heat"}
    devices = {
        "market": _market(rng, hours, count),
        "gas": {"type": "grid", "carrier": "gas", "price": rng.uniform(0.04, 0.055)},
        "chp": converter("gas", 23 * count, electricity=0.35, heat=0.45),
        "boiler": converter("gas", 70 * count, heat=0.9),
    }
    tariff = {"min": 0.08, "max": 0.28, "mean": 0.18, "carriers": {"heat": {"min": 0.02, "max": 0.12, "mean": 0.07}}}
    return _game({"tariff": tariff, "devices": devices}, sites)


def _shifting_sites(rng: Generator, hours: Array, count: int) -> list[Tables]:
    return [{"demand": _demand(rng, hours), "laundry": _shiftable(rng, hours)} for _ in range(count)]


def _peak_shaving(rng: Generator, hours: Array, count: int) -> Tables:
    sites, bill = _shifting_sites(rng, hours, count), rng.uniform(0.14, 0.17)
    leader = {
        "objective": "peak",
        "min_profit": rng.uniform(0, 0.015) * sum(map(_energy, sites)),
        "tariff": {"min": 0.1, "max": 0.3, "periods": _periods(hours)},
        "devices": {"market": _market(rng, hours, count)},
    }
    game = _game(leader, sites)
    for follower in game["followers"].values():
        follower["max_cost"] = bill * _energy(follower["devices"])
    return game


def _quadratic(rng: Generator, hours: Array, count: int) -> Tables:
    sites = _shifting_sites(rng, hours, count)
    for site in sites:
        site["laundry"]["quadratic_cost"] = rng.uniform(0.002, 0.01)
    for site in sites[::2]:
        site["engine"] = {"type": "generator", "max_power": 8, "cost": rng.uniform(0.08, 0.14), "quadratic_cost": 0.008}
    for site in sites[1::2]:
        site["demand"]["quadratic_cost"] = 0.02
    tariff = {"scope": "follower", "min": 0.05, "max": 0.35, "mean": 0.19}
    return _game({"tariff": tariff, "devices": {"market": _market(rng, hours, count, quadratic_cost=4e-4)}}, sites)


def _risk(rng: Generator, hours: Array, count: int) -> Tables:
    sites = [{"solar": _solar(rng, hours), "demand": _demand(rng, hours, 0.3)}, *_shifting_sites(rng, hours, count - 1)]
    market = _market(rng, hours, count, max_export=100 * count)
    leader = {
        "risk": {"level": float(rng.choice([0.5, 0.7])), "weight": rng.uniform(0.3, 0.9)},
        "tariff": {"min": 0.05, "max": 0.3, "mean": 0.18},
        "devices": {"market": market},
    }
    prices = market["price"] * rng.lognormal(0, 0.35, (3, len(hours)))
    suns = np.outer(rng.uniform(0.2, 1.1, 3), sites[0]["solar"]["power"])
    series = {
        "price": {"history": prices.tolist(), "keys": {"leader.devices.market.price": 1}},
        "sun": {"history": suns.tolist(), "keys": {"followers.f1.devices.solar.power": 1}},
    }
    return _game(leader, sites, max_export=40) | {"uncertainty": {"plan": "stochastic", "series": series}}


def _time_of_use(rng: Generator, hours: Array, count: int) -> Tables:
    sites = _shifting_sites(rng, hours, count)
    store = {"max_energy": rng.uniform(15, 40), "max_charge": 4, "max_discharge": 4, "charge_efficiency": 0.9}
    sites[0]["battery"] = {"type": "battery", "cyclic": True, **store}
    tariff = {"min": 0.08, "max": 0.3, "mean": 0.18, "periods": _periods(hours)}
    return _game({"tariff": tariff, "devices": {"market": _market(rng, hours, count, demand_charge=0.4)}}, sites)


KINDS = {"microgrids": _microgrids, "prosumers": _prosumers, "homes": _homes}
"""One price for each step, and the most profit."""
FEATURE_KINDS = {
    "buy-and-sell": _buy_and_sell,
    "cost-recovery": partial(_regulated, fee=10, margin=0.12),
    "ev-retailer": _ev_retailer,
    "heat": _heat,
    "network-tariff": partial(_regulated, fee=4, margin=0.075),
    "peak-shaving": _peak_shaving,
    "quadratic": _quadratic,
    "risk": _risk,
    "time-of-use": _time_of_use,
}
"""Other tariffs, aims and costs."""
