"""Time and memory of the series reader against the size of a synthetic export, and beside pandas."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.series import Source, read_profile

ZONE, STAMP = "Europe/Berlin", "%d.%m.%Y %H:%M"
DAY = Horizon(start="2020-10-25", timezone=ZONE)


def export(path: Path, years: int) -> Path:
    """Quarter hours of ten series, with semicolons, decimal commas and local times."""
    times = pd.date_range("2020-01-01", periods=years * 35_136, freq="15min", tz=ZONE).strftime(STAMP)
    values = np.random.default_rng(years).normal(80, 40, (len(times), 10)).round(2)
    pd.DataFrame(values, times.rename("time"), list("abcdefgijk")).to_csv(path, sep=";", decimal=",")
    return path


def seconds(path: Path, column: str) -> float:
    start = time.process_time()
    read_profile(Source(file=path, column=column), DAY)
    return time.process_time() - start


def main() -> None:
    print("years      MB  first s  next column s  again s  x pandas  peak MB")
    with tempfile.TemporaryDirectory() as folder:
        for years in (1, 2):
            path = export(Path(folder) / f"{years}.csv", years)
            start = time.process_time()
            pd.to_datetime(pd.read_csv(path, sep=";", decimal=",")["time"], format=STAMP)
            pandas = time.process_time() - start
            first, other, again = (seconds(path, column) for column in "abb")
            path.touch()
            tracemalloc.start()
            seconds(path, "a")
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            size, peak_mb = path.stat().st_size / 1e6, peak / 1e6
            print(f"{years:5}{size:8.1f}{first:9.2f}{other:15.2f}{again:9.3f}{first / pandas:10.1f}{peak_mb:9.0f}")


if __name__ == "__main__":
    main()
