"""Cases small enough to work out on paper."""

import numpy as np
import pandas as pd

LOAD = "followers.home.devices.demand.power"


def shop(**uncertainty):
    """A home buys 10 kW at 0.3 from a leader that buys at 0.1, for four steps of six hours."""
    grid = {"type": "grid", "price": 0.1, "max_import": 12}
    return {
        "horizon": {"steps": 4, "step_hours": 6},
        "leader": {"tariff": {"min": 0, "max": 0.3, "fixed": 0.2}, "devices": {"grid": grid}},
        "followers": {"home": {"devices": {"demand": {"type": "load", "power": 10}}}},
        **({"uncertainty": uncertainty} if uncertainty else {}),
    }


def flat_days(*levels):
    """A history in which the home's load stays at one level all day."""
    return {"load": {"keys": {LOAD: 1}, "history": [[level] * 4 for level in levels]}}


def write_history(path, days, start="2025-01-01", **columns):
    times = pd.date_range(start, periods=24 * days, freq="h", name="time")
    pd.DataFrame({name: np.resize(values, len(times)) for name, values in columns.items()}, times).to_csv(path)
    return path
