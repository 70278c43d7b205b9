"""Time series from market exports, weather files, meters and workbooks.

A file passes through `tables` (cells), `layouts` and `formats` (its tables), `time_columns` (each row's time),
`timeline` (each row's interval), `columns` (the series asked for) and `resampling` (the horizon's steps).
"""

from stackgrid.scenarios.series.columns import Source
from stackgrid.scenarios.series.headers import fold
from stackgrid.scenarios.series.reading import fit_series, list_tables, preview, read_history, read_profile
from stackgrid.scenarios.series.tables import DataTable, Grid, cell_at, parse_number, read_grids, read_values

__all__ = [
    "DataTable",
    "Grid",
    "Source",
    "cell_at",
    "fit_series",
    "fold",
    "list_tables",
    "parse_number",
    "preview",
    "read_grids",
    "read_history",
    "read_profile",
    "read_values",
]
