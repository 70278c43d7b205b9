"""Case files as plain tables: finding, reading, extending and overriding them."""

import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from stackgrid.errors import InputError, hint
from stackgrid.scenarios.plugins import FILE_REFERENCE
from stackgrid.scenarios.population.draws import MODIFIERS, is_draw
from stackgrid.scenarios.text import read_text

Tables = dict[str, Any]

BUNDLED = Path(__file__).parent / "cases"
_NAMED_TABLES = ("followers", "populations", "devices", "lines")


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
        if candidate.is_file():
            return candidate
    raise InputError(f"{source} is neither a case file nor a bundled case. {hint(Path(source).stem, bundled)}")


def read_tables(path: Path, extended_by: tuple[Path, ...] = ()) -> Tables:
    """A file's tables, merged over those that it extends, with every path made absolute."""
    if path.resolve() in extended_by:
        raise InputError(f"{path}: extends: the case extends itself. Remove the key from one of the files.")
    try:
        tables: Tables = anchored(tomllib.loads(read_text(path)), path.parent)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error
    tables.setdefault("name", path.stem)
    return extended(tables, path.parent, (*extended_by, path.resolve()))


def extended(tables: Tables, folder: Path, extended_by: tuple[Path, ...] = ()) -> Tables:
    if "extends" not in tables:
        return tables
    own = dict(tables)
    try:
        base = find_case(str(own.pop("extends")), folder)
    except InputError as error:
        raise InputError(f"{extended_by[-1] if extended_by else 'The case'}: extends: {error}") from error
    return _merged(read_tables(base, extended_by), own)


def anchored(value: Any, folder: Path, key: str = "") -> Any:
    """`value` with each path that it holds made absolute."""
    if isinstance(value, dict) and isinstance(value.get("choice"), list):  # a population's draw
        return value | {"choice": [anchored(option, folder, key) for option in value["choice"]]}
    if isinstance(value, dict):
        return value if key == "where" else {k: anchored(v, folder, str(k)) for k, v in value.items()}
    if key in ("file", "series", "history") and isinstance(value, str | Path):
        return str(_path(str(value), folder))
    if key in ("type", "strategy", "name") and isinstance(value, str) and (match := FILE_REFERENCE.fullmatch(value)):
        return str(_path(match["path"], folder)) + value[match.end("path") :]
    return value


def _path(text: str, folder: Path) -> Path:
    return (folder / Path(text.replace("\\", "/")).expanduser()).absolute()


def _merged(base: Any, over: Any, key: str = "") -> Any:
    if not (isinstance(base, dict) and isinstance(over, dict)):
        return over
    if key != "devices" and (is_draw(over) or (is_draw(base) and not over.keys() <= MODIFIERS)):
        return over
    kind = "name" if key == "strategy" else "type"
    if key != "network" and kind in over and over[kind] != base.get(kind):
        return over  # another kind of device or strategy shares no keys with the old one
    if key == "horizon" and "start" in over:
        base = {k: v for k, v in base.items() if k != "steps"}
    return base | {k: _merged(base.get(k), v, k) for k, v in over.items()}


def overridden(tables: Tables, overrides: Mapping[str, Any]) -> Tables:
    """`tables` with each dotted key set to its value. None removes a key, and `*` stands for every name."""
    for dotted, value in sorted(overrides.items(), key=lambda item: item[0] != "horizon.start"):
        keys = _split(dotted)
        alone = not any(other != dotted and _split(other)[:-1] == keys[:-1] for other in overrides)
        tables = _set(tables, keys, 0, anchored(value, Path(), keys[-1]), alone)
    return tables


def _set(table: Any, keys: list[str], depth: int, value: Any, alone: bool) -> Tables:
    parent, key = keys[depth - 1] if depth else "", keys[depth]
    if isinstance(table, str) and (parent == "strategy" or key in ("scale", "file", "start", "timezone", "fill")):
        table = {"name" if parent == "strategy" else "column": table}
    if not isinstance(table, dict):
        raise InputError(f"{'.'.join(keys)} cannot be set, because {'.'.join(keys[:depth])} is not a table.")
    if key == "*":
        each = (_set({n: table[n]}, [*keys[:depth], n, *keys[depth + 1 :]], depth, value, alone) for n in table)
        return {name: entry for changed in each for name, entry in changed.items()}
    if depth < len(keys) - 1:
        if parent in _NAMED_TABLES and key not in table and alone:
            raise InputError(f"{'.'.join(keys)} cannot be set: {parent} has no {key!r}. {hint(key, table)}")
        return table | {key: _set(table.get(key, {}), keys, depth + 1, value, alone)}
    if value is None:
        return {k: v for k, v in table.items() if k != key}
    if (parent, key) == ("horizon", "start"):
        table = {k: v for k, v in table.items() if k != "steps"}
    return table | {key: _merged(table.get(key), value, key)}


def _split(dotted: str) -> list[str]:
    if '"' not in dotted and "'" not in dotted:
        return [key.strip() for key in dotted.split(".")]
    try:
        level, keys = tomllib.loads(f"{dotted} = 0"), []
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{dotted} is not a dotted key, such as leader.tariff.max.") from error
    while isinstance(level, dict):
        ((key, level),) = level.items()
        keys.append(key)
    return keys


def parse_value(text: str) -> Any:
    """A value as typed on the command line: TOML where it is TOML, and text otherwise."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return {"true": True, "false": False}.get(text.strip().lower(), text.strip())


def parse_overrides(settings: Iterable[str]) -> dict[str, Any]:
    overrides = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {setting} is not KEY=VALUE. Write it as in --set leader.tariff.max=80.")
        overrides[key.strip()] = parse_value(text)
    return overrides
