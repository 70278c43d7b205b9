"""The commands that read and write files without solving a game: `cases`, `check`, `series`, `report` and `new`."""

import json
import re
import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer, echo

from stackgrid.cli import options
from stackgrid.cli.console import out, print_json, print_table, watching
from stackgrid.cli.options import AsJson, CaseName, Overrides
from stackgrid.errors import InputError, listing

_SHOWN = 50  # hours in the terminal
_AMBIGUOUS = "Where the file leaves it open"


TEMPLATES = Path(__file__).parent / "templates"
File = Annotated[Path, Argument(metavar="FILE", help="The file to write. It must not exist yet.")]
new = Typer(help="Write a case, a strategy or a device that works as it stands.", no_args_is_help=True)


def cases(as_json: AsJson = False) -> None:
    """List the bundled cases."""
    from stackgrid.scenarios.casefile import describe_bundled

    bundled = describe_bundled()
    if as_json:
        print_json({"cases": [{"name": name, "description": text} for name, text in bundled.items()]})
    else:
        print_table(["Case", "What it is"], bundled.items(), words=2)


def check(
    case: CaseName,
    overrides: Overrides = None,
    method: options.Method = "iterative",
    seed: options.Seed = 0,
    broker: options.Broker = None,
    as_json: AsJson = False,
) -> None:
    """Validate a case, see that the method can take it, and that some schedule keeps every limit."""
    from stackgrid.runs import checks
    from stackgrid.scenarios.casefile import parse_overrides

    with watching():
        facts = checks.check(case, set=parse_overrides(overrides), method=method, seed=seed, broker=broker)
    if as_json:
        print_json(facts)
    else:
        out.print(
            "{case} is valid. Followers: {followers}. Devices: {devices}. Buses: {buses}. "
            "Steps: {steps} of {step_hours:g} h.".format(**facts)
        )


def _clarifies(text: str) -> Any:
    return Option(help=text, rich_help_panel=_AMBIGUOUS)


def series(
    file: Annotated[Path, Argument(help="A text file or .xlsx workbook.")],
    column: Annotated[str | None, Option(help="The column to read. Without it, the columns are listed.")] = None,
    day: Annotated[str | None, Option(help="The local day, as 2026-03-29. By default, the whole file.")] = None,
    timezone: Annotated[str | None, Option(help="Zone of the day, and of times that name none.")] = None,
    where: Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="Pick rows of a long table.")] = None,
    fill: Annotated[str | None, Option(help="Fill gaps: hold, linear or a number.")] = None,
    stamps: Annotated[str | None, _clarifies("Whether times are the start or the end of their intervals.")] = None,
    date_order: Annotated[str | None, _clarifies("dmy, mdy or ymd.")] = None,
    decimal: Annotated[str | None, _clarifies("The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, _clarifies("Such as cp1250.")] = None,
    sheet: Annotated[str | None, _clarifies("The workbook's sheet, or the table's title.")] = None,
    repeat: Annotated[bool, Option("--repeat", help="Repeat a typical day, week or year.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show what is read from a series file: a column's hourly means, and how the file was understood."""
    from pydantic import ValidationError

    from stackgrid.scenarios.horizon import Horizon
    from stackgrid.scenarios.series import Source, list_tables, preview

    pairs = [pair.partition("=") for pair in where or []]
    if wrong := [key for key, equals, _ in pairs if not equals]:
        raise InputError(f"--where {wrong[0]} has no value. Write it as KEY=VALUE, such as LMP_TYPE=LMP.")
    keys = {"fill": fill, "stamps": stamps, "date_order": date_order, "decimal": decimal, "encoding": encoding}
    rows = {key.strip(): value.strip() for key, _, value in pairs}
    try:
        source = Source.model_validate(
            {"column": column or "", "file": file, "where": rows, "sheet": sheet, "repeat": repeat} | keys
        )
        start = Horizon.model_validate({"steps": 1, "start": day, "timezone": timezone}).start
    except ValidationError as error:
        first = error.errors()[0]
        flag = str(first["loc"][0]).replace("start", "day").replace("_", "-")
        remedy = (
            "It must be hold, linear or a number." if flag == "fill" else first["msg"].removeprefix("Value error, ")
        )
        raise InputError(f"--{flag}: {remedy}") from None
    if column is None:
        tables = list_tables(source)
        columns = [name for table in tables for name in table["columns"]]
        text = "\n\n".join(map(_facts, tables)) + "\n\nAdd --column NAME and --day DATE to see the values."
        echo(json.dumps({"columns": columns, "tables": tables}) if as_json else text)
        return
    try:
        read = preview(source, start, timezone)
    except InputError as error:
        raise InputError(_with_flags(str(error))) from None
    if as_json:
        echo(json.dumps({"values": read.values, "times": read.times} | read.facts))
        return
    lines = [f"{time.replace('T', ' ')}  {value:>12.6g}" for time, value in zip(read.times, read.values, strict=True)]
    if len(lines) > _SHOWN:
        lines[24:] = [f"and {len(lines) - 24} more; choose a day with --day, or get all with --json"]
    mean = sum(read.values) / len(read.values)
    summary = f"{len(read.values)} values: mean {mean:.6g}, from {min(read.values):.6g} to {max(read.values):.6g}"
    echo("\n".join([_facts(read.facts), "", *lines, "", summary]))


def _with_flags(message: str) -> str:
    """The reader names the keys of a case file, which are flags here."""
    message = re.sub(r'where = \{ (.+?) = "(.*?)" \}', r"--where \1=\2", message)
    message = re.sub(r"(?<=[Ss]et )(fill|timezone|decimal|date_order|sheet|column)\b", r"--\1", message)
    message = re.sub(r"(Change|another column or) start", r"\1 --day", message)
    return (
        message.replace("set repeat = true", "add --repeat")
        .replace("--date_order", "--date-order")
        .replace("the profile start =", "--day")
    )


def _facts(facts: dict[str, Any]) -> str:
    def spelled(key: str, value: Any) -> str:
        if isinstance(value, dict):
            value = [f"{name} = {listing(labels, most=6)}" for name, labels in value.items()]
        if isinstance(value, list):
            return f"\n{'':14}".join(value)
        return repr(value) if key in ("separator", "decimal") else f"{value:g}" if key == "row_minutes" else str(value)

    return "\n".join(f"{key.replace('_', ' '):14}{spelled(key, value)}" for key, value in facts.items() if value)


def report(
    folder: Annotated[Path, Argument(metavar="RUN_DIR", help="The folder of a run, comparison, sweep or other study.")],
    as_json: options.AsJson = False,
    figures: Annotated[Path | None, Option(metavar="DIR", help="Also write each figure, with its data as CSV.")] = None,
    format: Annotated[str | None, Option(metavar="svg|pdf", help="The figures' format. The default is svg.")] = None,
    only: Annotated[list[str] | None, Option(metavar="NAME", help="Write only this figure. May be repeated.")] = None,
    width: Annotated[float | None, Option(metavar="MM", help="The figures' width. The default is 88.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace figures' files of the same names.")] = False,
) -> None:
    """Draw a run folder's report.html again. Nothing is solved, and none of the folder's code is run."""
    from stackgrid.runs.stored import open_run, redraw

    given: dict[str, Any] = {"format": format, "only": only or None, "width": width, "overwrite": overwrite or None}
    given = {flag: value for flag, value in given.items() if value is not None}
    if given and figures is None:
        raise InputError(f"--{next(iter(given))} applies to the figures' files. Add --figures DIR.")
    path, verdict = redraw(folder)
    files = [] if figures is None else open_run(folder).save_figures(figures, **given)
    if as_json:
        written = {} if figures is None else {"figures": [str(file) for file in files]}
        print_json({"report": str(path), "verdict": verdict} | written)
    else:
        out.print(f"{verdict}\nReport: {path}" + f"\nFigures: {len(files):,} in {figures}" * (figures is not None))


@new.command("case")
def new_case(file: File, as_json: AsJson = False) -> None:
    """Write a small, commented case."""
    file = _write("case.toml", file)
    _show_next_step(file, [str(file)], as_json)


@new.command("strategy")
def new_strategy(
    file: File,
    follower: Annotated[bool, Option("--follower", help="Write a follower's strategy instead.")] = False,
    as_json: AsJson = False,
) -> None:
    """Write a leader's strategy."""
    file = _write("follower.py" if follower else "leader.py", file)
    flags = ["--set", f"followers.MG3.strategy={file}"] if follower else ["--leader-strategy", str(file)]
    _show_next_step(file, ["dso-hydrogen", *flags], as_json)


@new.command("device")
def new_device(file: File, as_json: AsJson = False) -> None:
    """Write a device type."""
    file = _write("device.py", file)
    table = f"{{type={json.dumps(str(file), ensure_ascii=False)}}}"
    _show_next_step(file, ["dso-hydrogen", "--set", f"followers.MG1.devices.heater={table}"], as_json)


@new.command("schema")
def new_schema(file: File, as_json: AsJson = False) -> None:
    """Write the JSON Schema of case files, for an editor."""
    from stackgrid.scenarios.casefile import SCHEMA

    file = _write(SCHEMA, file)
    if as_json:
        print_json({"file": str(file)})
    else:
        out.print(f"Wrote {file}. Start a case in its folder with the line:\n  #:schema ./{file.name}")


def _write(template: str | Path, file: Path) -> Path:
    source = TEMPLATES / template
    if file.is_dir():
        raise InputError(f"{file} is a folder. Name a file, such as {file / ('mine' + source.suffix)}.")
    if file.suffix not in ("", source.suffix):
        raise InputError(f"{file} must end in {source.suffix}, as in {file.with_suffix(source.suffix)}.")
    file = file.with_suffix(source.suffix)
    if file.exists():
        raise InputError(f"{file} exists, and is left as it is. Choose another name, or delete it first.")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("xb") as written:
            written.write(source.read_bytes())
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}.") from error
    return file


def _show_next_step(file: Path, arguments: list[str], as_json: bool) -> None:
    command = shlex.join(["stackgrid", "run", *arguments])
    if as_json:
        print_json({"file": str(file), "command": command})
    else:
        out.print(f"Wrote {file}. Try it:\n  {command}")
