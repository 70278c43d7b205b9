"""Our figures beside those of the five published studies, computed when asked."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from stackgrid.errors import InputError, hint
from stackgrid.report.record import FORMAT
from stackgrid.runs import published
from stackgrid.runs.published import RULE, VERDICTS, Finding, StudyRunner
from stackgrid.runs.settings import Watcher

STUDIES = {
    "disco-microgrids": (published.DISCO_SOURCE, published.disco_microgrids),
    "dso-hydrogen": (published.DSO_SOURCE, published.dso_hydrogen),
    "dc-microgrid": (published.DC_SOURCE, published.dc_microgrid),
    "remote-hybrid": (published.REMOTE_SOURCE, published.remote_hybrid),
    "prosumer-reserves": (published.PROSUMER_SOURCE, published.prosumer_reserves),
}
"""Each study's source, and the function that computes its findings."""


@dataclass(frozen=True)
class Study:
    name: str
    source: str
    findings: Sequence[Finding]
    runs: Sequence[Mapping[str, Any]]

    @property
    def summary(self) -> dict[str, Any]:
        lines = [finding.summary for finding in self.findings]
        return {"study": self.name, "source": self.source, "lines": lines, "runs": list(self.runs)}


@dataclass(frozen=True, repr=False)
class Reproduction:
    """The studies that were reproduced, as a `summary` and as a `table`."""

    studies: Sequence[Study]

    @property
    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"format": FORMAT, "rule": RULE, "studies": [study.summary for study in self.studies]}

    @property
    def table(self) -> pd.DataFrame:
        """A row for each study and figure."""
        rows = [
            finding.summary | {"study": study.name, "baseline": finding.baseline and finding.baseline.figure}
            for study in self.studies
            for finding in study.findings
        ]
        return pd.DataFrame(rows).set_index(["study", "figure"])

    @property
    def tally(self) -> str:
        counts = Counter(finding.verdict for study in self.studies for finding in study.findings)
        return " ".join(f"{verdict.capitalize()}: {counts[verdict]}." for verdict in VERDICTS)

    def __repr__(self) -> str:
        return f"<Reproduction of {', '.join(study.name for study in self.studies)}. {self.tally}>"


def reproduce(study: str | None = None) -> Reproduction:
    """Compute one published study's figures, or those of all five, and judge each against the print."""
    return Reproduction([compute(name, Watcher()) for name in chosen(study)])


def chosen(study: str | None) -> list[str]:
    if study is not None and study not in STUDIES:
        raise InputError(f"{study!r} is not a published study. {hint(str(study), STUDIES)}")
    return list(STUDIES) if study is None else [study]


def compute(name: str, watcher: Watcher) -> Study:
    (source, findings), runner = STUDIES[name], StudyRunner(name, watcher)
    return Study(name, source, list(findings(runner)), runner.runs)
