"""`stackgrid series`: what the reader makes of a file."""

import json
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from stackgrid.errors import InputError, listing

_SHOWN = 50  # hours in the terminal
_SETTLE = "Where the file leaves it open"


def _settles(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel=_SETTLE)


def series(
    file: Annotated[Path, typer.Argument(help="A text file or .xlsx workbook.")],
    column: Annotated[str | None, typer.Option(help="The column to read. Without it, the columns are listed.")] = None,
    day: Annotated[str | None, typer.Option(help="The local day, as 2026-03-29. By default, the whole file.")] = None,
    timezone: Annotated[str | None, typer.Option(help="Zone of the day, and of times that name none.")] = None,
    where: Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE", help="Pick rows of a long table.")] = None,
    fill: Annotated[str | None, typer.Option(help="Fill gaps: hold, linear or a number.")] = None,
    stamps: Annotated[str | None, _settles("Whether times are the start or the end of their intervals.")] = None,
    date_order: Annotated[str | None, _settles("dmy, mdy or ymd.")] = None,
    decimal: Annotated[str | None, _settles("The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, _settles("Such as cp1250.")] = None,
    sheet: Annotated[str | None, _settles("The workbook's sheet, or the table's title.")] = None,
    repeat: Annotated[bool, typer.Option("--repeat", help="Repeat a typical day, week or year.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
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
        typer.echo(json.dumps({"columns": columns, "tables": tables}) if as_json else text)
        return
    try:
        read = preview(source, start, timezone)
    except InputError as error:
        raise InputError(_with_flags(str(error))) from None
    if as_json:
        typer.echo(json.dumps({"values": read.values, "times": read.times} | read.facts))
        return
    lines = [f"{time.replace('T', ' ')}  {value:>12.6g}" for time, value in zip(read.times, read.values, strict=True)]
    if len(lines) > _SHOWN:
        lines[24:] = [f"and {len(lines) - 24} more; choose a day with --day, or get all with --json"]
    mean = sum(read.values) / len(read.values)
    summary = f"{len(read.values)} values: mean {mean:.6g}, from {min(read.values):.6g} to {max(read.values):.6g}"
    typer.echo("\n".join([_facts(read.facts), "", *lines, "", summary]))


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
