"""Our figures beside those of the five published studies, computed when asked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from stackgrid.errors import InputError, hint
from stackgrid.report.published import Chart, tally
from stackgrid.report.record import FORMAT, RunRecord
from stackgrid.runs.folder import check_free
from stackgrid.runs.published import dc_microgrid, disco_microgrids, dso_hydrogen, prosumer_reserves, remote_hybrid
from stackgrid.runs.published.findings import RULE, Finding, StudyRunner
from stackgrid.runs.result import Result
from stackgrid.runs.settings import Observer
from stackgrid.runs.storable import Storable
from stackgrid.scenarios.case import Case

PAPERS = {
    "disco-microgrids": disco_microgrids,
    "dso-hydrogen": dso_hydrogen,
    "dc-microgrid": dc_microgrid,
    "remote-hybrid": remote_hybrid,
    "prosumer-reserves": prosumer_reserves,
}
"""Each study's module, which has its `SOURCE` and a function `study` that yields its findings and charts."""


@dataclass(frozen=True, repr=False, eq=False)
class Study(Storable):
    """One paper, reproduced: its `summary`, the `results` of its runs, its `tables`, `plot()` and `save()`."""

    kind: ClassVar[str] = "reproduction"

    name: str
    source: str
    findings: Sequence[Finding]
    charts: Sequence[Chart]
    runs: Sequence[Mapping[str, Any]]
    results: Sequence[Result]
    """One for each of `runs`."""

    @property
    def case(self) -> Case:
        """The case of its first run, under the study's name."""
        return self.results[0].case.model_copy(update={"name": self.name})

    @property
    def summary(self) -> dict[str, Any]:
        """Its entry under `studies` in the JSON."""
        lines = [finding.summary for finding in self.findings]
        return {"study": self.name, "source": self.source, "lines": lines, "runs": list(self.runs)}

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """`findings`, with a row for each figure, and the numbers behind each chart."""
        rows = [f.summary | {"baseline": f.baseline and f.baseline.figure} for f in self.findings]
        return {"findings": pd.DataFrame(rows).set_index("figure")} | {c.name: c.table for c in self.charts}

    @property
    def parts(self) -> dict[str, Storable]:
        return {f"runs/{number}": result for number, result in enumerate(self.results, 1)}

    def _record(self) -> RunRecord:
        record = super()._record()
        return replace(
            record,
            summary={"format": FORMAT, "rule": RULE} | record.summary,
            about=record.about | {"charts": [chart.layout for chart in self.charts]},
            parts={path: replace(part, transcript=()) for path, part in record.parts.items()},  # they are large
        )

    def __repr__(self) -> str:
        return f"<Study {self.name}. {tally(self.summary['lines'])}>"


@dataclass(frozen=True, repr=False)
class Reproduction:
    """The `studies` that were reproduced, together as a `summary` and as a `table`."""

    studies: Sequence[Study]

    @property
    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"format": FORMAT, "rule": RULE, "studies": [study.summary for study in self.studies]}

    @property
    def table(self) -> pd.DataFrame:
        """A row for each study and figure."""
        return pd.concat({study.name: study.tables["findings"] for study in self.studies}, names=["study"])

    @property
    def tally(self) -> str:
        """How many figures have each verdict."""
        return tally([line for study in self.studies for line in study.summary["lines"]])

    def _repr_html_(self) -> str:
        return "\n".join(study._repr_html_() for study in self.studies)

    def __repr__(self) -> str:
        return f"<Reproduction of {', '.join(study.name for study in self.studies)}. {self.tally}>"


def reproduce(study: str | None = None, *, out: str | Path | None = None, overwrite: bool = False) -> Reproduction:
    """Return a published study's figures beside ours, each with a verdict.

    Args:
        study: The study's name, such as `"dso-hydrogen"`. The default is all five, which takes minutes.
        out: A run folder to write, with the report. For all five, it gets a run folder for each.
        overwrite: Whether an earlier run folder there may be replaced.

    Returns:
        A `table` with a row for each figure, and the `studies`, each a `Study`.

    Examples:
        >>> found = stackgrid.reproduce("prosumer-reserves")  # doctest: +SKIP
        >>> verdicts, figures = found.table["verdict"], found.studies[0].plot()  # doctest: +SKIP
    """
    studies = []
    for name, folder in folders_of(study, out, overwrite).items():
        studies.append(compute(name, Observer()))
        if folder is not None:
            studies[-1].save(folder, overwrite=overwrite)
    return Reproduction(studies)


def folders_of(study: str | None, out: str | Path | None, overwrite: bool) -> dict[str, Path | None]:
    """The chosen studies, each with its run folder where `out` is given. A folder that is taken is refused."""
    if study is not None and study not in PAPERS:
        raise InputError(f"{study!r} is not a published study. {hint(str(study), PAPERS)}")
    if out is None:
        return dict.fromkeys(PAPERS if study is None else [study])
    folders = {name: Path(out, name) for name in PAPERS} if study is None else {study: Path(out)}
    for folder in folders.values():
        check_free(folder, overwrite)
    return dict(folders)


def compute(name: str, observer: Observer) -> Study:
    """Solve the runs of one of `PAPERS`."""
    paper, runner = PAPERS[name], StudyRunner(name, observer)
    found = list(paper.study(runner))
    findings, charts = [f for f in found if isinstance(f, Finding)], [c for c in found if isinstance(c, Chart)]
    return Study(name, paper.SOURCE, findings, charts, runner.runs, runner.results)
