"""Time zones as files name them, and a cell's date, time of day or interval in any usual spelling."""

import re
import unicodedata
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from math import nan
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackgrid.arrays import Array
from stackgrid.scenarios.series.headers import FILLERS, MONTHS, fold

HOUR = 3600
DAY = 24 * HOUR
ORDERS = ("dmy", "mdy", "ymd")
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
AMBIGUOUS_ZONES = ("WEST", "EST", "WET", "Z")  # these name regions and weather too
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
    """The zone that a title or legend gives for the times. The zone of an export's own time is ignored."""
    for note in notes:
        about_times = re.search(r"(?i)time ?zone|zeitzone|\b(times|timestamps|hours|dates|zeiten)\b", note)
        if not re.search(rf"((?i:\bin|time ?zone\W?) |[(/])({'|'.join(AMBIGUOUS_ZONES)})\b", note):
            note = re.sub(rf"(?i)\b({'|'.join(AMBIGUOUS_ZONES)})\b", "", note)
        if about_times and not re.search(r"(?<![-+\d])\d\d?:\d\d", note) and (zone := zone_in(note[:200])):
            return zone
    return None


def zone_of_column(name: str, notes: list[str]) -> tzinfo | None:
    """The zone that a column's header names, or that a legend gives it, as in `time in UTC`."""
    entry = rf"(?<!\w)(?<![Ll]ocal ){re.escape(name)}(?: in |: )([\w/+:-]+)"
    about = (note for note in notes if name in note[:1000] and not re.search(r" \d\d?:\d\d", note))
    legend = (found[1] for note in about if (found := re.search(entry, note)))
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
    """Seconds on the clock of `zone` for seconds of UTC."""
    if zone is None:
        return instants
    return _seconds(_index(instants).tz_localize(UTC).tz_convert(zone).tz_localize(None))


def format_time(instant: float, zone: tzinfo | None) -> str:
    return f"{_index(to_wall(np.array([instant]), zone))[0]:%Y-%m-%d %H:%M}"


def _index(seconds: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.round(seconds).astype("datetime64[s]"))


def _seconds(index: pd.DatetimeIndex) -> Array:
    return np.where(index.isna(), np.nan, index.as_unit("s").asi8)


class Stamp(NamedTuple):
    """A cell's time in seconds, with NaN for what it does not give. The date is given as it reads in each order."""

    dmy: float = nan
    mdy: float = nan
    ymd: float = nan
    clock: float = nan
    offset: float = nan
    end: float = nan  # the time of day at which an interval ends
    repeat: float = 0  # 1 if marked as the second pass of the autumn's repeated hour

    @property
    def dated(self) -> bool:
        return self.dmy == self.dmy or self.mdy == self.mdy or self.ymd == self.ymd


_CLOCK = re.compile(
    r"(?<![\d:])(\d\d?)(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m\b))(?: ?([ap])\.?m\b\.?)?", re.IGNORECASE
)
_TAIL = re.compile(
    r"""\ ?(?:Uhr|hrs?|h)?\ ?\(?(?P<name>[A-Z]{1,5}\b|\*|[ab]\b)?
    (?:\ ?(?P<sign>[+-])(?P<hours>[01]?\d|2[0-4])(?::?(?P<minutes>[0-5]\d)|(?=\)?$)))?\)?
    (?:\ [A-Z]{3,4}|\ ?[(\[][A-Za-z_/\ ]+[)\]])?
    (?:\ ?(?:-|/|~|to|bis|à)\ ?(?P<rest>.*\d.*))?""",
    re.VERBOSE,
)
_COMPACT = re.compile(r"((?:19|20)\d\d-?\d\d-?\d\d)[T:_ ](\d\d)(\d\d)?(\d\d)?(Z|[+-]\d{4})?")
_DOTTED_CLOCK = re.compile(r"(?<=[\d.o] )(\d\d?)\.(\d\d)(?:\.(\d\d))?(?= |$)")
_HOURS = re.compile(r"(?:(.{6,}) )?(\d\d?) ?h? ?- ?(\d\d?) ?(?:h|Uhr)?")
_DATE_AND_HOUR = re.compile(r"(.{8,}) (\d\d)(\*)?")
_LABEL = re.compile(
    r"(?:hour ending|hour|hr|he|h|stunde|hora|ora|heure|period|sp)?[ _]?"
    r"(\d{1,3}) ?(?:([abxh*])|\.0+)?[ _]?(?:q([1-4]))?",
    re.IGNORECASE,
)
_DASHES = str.maketrans("−–—‐", "----")


def ascii_form(cell: str) -> str:
    """A cell with ordinary digits, dashes and spaces."""
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_DASHES)


@lru_cache(maxsize=2**16)
def parse_stamp(cell: str) -> Stamp | None:
    """A date, a time of day or both, with any offset and end. A bare number is none of these."""
    if not 3 <= len(cell) <= 90 or "\t" in cell:
        return None
    text = " ".join(ascii_form(cell).split())
    if compact := _COMPACT.fullmatch(text):
        text = "{} {}:{}:{}".format(*compact.groups("00")) + (compact[5] or "")
    clock = _CLOCK.search(text) or _CLOCK.search(text := _DOTTED_CLOCK.sub(r"\1:\2", text))
    if not clock:
        return _without_clock(text)
    head, tail, seconds = text[: clock.start()], text[clock.end() :], _clock_seconds(*clock.groups())
    if (ending := _tail(tail)) is None:  # the date, or its year, comes last
        head, ending = f"{head} {tail}", (nan, nan, 0)
    day = _date(head) if head else (nan, nan, nan)
    return None if day is None or seconds is None else Stamp(*day, seconds, *ending)


def parse_label(cell: str) -> tuple[float, float, float] | None:
    """A numbered hour such as `7`, `HE07`, `Hour 3B` or `H7Q2`: its number, its quarter, and whether it repeats."""
    if label := _LABEL.fullmatch(ascii_form(cell)):
        return int(label[1]), float(label[3] or nan), (label[2] or "a").lower() in "bx*"
    return None


def _without_clock(text: str) -> Stamp | None:
    if not text.isdigit() and (day := _date(text) or _date(text.partition(" - ")[0])):
        return Stamp(*day)
    if (hour := _DATE_AND_HOUR.fullmatch(text)) and int(hour[2]) <= 24 and (day := _date(hour[1])):
        return Stamp(*day, int(hour[2]) * HOUR, repeat=bool(hour[3]))
    hours = _HOURS.fullmatch(text)
    if hours and int(hours[2]) < 24 and (day := _date(hours[1]) if hours[1] else (nan, nan, nan)):
        return Stamp(*day, int(hours[2]) * HOUR, end=int(hours[3]) * HOUR)
    return None


@lru_cache(maxsize=2**12)
def _clock_seconds(hours: str, minutes: str | None, seconds: str | None, half: str | None) -> float | None:
    hour = int(hours) % 12 + 12 * (half in "pP") if half and int(hours) <= 12 else int(hours)
    total = hour * HOUR + int(minutes or 0) * 60 + round(float((seconds or "0").replace(",", ".")))
    return total if total <= DAY and int(minutes or 0) < 60 else None


@lru_cache(maxsize=2**8)
def _tail(text: str) -> tuple[float, float, float] | None:
    if not (tail := _TAIL.fullmatch(text)):
        return None
    name = tail["name"] or ""
    offset = offset_seconds(*tail.group("sign", "hours", "minutes")) if tail["sign"] else OFFSETS.get(name, nan) * HOUR
    end = parse_stamp(tail["rest"]) if tail["rest"] else Stamp()
    shift = offset - end.offset if end and abs(offset - end.offset) > 0 else 0  # to the start's clock
    return end and (offset, end.clock + shift, name in ("*", "B", "b", "X"))


@lru_cache(maxsize=2**12)
def _date(text: str) -> tuple[float, float, float] | None:
    if not re.fullmatch(r"[\w .,/'-]+", text):
        return None
    numbers = re.findall(r"\d+", text)
    names = [fold(name) for name in re.findall(r"[^\W\d_]+", text)]
    if not all(name in MONTHS or name in FILLERS for name in names):
        return None
    months = [str(MONTHS[name]) for name in names if name in MONTHS]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    elif re.fullmatch(r"\d{4}-\d\d", text):
        numbers.append("1")
    elif months and len(numbers) == 1 and len(numbers[0]) == 4:
        numbers += [months[-1], "1"]
    elif months and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        numbers = [year if len(year) == 4 else str(_year(year)), months[-1], day]
    elif not names and not re.search(r"\d([./-]) ?\d\d?\1 ?\d", text):
        return None
    if len(numbers) != 3:
        return None
    a, b, c = numbers
    found = (_midnight(a, b, c),) * 3 if len(a) == 4 else (_midnight(c, b, a), _midnight(c, a, b), _midnight(a, b, c))
    return found if Stamp(*found).dated else None


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) != 2 else 2000 if int(digits) < 70 else 1900)


def _midnight(year: str, month: str, day: str) -> float:
    try:
        found = date(_year(year), int(month), int(day))
    except (ValueError, OverflowError):
        return nan
    return (found - date(1970, 1, 1)).days * DAY if 1900 <= found.year <= 2200 else nan
