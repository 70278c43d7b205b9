"""`stackgrid reproduce`."""

from typing import Annotated

from typer import Argument

from stackgrid.runs.commands.options import AsJson
from stackgrid.runs.terminal import out, print_json

_STUDIES = "disco-microgrids, dso-hydrogen, dc-microgrid, remote-hybrid or prosumer-reserves. The default is all five."


def reproduce(
    study: Annotated[str | None, Argument(metavar="[STUDY]", help=_STUDIES, show_default=False)] = None,
    as_json: AsJson = False,
) -> None:
    """Compute a published study's figures, and set them beside the print."""
    from stackgrid.runs.reproduce import Reproduction, chosen, compute
    from stackgrid.runs.reproduce.findings import RULE
    from stackgrid.runs.reproduce.showing import show_study
    from stackgrid.runs.watcher import watching

    studies = []
    for name in chosen(study):
        with watching() as watcher:
            studies.append(compute(name, watcher))
        if not as_json:
            show_study(studies[-1])
    if as_json:
        print_json(Reproduction(studies).summary)
    else:
        out.print(Reproduction(studies).tally, style="bold")
        out.print(RULE, soft_wrap=False)
