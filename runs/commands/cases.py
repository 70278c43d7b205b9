"""`stackgrid cases` and `stackgrid check`."""

from stackgrid.runs.commands.options import AsJson, CaseName, Overrides
from stackgrid.runs.terminal import out, print_json, print_table


def cases(as_json: AsJson = False) -> None:
    """List the bundled cases."""
    from stackgrid.scenarios.casefile import describe_bundled

    bundled = describe_bundled()
    if as_json:
        print_json({"cases": [{"name": name, "description": text} for name, text in bundled.items()]})
    else:
        print_table(["Case", "What it is"], bundled.items(), words=2)


def check(case: CaseName, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Validate a case, and see that some schedule keeps every limit."""
    from stackgrid.runs import checking
    from stackgrid.runs.watcher import watching
    from stackgrid.scenarios.casefile import parse_overrides

    with watching():
        facts = checking.check(case, set=parse_overrides(overrides or []))
    if as_json:
        print_json(facts)
    else:
        out.print(
            "{case} is valid. Followers: {followers}. Devices: {devices}. Buses: {buses}. "
            "Steps: {steps} of {step_hours:g} h.".format(**facts)
        )
