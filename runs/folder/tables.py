"""Tables as CSV text, and back. The manifest keeps each table's layout, so that no type is ever guessed."""

import csv
import io
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stackgrid.report.record import plain

Layout = dict[str, Any]
_GUARDED = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")  # a spreadsheet would run these as a formula


def to_csv(table: pd.DataFrame) -> tuple[str, Layout]:
    """Columns with several levels are stacked: a column for each level, and one called `value`."""
    levels = table.columns.nlevels if table.columns.nlevels > 1 else 0
    numbered = table.index.names == [None] and table.index.equals(pd.RangeIndex(len(table)))
    keys = [] if numbered and not levels else [table.index.get_level_values(k) for k in range(table.index.nlevels)]
    index = [_write(key.to_series()) for key in keys]
    header = [key.name for key in keys]
    if levels:
        names = [_write(table.columns.get_level_values(k).to_series()) for k in range(levels)]
        columns = [(kind, cells * table.shape[1]) for kind, cells in index]
        columns += [(kind, [cell for cell in cells for _ in range(len(table))]) for kind, cells in names]
        columns.append(_write(pd.Series(table.to_numpy().ravel(order="F"))))
        header += [*table.columns.names, "value"]
    else:
        columns = index + [_write(column) for _, column in table.items()]
        header += list(table.columns)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_guard(None if name is None else str(name)) for name in header)
    writer.writerows(zip(*(cells for _, cells in columns), strict=True))
    layout = {"rows": len(columns[0][1]) if columns else 0, "index": len(keys), "types": [kind for kind, _ in columns]}
    return text.getvalue(), layout | (
        {"levels": levels, "length": len(table)} if levels else {"axis": table.columns.name}
    )


def from_csv(text: str, layout: Layout) -> pd.DataFrame:
    """Raises ValueError where the text does not fit the layout."""
    header, *rows = [row for row in csv.reader(io.StringIO(text, newline="")) if row] or [[]]
    kinds, keys, levels = layout["types"], layout["index"], layout.get("levels")
    length = (layout["length"] if levels else len(rows)) if rows else 0
    if any(len(row) != len(kinds) for row in (header, *rows)):
        raise ValueError(f"not every row has {len(kinds)} cells")
    if len(rows) != layout["rows"]:
        raise ValueError(f"it has {len(rows)} rows, where {layout['rows']} were written")
    names, cells = [_unguard(name) for name in header], [[row[k] for row in rows] for k in range(len(kinds))]

    def labels(places: range, part: slice) -> pd.Index:
        found = [pd.Index(_read(cells[k][part], kinds[k]), name=names[k]) for k in places]
        return found[0] if len(found) == 1 else pd.MultiIndex.from_arrays(found)

    index = labels(range(keys), slice(length)) if keys else pd.RangeIndex(length)
    if levels:
        values = np.asarray(_read(cells[-1], kinds[-1])).reshape(len(rows) // (length or 1), length).T
        return pd.DataFrame(values, index, labels(range(keys, keys + levels), slice(None, None, length or 1)))
    table = pd.DataFrame({k: _read(cells[k], kinds[k]) for k in range(keys, len(kinds))}, pd.RangeIndex(length))
    return table.set_axis(index).set_axis(pd.Index(names[keys:], name=layout["axis"]), axis=1)


def _write(column: pd.Series) -> tuple[str, list[str]]:
    if column.dtype == object:
        column = column.infer_objects()
    code = column.dtype.kind if isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) else "O"
    if code == "f":
        return "number", ["" if value != value else repr(value + 0.0) for value in column.tolist()]
    if code in "iub":
        return "boolean" if code == "b" else "integer", [str(value).lower() for value in column.tolist()]
    if code == "M":
        return f"time {column.dt.tz or ''}".strip(), ["" if pd.isna(time) else time.isoformat() for time in column]
    values = [None if absent else value for value, absent in zip(column.tolist(), column.isna(), strict=True)]
    if all(value is None or isinstance(value, str) for value in values):
        return "text", [_guard(value) for value in values]
    return "json", [_guard(json.dumps(plain(value), default=str)) for value in values]


def _read(cells: Sequence[str], kind: str) -> Any:
    match kind.split(" ", 1):
        case ["number"]:
            return np.array([float(cell or "nan") for cell in cells])
        case ["integer"]:
            return np.array([int(cell) for cell in cells], dtype=np.int64)
        case ["boolean"]:
            return np.array([cell.lower() == "true" for cell in cells], dtype=bool)
        case ["time"]:
            return pd.to_datetime(cells, format="ISO8601")
        case ["time", zone]:
            return pd.to_datetime(cells, format="ISO8601", utc=True).tz_convert(zone)
        case ["text"]:
            return [_unguard(cell) for cell in cells]
        case _:
            return [json.loads(_unguard(cell) or "null") for cell in cells]


def _guard(text: str | None) -> str:
    return "" if text is None else f"'{text}" if not text or text.startswith(_GUARDED) else text


def _unguard(cell: str) -> str | None:
    return cell.removeprefix("'") if cell else None
