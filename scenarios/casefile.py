"""Case files: finding them, and reading them as plain tables."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stackgrid.errors import InputError, hint, warn
from stackgrid.scenarios.merging import NAMED
from stackgrid.scenarios.merging import Tables as Tables
from stackgrid.scenarios.plugins import FILE_REFERENCE
from stackgrid.scenarios.syntax import MAX_DEPTH, parse_toml, too_deep
from stackgrid.scenarios.syntax import parse_overrides as parse_overrides
from stackgrid.scenarios.syntax import parse_value as parse_value
from stackgrid.scenarios.text import decode, guess_encoding, read_bytes, read_text

BUNDLED = Path(__file__).parent / "cases"
SCHEMA = Path(__file__).parent / "case.schema.json"


def bundled_cases() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in BUNDLED.glob("*.toml")))


def describe_bundled() -> dict[str, str]:
    """The bundled cases by name, each with a line on what it is."""
    return {name: read_text(path).partition("\n")[0].lstrip("# ") for name, path in bundled_cases().items()}


def find_case(source: str | Path, folder: Path = Path()) -> Path:
    """The file behind a bundled name, or behind a path from `folder`."""
    bundled = bundled_cases()
    if isinstance(source, str) and source in bundled:
        return bundled[source]
    path = _path(str(source), folder)
    for candidate in (path, path / "case.toml", Path(f"{path}.toml")):
        if os.path.isfile(candidate):  # noqa: PTH113 (Path.is_file raises on a name that is too long)
            return candidate
    nearby = [str(Path(source).with_name(file.name)) for file in _case_files(path.parent) if Path(source).name]
    nearest = hint(str(source), [*nearby, *bundled])
    advice = nearest if nearest.endswith("?") else "Check its path; `stackgrid cases` lists the bundled ones."
    raise InputError(f"{source} is neither a case file nor a bundled case. {advice}")


def _case_files(folder: Path) -> list[Path]:
    try:
        return list(folder.glob("*.toml*"))  # Notepad adds .txt
    except (OSError, ValueError):
        return []


def shown(path: Path) -> str:
    """A case file's name in messages."""
    if path.parent == BUNDLED:
        return path.stem
    path = Path(os.path.normpath(path))
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def read_file(path: Path, label: str) -> Tables:
    """One file's own tables, with every path made absolute."""
    if path.suffix.lower() in (".csv", ".xlsx", ".json", ".yaml", ".yml", ".py", ".m"):
        raise InputError(f"{label} is not a case file, which is TOML. `stackgrid new case FILE` writes one.")
    text = decode(content := read_bytes(path), label)
    if guess_encoding(content) == "cp1252" and (line := re.search(r"(?m)^[^#\n]*[^\x00-\x7f].*", text)):
        warn(f"{label} was read as Windows-1252, which gives {line[0][:80]!r}. If that is wrong, save it as UTF-8.")
    tables = parse_toml(text, label)
    try:
        return dict(anchored(tables, path.parent))
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def anchored(value: Any, folder: Path, key: str = "", depth: int = 0) -> Any:
    """A copy of the tables in `value`, with each path that they hold made absolute."""
    if depth > MAX_DEPTH:
        raise InputError(too_deep(key))
    if isinstance(value, Mapping):
        if key == "where":
            return dict(value)
        if key not in NAMED and isinstance(value.get("choice"), list):  # a population's draw
            return {**value, "choice": [anchored(option, folder, key, depth + 1) for option in value["choice"]]}
        return {k: anchored(v, folder, _meaning(k, key), depth + 1) for k, v in value.items()}
    if key in ("file", "series", "history") and isinstance(value, str | Path):
        return str(_path(str(value), folder))
    if key in ("type", "strategy") and isinstance(value, str) and (match := FILE_REFERENCE.fullmatch(value)):
        return str(_path(match["path"], folder)) + value[match.end("path") :]
    return value


def _meaning(key: Any, parent: str) -> str:
    """A user's name for a device or follower means nothing, and a strategy's `name` is the strategy."""
    return "" if parent in NAMED else parent if (parent, key) == ("strategy", "name") else str(key)


def _path(text: str, folder: Path) -> Path:
    if "\0" in text:
        raise InputError(f"{text!r} is not a file's name.")
    return (folder / os.path.expanduser(text.replace("\\", "/"))).absolute()  # noqa: PTH111 (Path's raises on ~name)
