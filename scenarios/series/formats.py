"""Weather formats, whose clock is fixed by their specification: EPW, TMY3, NSRDB, PVWatts, PVGIS and KNMI.

They pass through the same reader as other files. pvlib's readers are not used, because they need each file exactly as
published, and fail on one that a spreadsheet has saved.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, timedelta, timezone, tzinfo
from itertools import groupby, zip_longest

from stackgrid.errors import InputError
from stackgrid.scenarios.series.headers import fold
from stackgrid.scenarios.series.layouts import find_tables
from stackgrid.scenarios.series.tables import Conventions, DataTable, Grid, Row, cell_at, parse_number
from stackgrid.scenarios.series.timestamps import HOUR, zone_in

_EPW_TIME = ("year", "month", "day", "hour", "minute")
_EPW_FIELDS = {  # by pvlib's names: the unit, and the value that marks a missing one
    "data_source_unct": ("", None),
    "temp_air": ("°C", 99.9),
    "temp_dew": ("°C", 99.9),
    "relative_humidity": ("%", 999),
    "atmospheric_pressure": ("Pa", 999_999),
    **dict.fromkeys(("etr", "etrn", "ghi_infrared", "ghi", "dni", "dhi"), ("Wh/m2", 9999)),
    **dict.fromkeys(("global_hor_illum", "direct_normal_illum", "diffuse_horizontal_illum"), ("lux", 999_999)),
    "zenith_luminance": ("cd/m2", 9999),
    "wind_direction": ("degrees", 999),
    "wind_speed": ("m/s", 999),
    **dict.fromkeys(("total_sky_cover", "opaque_sky_cover"), ("tenths", 99)),
    "visibility": ("km", 9999),
    "ceiling_height": ("m", 99_999),
    **dict.fromkeys(("present_weather_observation", "present_weather_codes"), ("", None)),
    "precipitable_water": ("mm", 999),
    "aerosol_optical_depth": ("", 0.999),
    "snow_depth": ("cm", 999),
    "days_since_last_snowfall": ("", 99),
    "albedo": ("", 999),
    "liquid_precipitation_depth": ("mm", 999),
    "liquid_precipitation_quantity": ("h", 99),
}
_TMY3_MISSING = -9900.0


def read_tables(grid: Grid, name: str) -> list[DataTable]:
    """The tables of a grid, each with the conventions of its format."""
    head = {fold(row[0]): row for row in grid.rows[:30]}
    if "location" in head and ("dataperiods" in head or "designconditions" in head or name.lower().endswith(".epw")):
        return _epw(grid, name, head["location"])
    tables = find_tables(grid, name)
    top = min((table.lines[0] for table in tables[:1] if table.lines), default=0)
    preamble = [row for row, line in zip(grid.rows[:100], grid.lines, strict=False) if line < top]
    return [replace(table, conventions=_conventions(table, preamble), sheet_tables=tables) for table in tables]


def _conventions(table: DataTable, preamble: list[Row]) -> Conventions:
    spans = zip(table.names, table.headers, strict=True)  # a header may have a row of groups above its names
    names = {fold("".join(parts[at:])): name for name, parts in spans for at in range(len(parts))}
    text = " ".join(table.notes)
    zone = _stated_zone(preamble)
    if {"stn", "yyyymmdd"} <= names.keys():  # its columns DD, T and Q are weather, although they sound like times
        times = tuple(names[key] for key in ("yyyymmdd", "hh", "h") if key in names)
        return Conventions("KNMI", UTC, time_columns=times)
    station = next((row for row in preamble if len(row) == 7 and None not in map(_number, row[3:])), None)
    if "timehhmm" in names and (station or "ghisource" in names):
        zone = _offset(station[3]) if station else zone
        missing = dict.fromkeys(table.names, _TMY3_MISSING)
        return Conventions("TMY3", zone, standard_time=True, ending=True, missing=missing)
    if "PVGIS" in text:  # its hourly files do not say that they are in UTC
        return Conventions("PVGIS", UTC, whole_hours=True)
    if "pvwatts" in text.lower() or "acsystemoutputw" in names:
        place = next((row for row in preamble if re.match(r"(?i)long", row[0])), ("", ""))
        longitude = _number(cell_at(place, 1))
        if longitude and re.search(r"\bW\b", place[0]):  # in degrees west
            longitude = -longitude
        return Conventions("PVWatts", zone, standard_time=True, longitude=longitude)
    if zone and {"year", "month", "day", "hour", "minute"} <= names.keys():
        return Conventions("NSRDB or SAM", zone, whole_hours=True)
    standard = re.search(r"(?i:local standard time)|(\bin |\()LST\b", " ".join([text, *table.names]))
    return Conventions(zone=zone, standard_time=bool(standard))


def _stated_zone(preamble: list[Row]) -> tzinfo | None:
    """The zone under a key in a row of keys, as NSRDB, SAM and Open-Meteo give it, or hours from UTC beside the key."""
    for keys, below in zip_longest(preamble, preamble[1:], fillvalue=()):
        values = dict(zip(map(fold, keys), below, strict=False)) if len(keys) > 2 else {}
        if len(keys) == 2 and _number(keys[1]) is not None:
            values = {fold(keys[0]): keys[1]}
        if zone := _offset(values.get("utcoffsetseconds", ""), 1):
            return zone
        for cell in filter(None, map(values.get, ("timezone", "tz", "utcoffset"))):
            if zone := _offset(cell) or zone_in(cell):
                return zone
    return None


def _number(cell: str) -> float | None:
    number = parse_number(cell)
    return number and (number.point if number.point == number.point else number.comma)


def _offset(cell: str, unit: int = HOUR) -> tzinfo | None:
    """The fixed zone of a number of hours from UTC."""
    number = _number(cell)
    if number is None or not abs(number * unit) <= 14 * HOUR:
        return None
    return timezone(timedelta(minutes=round(number * unit / 60)))


def _epw(grid: Grid, name: str, location: Row) -> list[DataTable]:
    """An EnergyPlus weather file has no row of names. Its hours run from 1 to 24, in the site's standard time."""
    if not (zone := _offset(cell_at(location, max(8, len(location) - 2)))):  # a comma in a name adds a field
        raise InputError(f"{name} has no time zone in its LOCATION line. Give hours from UTC in the ninth field.")
    body = [at for at, row in enumerate(grid.rows) if len(row) > 6 and re.fullmatch(r"\d[\d.,\s]*", row[0])]
    if not body:
        return []
    rows, names = [grid.rows[at] for at in body], [*_EPW_TIME, *_EPW_FIELDS]
    columns: list[Sequence[str]] = [[cell_at(row, at) for row in rows] for at in range(len(names))]
    # Writers disagree on the minutes, so the rows of an hour share it equally. Each is stamped with its end.
    counts = [len(list(same)) for _, same in groupby(row[:4] for row in rows)]
    per_hour = sorted(counts)[len(counts) // 2]
    columns[3] = ["" if (hour := _number(cell)) is None else f"{hour - 1:g}" for cell in columns[3]]
    columns[4] = [f"{(at % per_hour + 1) * 60 / per_hour:g}" for count in counts for at in range(count)]
    missing = {field: mark for field, (_, mark) in _EPW_FIELDS.items() if mark}
    return [
        DataTable(
            name,
            [(field,) for field in names],
            columns,
            [grid.lines[at] for at in body],
            [f"{field}: ({unit})" for field, (unit, _) in _EPW_FIELDS.items() if unit],
            title=grid.sheet,
            separator=grid.separator,
            encoding=grid.encoding,
            misaligned=frozenset(at for at, row in enumerate(rows) if len(row) > len(names)),
            conventions=Conventions("EPW", zone, ending=True, time_columns=_EPW_TIME, missing=missing),
        )
    ]
