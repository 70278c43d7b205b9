import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def prices(tmp_path_factory):
    """A file of synthetic hourly prices for all of 2024, on Berlin's clock."""
    times = pd.date_range("2024-01-01", "2025-01-01", freq="h", tz="Europe/Berlin", inclusive="left")
    values = np.random.default_rng(0).uniform(0.1, 0.3, len(times)).round(3)
    path = tmp_path_factory.mktemp("series") / "prices.csv"
    pd.DataFrame({"time": times, "price": values}).to_csv(path, index=False)
    return path
