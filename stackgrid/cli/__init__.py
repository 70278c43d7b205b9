"""The `stackgrid` command. Commands import Mesa and Pyomo only when they run, so that `--help` is quick."""

import sys
import warnings
from typing import Annotated, Any

import typer

from stackgrid import __version__
from stackgrid.cli import days, files, games, outages
from stackgrid.cli.console import err, out
from stackgrid.errors import StackgridError
from stackgrid.streams import safe_streams

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


for command in (
    games.run,
    days.simulate,
    days.federate,
    games.compare,
    outages.island,
    games.sweep,
    outages.stress,
    games.export,
    games.reproduce,
    games.agent,
    files.series,
    files.report,
    files.cases,
    files.check,
):
    app.command()(command)


app.add_typer(files.new, name="new")


def _print_version(asked: bool) -> None:
    if asked:
        out.print(f"stackgrid {__version__}")
        raise typer.Exit


@app.callback()
def _stackgrid(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Play pricing games between a grid's operator and its followers, and check them against the exact optimum."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    err.print(f"Warning: {message}", style="yellow")


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit. A reader that leaves early, as `head` does, changes neither its work nor its status."""
    with warnings.catch_warnings(), safe_streams() as output:
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="stackgrid")
        except StackgridError as error:
            err.print(f"Error: {error}", style="red")
            sys.exit(error.exit_status)
        finally:
            output.flush()
            if output.fault:
                err.print(f"Error: Standard output cannot be written: {output.fault.strerror}.", style="red")
                sys.exit(StackgridError.exit_status)
