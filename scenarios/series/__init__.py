"""Series as they are published and saved."""

from pathlib import Path

import numpy as np
import pandas as pd

from stackgrid.arrays import Array
from stackgrid.scenarios.horizon import Horizon, Moment, Timezone
from stackgrid.scenarios.table import Table


class Source(Table):
    """Where a profile's values stand."""

    column: str
    scale: float = 1.0
    file: Path | None = None
    start: Moment | None = None
    timezone: Timezone | None = None
    where: dict[str, str] = {}


def read_profile(source: Source, horizon: Horizon, unit: str | None = None) -> Array:
    """One value a step, scaled."""
    return np.asarray(pd.read_csv(source.file)[source.column], dtype=float) * source.scale


def fit_series(series: pd.Series, horizon: Horizon) -> Array:
    """One value a step, from a pandas series."""
    return np.asarray(series, dtype=float)
