"""What a run folder holds, as plain data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

FORMAT = 1


@dataclass(frozen=True, repr=False, eq=False)
class RunRecord:
    """A result of any kind, without behaviour. Reports are drawn from this alone."""

    kind: str
    summary: dict[str, Any]
    tables: Mapping[str, pd.DataFrame]
    case: dict[str, Any]
    """The tables of the resolved case."""
    about: dict[str, Any]
    """When it was made, with which settings and which versions."""
    parts: Mapping[str, "RunRecord"] = field(default_factory=dict)
    """Results within this one, by the path of their folder."""
    plugins: Mapping[str, bytes] = field(default_factory=dict)
    """The source of each plug-in file, by the path under which `case` refers to it."""
    transcript: Iterable[Any] = ()
    folder: Path | None = None
    """Where it was read from."""

    def under(self, prefix: str) -> list["RunRecord"]:
        """The parts in one folder, such as `scenarios`."""
        return [part for path, part in self.parts.items() if path.startswith(f"{prefix}/")]


def plain(value: Any) -> Any:
    """`value` in the types that JSON and TOML share, with dates left as they are."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | pd.Series):
        return [item if type(item) is float else plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float | date) else str(value)
