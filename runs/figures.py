"""A result's figures as files: a vector drawing and a CSV table for each, and their captions."""

import re
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from stackgrid.errors import InputError, listing
from stackgrid.report import export
from stackgrid.report.record import RunRecord
from stackgrid.runs.folder import is_run_folder, safe_name
from stackgrid.runs.tables import to_csv


def write_figures(
    record: RunRecord,
    folder: str | Path,
    format: str = "svg",
    only: str | Sequence[str] = (),
    width: float = 88,
    overwrite: bool = False,
) -> list[Path]:
    """The paths of the drawings that it wrote. Nothing is written unless all of them could be drawn."""
    target = Path(folder).expanduser()
    if is_run_folder(target):
        raise InputError(f"{target} is a run folder, whose tables the figures' data would replace. Name another.")
    panels = export.panels_to_print(record, [only] if isinstance(only, str) else only)
    named = dict(zip(_distinct_stems([panel.name for panel in panels]), panels, strict=True))
    figures = [target / f"{stem}.{format}" for stem in named]
    files = {target / f"{stem}.csv": to_csv(export.table_of(panel))[0].encode() for stem, panel in named.items()}
    captions = (f"{stem}: {panel.title}. {panel.caption}\n" for stem, panel in named.items())
    files[target / "captions.txt"] = re.sub(r" Click [^.]*\.", "", "".join(captions)).encode()
    try:
        taken = [path for path in figures if path.exists()]
        taken += [path for path, content in files.items() if path.exists() and path.read_bytes() != content]
        if taken and not overwrite:
            names = listing((path.name for path in taken), most=3)
            raise InputError(f"{target} already holds {names}. Name another folder, or use --overwrite.")
        files |= zip(figures, export.drawings(panels, format, width), strict=True)
        target.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}. Choose another folder.") from error
    return figures


def _distinct_stems(names: Sequence[str]) -> list[str]:
    """A file's name for each of `names`. No two are alike, even where a file system ignores case."""
    stems: dict[str, str] = {}
    for name in names:
        base = safe_name(name, most=80)
        stem = next(s for n in count(1) if (s := base + f"-{n}" * (n > 1)).casefold() not in stems)
        stems[stem.casefold()] = stem
    return list(stems.values())
