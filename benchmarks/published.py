"""Write the results in docs/systems/ from `stackgrid reproduce`: `python -m benchmarks.published [STUDY...]`."""

import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import stackgrid
from stackgrid.report.published import comparison, tally
from stackgrid.runs.reproduce import PAPERS

PAGES = Path(__file__).parents[1] / "docs" / "systems"
RESULTS = re.compile(r"(?s)(?<=<!-- Written by `python -m benchmarks.published`. -->\n).*(?=<!-- End -->)")


def results(summary: Mapping[str, Any]) -> str:
    """A study's tally, table and notes, in Markdown."""
    header, rows, notes = comparison(summary)
    table = ["| " + " | ".join(row) + " |" for row in (header, ["---", "---", "--:", "--:"], *rows)]
    opening = f"From `stackgrid reproduce {summary['study']}`. {tally(summary['lines'])}"
    return "\n".join(["", opening, "", *table, "", *(f"- {note}" for note in notes), "", ""])


def main(names: list[str]) -> None:
    for name in names or PAPERS:
        page, (study,) = PAGES / f"{name}.md", stackgrid.reproduce(name).studies
        before, after = RESULTS.split(page.read_text(encoding="utf-8"))
        page.write_text(before + results(study.summary) + after, encoding="utf-8", newline="\n")
        print(study)


if __name__ == "__main__":
    main(sys.argv[1:])
