"""Series as they are published and saved.

A file passes through `cells` (text), `layout` (tables), `roles` and `times` (what each row says of its time),
`timeline` (the interval that it stands for) and `fitting` (the horizon's steps).
"""

from stackgrid.scenarios.series.history import read_history
from stackgrid.scenarios.series.profile import fit_series, read_profile
from stackgrid.scenarios.series.source import Source

__all__ = ["Source", "fit_series", "read_history", "read_profile"]
