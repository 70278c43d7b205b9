"""A reproduced study, as the terminal shows it."""

from stackgrid.report.verdict import figure
from stackgrid.runs.reproduce import Study
from stackgrid.runs.reproduce.findings import Finding
from stackgrid.runs.terminal import out, print_table


def show_study(study: Study) -> None:
    """Each cause is printed once, as a numbered note. A change is counted from the line's baseline."""
    causes = list(dict.fromkeys(finding.cause for finding in study.findings if finding.verdict != "matches"))
    rows = []
    for finding in study.findings:
        note = "" if finding.verdict == "matches" else f" [{causes.index(finding.cause) + 1}]"
        values = _with_change(finding.published, finding, 0), _with_change(finding.ours, finding, 1)
        rows.append([f"{finding.figure} ({finding.unit})", finding.verdict + note, *values])
    out.print(f"{study.name}: {study.source}", style="bold", soft_wrap=False)
    print_table(["Figure", "Verdict", "Published (change)", "Ours (change)"], rows, words=2)
    for number, cause in enumerate(causes, 1):
        out.print(f"[{number}] {cause}", soft_wrap=False)
    for run in study.runs:
        if run["status"] not in ("optimal", "converged"):
            out.print(f"The run for {run['label']} ended as {run['status']}: its figures are the best that it found.")
    out.print()


def _with_change(value: float, finding: Finding, side: int) -> str:
    change = f"({round(finding.changes[side], 3) + 0:+.1%})" if finding.changes else ""
    return f"{figure(round(value, 6))} {change:>9}"
