"""Random tables, written in random dialects, come back as they were."""

import csv
import io
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest

from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.series import Source, read_profile

pytestmark = pytest.mark.filterwarnings("error")

DAYS = [
    ("Europe/Berlin", "2026-03-29"),
    ("Europe/Berlin", "2026-10-25"),
    ("America/Chicago", "2025-11-02"),
    ("Australia/Sydney", "2026-10-04"),
    ("Asia/Kolkata", "2026-01-01"),
    ("Europe/Lisbon", "2024-02-29"),
    ("UTC", "2026-05-06"),
]
DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p", "%H:%M:%S.000"]
NAMES = ["Preis [€/MWh]", "Last (kW)", "Größe"]


def time_columns(rng, times, step):
    """Columns that tell the time, and whether they tell the two passes of a repeated hour apart."""
    date, clock = rng.choice(DATES), rng.choice(CLOCKS)
    both = f"{date} {clock}"
    periods = (times - times.normalize()) // step + 1
    spellings = [
        (lambda: {"Time": times.strftime(both)}, False),
        (lambda: {"Date": times.strftime(date), "Time": times.strftime(clock)}, False),
        (lambda: {"MTU": times.strftime(both) + " - " + (times + step).strftime(both)}, False),
        (lambda: {"From": times.strftime(both), "To": (times + step).strftime(both)}, False),
        (lambda: {"Interval ending": (times + step).strftime(both)}, False),
        (lambda: {"Date": times.strftime(date), "Period": periods.astype(str)}, True),
        (lambda: {"when": [time.isoformat() for time in times]}, True),
        (lambda: {"Time (UTC)": times.tz_convert("UTC").strftime(both)}, True),
        (lambda: {"timestamp": [str(int(time.timestamp())) for time in times]}, True),
    ]
    columns, exact = rng.choice(spellings)
    return columns(), exact


def table(rng, times, step, values):
    columns, exact = time_columns(rng, times, step)
    marks = rng.choice([("", "."), (",", "."), ("", ","), (".", ","), ("\xa0", ","), ("'", ".")])
    spelling = str.maketrans({",": marks[0], ".": marks[1], "-": rng.choice("-−")})
    for name, numbers in zip(NAMES, values, strict=True):
        columns[rng.choice([name, name.upper(), f" {name} "])] = [f"{x:,}".translate(spelling) for x in numbers]
    order = rng.choice([list(columns), list(columns)[::-1]])
    rows = [list(row) for row in zip(*(columns[name] for name in order), strict=True)]
    rows = rng.choice([rows, rows[::-1], rng.sample(rows, len(rows)) if exact else rows])
    if rng.random() < 0.15 and order[0] in ("Time", "MTU", "when", "Date") and order == list(columns):
        return [list(row) for row in zip(order, *rows, strict=True)]
    for extra in rng.sample([[], [""] * len(order), ["# checked, 2 times"]], rng.randrange(3)):
        rows.insert(rng.randrange(len(rows)), extra)
    above = rng.choice([[], [["Export; all zones, 2026"], []], [["Created:", "2026-01-31 12:00"], ["Meter", "4711"]]])
    below = rng.choice([[], [[], ["Legend: a, b; c"]], [["Total" if name in order[:1] else "" for name in order]]])
    return [*above, order, *rows, *below]


def write(rng, rows, folder):
    if rng.random() < 0.08:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(folder / "table.xlsx")
        return folder / "table.xlsx"
    text, separator, padding = io.StringIO(), rng.choice(",;\t|"), rng.choice([[], [""]])
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=rng.choice(["\n", "\r\n", "\r"]))
    writer.writerows(row + padding for row in rows)
    encoding = rng.choice(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-8" if "−" in text.getvalue() else "cp1252"]
    )
    (folder / "table.csv").write_bytes(text.getvalue().encode(encoding))
    return folder / "table.csv"


@pytest.mark.parametrize("seed", range(150))
def test_round_trip(seed, tmp_path):
    rng = random.Random(seed)
    zone, day = rng.choice(DAYS)
    step = pd.Timedelta(minutes=rng.choice([15, 30, 60]))
    first, last = (pd.Timestamp(day) + pd.Timedelta(days=shift) for shift in (-rng.randrange(3), rng.randint(1, 3)))
    times = pd.date_range(first, last, freq=step, tz=zone, inclusive="left")
    values = np.random.default_rng(seed).normal(0, rng.choice([1, 50, 5000]), (3, len(times))).round(rng.randint(1, 4))
    path = write(rng, table(rng, times, step, values), tmp_path)
    for name, numbers in zip(NAMES, values, strict=True):
        quarters = np.repeat(numbers[times.strftime("%F") == day], step // pd.Timedelta(minutes=15))
        per_step = rng.choice([1, 2, 4])
        read = read_profile(Source(file=path, column=name), Horizon(start=day, timezone=zone, step_hours=per_step / 4))
        assert read == pytest.approx(quarters.reshape(-1, per_step).mean(axis=1), abs=1e-9)
