"""What every kind of result can do: be saved as a run folder, and be drawn."""

import platform
from collections.abc import Mapping
from datetime import datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from stackgrid import __version__
from stackgrid.errors import listing, warn
from stackgrid.report.record import RunRecord, plain
from stackgrid.runs.folder.packing import pack
from stackgrid.runs.folder.placing import REPORT, place
from stackgrid.runs.folder.writing import write_record
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import traits_of

_ADDRESSES = ("broker", "scheduler")  # they may hold a password, and run folders are passed around
_LIBRARIES = (
    "highspy",
    "mesa",
    "networkx",
    "numpy",
    "pandas",
    "plotly",
    "power-grid-model",
    "pyomo",
    "pyscipopt",
    "scipy",
)


class Storable:
    """A subclass gives `kind`, `case`, `summary` and `tables`, and may give `parts` and `settings`."""

    kind: ClassVar[str]

    if TYPE_CHECKING:  # a subclass may make these fields or properties

        @property
        def case(self) -> Case: ...

        @property
        def summary(self) -> dict[str, Any]: ...

        @property
        def tables(self) -> Mapping[str, pd.DataFrame]: ...

    def save(self, folder: str | Path | None = None, *, overwrite: bool = False) -> Path:
        """Write a run folder with its report, and return its path. The default is a fresh one under `results/`.

        `folder` must be new or empty. With `overwrite`, it may also be an earlier run folder.
        """
        from stackgrid.report.page import first_page

        record = self._record()
        if keys := [key for key in record.about.get("fileless", ()) if key != "leader.strategy"]:
            warn(
                f"The class of {listing(keys, most=3)} has no file of its own. The run folder will open and redraw, "
                "but not replay. To keep it whole, put the class in a file and name it as FILE.py:CLASS."
            )

        def fill(empty: Path) -> None:
            write_record(record, empty)
            (empty / REPORT).write_text(first_page(record), encoding="utf-8")

        name = record.case["name"][:28] + ("" if record.kind == "run" else f"-{record.kind}")
        return place(fill, folder, overwrite, name)

    def plot(self, name: str | None = None) -> Any:
        """The report's figures, as a dict of Plotly figures that a notebook displays, or the one called `name`."""
        from stackgrid.report.page import plot

        return plot(self._record(), name)

    def _record(self) -> RunRecord:
        tables, plugins, fileless = pack(self.case)
        given: Any = getattr(self, "settings", {})
        settings = plain(given if isinstance(given, Mapping) else vars(given))
        prices = {name: traits_of(device).wholesale_price for name, device in self.case.leader.devices.items()}
        about = {
            "created": datetime.now().astimezone().isoformat(timespec="seconds"),
            "settings": {key: value for key, value in settings.items() if key not in _ADDRESSES},
            "versions": _versions(),
            "fileless": fileless,
            "wholesale": {name: plain(price) for name, price in prices.items() if price is not None},
        }
        parts = {path: part._record() for path, part in getattr(self, "parts", {}).items()}
        return RunRecord(self.kind, plain(self.summary), self.tables, tables, about, parts, plugins)


@cache
def _versions() -> dict[str, str]:
    found = {"stackgrid": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        try:
            found[library] = version(library)
        except PackageNotFoundError:
            continue
    return found
