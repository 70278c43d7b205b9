"""`stackgrid new`: working starting points."""

import json
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from stackgrid.errors import InputError
from stackgrid.runs.commands.options import AsJson
from stackgrid.runs.terminal import out, print_json

TEMPLATES = Path(__file__).parents[1] / "templates"

File = Annotated[Path, Argument(metavar="FILE", help="The file to write. It must not exist yet.")]
app = Typer(help="Write a case, a strategy or a device that works as it stands.", no_args_is_help=True)


@app.command()
def case(file: File, as_json: AsJson = False) -> None:
    """Write a small, commented case."""
    file = _write("case.toml", file)
    _tell(file, [str(file)], as_json)


@app.command()
def strategy(
    file: File,
    follower: Annotated[bool, Option("--follower", help="Write a follower's strategy instead.")] = False,
    as_json: AsJson = False,
) -> None:
    """Write a leader's strategy."""
    file = _write("follower.py" if follower else "leader.py", file)
    flags = ["--set", f"followers.MG3.strategy={file}"] if follower else ["--leader-strategy", str(file)]
    _tell(file, ["dso-hydrogen", *flags], as_json)


@app.command()
def device(file: File, as_json: AsJson = False) -> None:
    """Write a device type."""
    file = _write("device.py", file)
    table = f"{{type={json.dumps(str(file), ensure_ascii=False)}}}"
    _tell(file, ["dso-hydrogen", "--set", f"followers.MG1.devices.heater={table}"], as_json)


@app.command()
def schema(file: File, as_json: AsJson = False) -> None:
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


def _tell(file: Path, arguments: list[str], as_json: bool) -> None:
    command = shlex.join(["stackgrid", "run", *arguments])
    if as_json:
        print_json({"file": str(file), "command": command})
    else:
        out.print(f"Wrote {file}. Try it:\n  {command}")
