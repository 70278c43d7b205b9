"""Time zones as files name them."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackgrid.arrays import Array

HOUR = 3600
DAY = 24 * HOUR
PERIODS = {count + change * count // 24: count for count in (24, 48, 96, 288) for change in (-1, 0, 1)}
"""The usual number of periods in a day, by their number in a day of 23, 24 or 25 hours."""

OFFSETS = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "BST", "WEST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    "EEST": 3,
    "MSK": 3,
    "AWST": 8,
    "JST": 9,
    "KST": 9,
    "ACST": 9.5,
    "AEST": 10,
    "ACDT": 10.5,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "EDT": -4,
    "EST": -5,
    "CDT": -5,
    "CST": -6,
    "MDT": -6,
    "MST": -7,
    "PDT": -7,
    "PST": -8,
}
ALSO_WORDS = ("WEST", "EST", "WET", "Z")  # these name regions and weather too
# In a header, these stand for a clock that changes with the season.
_REGIONS = {
    "CET|CEST|MEZ|MESZ": "Europe/Brussels",
    "EET|EEST": "Europe/Athens",
    "WET|WEST": "Europe/Lisbon",
    "BST": "Europe/London",
    "EPT|EDT": "America/New_York",
    "CPT|CDT": "America/Chicago",
    "MPT|MDT": "America/Denver",
    "PPT|PDT": "America/Los_Angeles",
    "AEDT": "Australia/Sydney",
    "NZDT": "Pacific/Auckland",
}
_AREAS = "Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Canada|Europe|Indian|Pacific|US"


def offset_seconds(sign: str, hours: str, minutes: str | None) -> int:
    return (-1 if sign == "-" else 1) * (int(hours) * HOUR + int(minutes or 0) * 60)


@cache
def zone_in(text: str) -> tzinfo | None:
    """The zone that a header or a title names."""
    if named := re.search(rf"\b(?:Etc/GMT[+-]\d+|(?:{_AREAS})/[A-Za-z_/]+(?:-[A-Za-z]+)*)", text):
        try:
            return ZoneInfo(named[0])
        except (KeyError, ValueError, OSError):
            pass
    shift = re.search(r"(?i)(?:UTC|GMT) ?([+-]) ?(\d\d?)(?::?([0-5]\d))?", text.replace("−", "-"))
    if shift and int(shift[2]) < 15:
        return timezone(timedelta(seconds=offset_seconds(*shift.groups())))
    names = set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).upper()))
    for abbreviations, region in _REGIONS.items():
        if names & set(abbreviations.split("|")):
            return ZoneInfo(region)
    return next((timezone(timedelta(hours=OFFSETS[name])) for name in OFFSETS if name in names - {"Z"}), None)


def zone_of_notes(notes: list[str]) -> tzinfo | None:
    """The zone that a title or legend gives for the times. The time of an export says nothing of them."""
    for note in notes:
        about_times = re.search(r"(?i)time ?zone|zeitzone|\b(times|timestamps|hours|dates|zeiten)\b", note)
        if not re.search(rf"((?i:\bin|time ?zone\W?) |[(/])({'|'.join(ALSO_WORDS)})\b", note):
            note = re.sub(rf"(?i)\b({'|'.join(ALSO_WORDS)})\b", "", note)
        if about_times and not re.search(r"(?<![-+\d])\d\d?:\d\d", note) and (zone := zone_in(note[:200])):
            return zone
    return None


def zone_of_column(name: str, notes: list[str]) -> tzinfo | None:
    """The zone that a column's header names, or that a legend gives it, as in `time in UTC`."""
    entry = re.compile(rf"(?<!\w)(?<![Ll]ocal ){re.escape(name)}(?: in |: )([\w/+:-]+)")
    legend = (found[1] for note in notes if (found := entry.search(note)) and not re.search(r" \d\d?:\d\d", note))
    return next(filter(None, map(zone_in, [name, *legend])), None)


def standard_time(zone: tzinfo, year: int) -> tzinfo:
    """The fixed offset that a zone has outside its summer time."""
    return timezone(min(zone.utcoffset(datetime(year, month, 15)) or timedelta() for month in (1, 7)))


def to_instants(wall: Array, zone: tzinfo | None, second: NDArray[np.bool_] | None = None) -> Array:
    """Seconds of UTC for seconds on a clock: NaN in the skipped hour, and the `second` pass of the repeated one."""
    if zone is None:
        return wall
    first = np.ones(len(wall), bool) if second is None else ~second
    return _seconds(_index(wall).tz_localize(zone, ambiguous=first, nonexistent="NaT").tz_convert(None))


def to_wall(instants: Array, zone: tzinfo | None) -> Array:
    if zone is None:
        return instants
    return _seconds(_index(instants).tz_localize(UTC).tz_convert(zone).tz_localize(None))


def spell(instant: float, zone: tzinfo | None) -> str:
    return f"{_index(to_wall(np.array([instant]), zone))[0]:%Y-%m-%d %H:%M}"


def _index(seconds: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.round(seconds).astype("datetime64[s]"))


def _seconds(index: pd.DatetimeIndex) -> Array:
    return np.where(index.isna(), np.nan, index.as_unit("s").asi8)
