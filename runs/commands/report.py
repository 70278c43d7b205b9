"""`stackgrid report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from stackgrid.runs.commands import options
from stackgrid.runs.terminal import out, print_json


def report(
    folder: Annotated[Path, Argument(metavar="RUN_DIR", help="The folder of a run, comparison, sweep or other study.")],
    as_json: options.AsJson = False,
) -> None:
    """Draw a run folder's report.html again. Nothing is solved, and none of the folder's code is run."""
    from stackgrid.runs.reopening import redraw

    path, verdict = redraw(folder)
    if as_json:
        print_json({"report": str(path), "verdict": verdict})
    else:
        out.print(f"{verdict}\nReport: {path}")
