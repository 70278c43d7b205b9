"""Case files as plain tables: finding and parsing them, `extends`, overrides, and which file gave each key."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from stackgrid.errors import InputError, hint, warn
from stackgrid.scenarios.days import Day
from stackgrid.scenarios.plugins import FILE_REFERENCE
from stackgrid.scenarios.series import Source
from stackgrid.scenarios.table import NAMED, Table
from stackgrid.scenarios.text import decode, guess_encoding, read_bytes, read_text

DRAW_KINDS = {"uniform": (), "normal": ("min", "max"), "choice": ("weights",), "like": ()}
"""Each kind of draw, with the keys that it takes besides `times` and `plus`."""
DRAW_MODIFIERS = {"times", "plus", "min", "max", "weights"}

MAX_DEPTH = 32
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?+|'[^'\n]*+'?+)"""
_NEXT_PART = rf"\.[ \t]*+{_KEY_PART}[ \t]*+"
_ENDLESS_NUMBER = r"0[xob][0-9a-fA-F_]{1000}"
_MAY_BE_OVERSIZED = re.compile(rf"{_NEXT_PART}(?:{_NEXT_PART}){{{MAX_DEPTH - 1}}}"), re.compile(_ENDLESS_NUMBER)
_TOKEN = re.compile(
    r"#.*+|(?s:\"{3}(?:[^\\]|\\.?)*?(?:\"{3,5}|\Z)|'{3}.*?(?:'{3,5}|\Z))"  # comments and multi-line strings
    rf"|(?P<deep>{_KEY_PART}[ \t]*+(?:{_NEXT_PART}){{{MAX_DEPTH}}})|(?P<endless>{_ENDLESS_NUMBER})|{_KEY_PART}"
)
_PATH = re.compile(r"""\b(?:(?:file|series|history|extends)\s*=\s*"[^"\n]*"|\w+\s*=\s*"[^"\n]*\.py(?::\w+)?")""")
_ESCAPE = re.compile(r"\\\\|\\u[0-9a-fA-F]{4}")
_BLANKS = re.compile(r"[\u00a0\u2000-\u200f\u202f\u3000\ufeff]")  # they come with text from a web page
_ADVICE = {
    r"^[^#\"']*[“”„‘’‚«»]|[“”’]\s*(#|$)": 'Replace its curly quotes with straight ones, as in "text".',
    r"^```": "Remove the ``` lines that came with the copy.",
    r"[=,\[]\s*[−–—]\d": "Write the minus sign as a plain hyphen.",
    r"=\s*-?\d+,\d+\s*(#|$|[,}])": "Write numbers with a decimal point, and without separators.",
    r"[=,\[]\s*-?\.\d|\d\.\s*(#|$|[,}\]])": "A decimal point needs a digit on both sides, as in 0.5.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*\d\d?:\d\d\s*(#|$|[,}])": "Write a time of day in hours, as in 18.5.",
    r"=\s*\d{1,2}[./]\d{1,2}[./]\d{4}": "Write a date as 2026-03-29.",
    r"=\s*-?[\d.]+\s*(%|[^\W\d_eE])": "Leave the unit out, and write a share as 0.95.",
    r"^[^#}]*\{[^}]*$": "A table in braces must stand on one line. Give it a [heading] of its own instead.",
    r"\"[^\"]*\\": "Write a backslash as \\\\, or put the text in single quotes.",
    r"=\s*(?!true\b|false\b|inf\b|nan\b)[^\W\d]": 'Put text in straight quotes, as in type = "battery".',
    r"^\s*\[[^\]\"']*([^\x00-\x7f]|\w \w)": 'Quote a name that holds spaces or accents, as in [followers."Café 1"].',
}

Tables = dict[str, Any]

BUNDLED = Path(__file__).parent / "cases"
_FIRST_RELEASE = re.compile(
    "aggregator-game|dc-microgrid(-uncertain)?|disco-microgrids(-stochastic)?|dso-hydrogen(-scenarios)?|feeder-33"
    "|prosumer-reserves-[123]|remote-hybrid-[a-g]"
)
"""The bundled cases that come before a user's file of the same name."""
SCHEMA = Path(__file__).parent / "case.schema.json"


def is_draw(value: Any) -> bool:
    return isinstance(value, dict) and not DRAW_KINDS.keys().isdisjoint(value)


def load_toml(text: str, label: str) -> dict[str, Any]:
    """The tables that `tomllib` reads. Oversized text raises `InputError`, and other faults `TOMLDecodeError`.

    Keys are measured first, because tomllib takes time and memory in the square of a dotted key's length.
    """
    if any(sign.search(text) for sign in _MAY_BE_OVERSIZED):
        for token in _TOKEN.finditer(text):
            if token["deep"]:
                raise InputError(f"{label}: {too_deep(token[0])}")
            if token["endless"]:
                raise InputError(f"{label}: the number {token[0]:.20}… has over 1,000 digits. Shorten it.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{label} cannot be read: it nests too deeply, or holds an endless number.") from None


def too_deep(key: str) -> str:
    """The message for a key that lies below `MAX_DEPTH`."""
    return f"{key:.40}{'…' * (len(key) > 40)} lies more than {MAX_DEPTH} tables deep, where no key of a case does."


def parse_toml(text: str, label: str) -> dict[str, Any]:
    """A file's tables. In a path, backslashes may stand as Windows gives them."""
    try:
        return load_toml(_PATH.sub(_literal_path, text) if "\\" in text else text, label)
    except tomllib.TOMLDecodeError as error:
        if _BLANKS.search(text):
            return parse_toml(_BLANKS.sub(" ", text), label)
        raise InputError(f"{label}{_fault(str(error), text)}") from None


def _literal_path(match: re.Match[str]) -> str:
    return match[0].replace("\\", "\\\\") if "\\" in _ESCAPE.sub("", match[0]) else match[0]


def _fault(error: str, text: str) -> str:
    what, _, where = error.partition(" (at ")
    if not (number := re.match(r"line (\d+)", where)):
        return f" is not valid TOML: {what} at its end. Close every quote and bracket."
    line = text.split("\n")[int(number[1]) - 1].strip()
    if re.search("overwrite|twice|[Dd]uplicate|immutable|redefine", what):
        advice = "This key or table is given twice. Keep one, and add nothing to a table that stands in braces."
    else:
        advice = next((advice for sign, advice in _ADVICE.items() if re.search(sign, line[:500])), f"{what}.")
    return f", line {number[1]} is not valid TOML: {line if len(line) <= 100 else line[:99] + '…'}\n{advice}"


def split_key(dotted: str) -> list[str]:
    """The parts of a dotted key. A name that holds a dot stands in quotes."""
    part = r"""\s*+(?:"([^"]++)"|'([^']++)'|([^."'\s](?:\s*+[^."\s])*+))\s*+"""
    if not isinstance(dotted, str) or not re.fullmatch(rf"{part}(?:\.{part})*", dotted):
        raise InputError(f"{dotted!r} is not a dotted key, such as leader.tariff.max.")
    keys = ["".join(forms) for forms in re.findall(rf"{part}(?:\.|$)", dotted)]
    if len(keys) > MAX_DEPTH:
        raise InputError(too_deep(dotted))
    return keys


def parse_value(text: str) -> Any:
    """A value as typed on the command line: TOML where it is TOML, and text otherwise."""
    text = text.strip()
    if re.fullmatch(r"[-+]?(\.\d+|\d+\.)", text):
        return float(text)
    try:
        return load_toml(f"value = {text}", "A value")["value"]
    except tomllib.TOMLDecodeError:
        return {"true": True, "false": False}.get(text.lower(), text)


def parse_overrides(settings: Iterable[str] | None) -> dict[str, Any]:
    """Each `KEY=VALUE` of `--set`. The value `none` removes the key."""
    overrides = {}
    for setting in settings or ():
        key, _, text = (part.strip() for part in setting.partition("="))
        if not key or not text:
            raise InputError(f"--set {setting} is not KEY=VALUE. Write it as in --set leader.tariff.max=80.")
        overrides[key] = None if text.lower() == "none" else parse_value(text)
        if overrides[key] is not None and text[0] in "[{" and isinstance(overrides[key], str):
            raise InputError(
                f"--set {setting} is not a TOML list or table. Put text in quotes, and the whole setting in others, "
                """as in --set 'leader.strategy={name="flat"}'. Or set its keys one by one."""
            )
    return overrides


class _Whole(dict[str, Any]):
    """The keys of an object, such as a `Battery`. They replace a table, where a dict would be merged into it."""


def merged(base: Any, over: Any, key: str = "") -> Any:
    """`over`, with whatever it leaves unsaid taken from `base`. Both are the values of `key`."""
    if not isinstance(over, dict) or isinstance(over, _Whole):
        return over
    if isinstance(base, str) and "column" not in over and "file" not in over:
        base = _spelled_out(base, key, next(iter(over), ""))
    if not isinstance(base, dict):
        return over
    if key not in NAMED:
        if is_draw(over) or (is_draw(base) and not over.keys() <= DRAW_MODIFIERS):
            return over
        kind = "name" if key == "strategy" else "type"
        if key != "network" and kind in over and kind in base and over[kind] != base[kind]:
            return over  # another kind of device or strategy shares no keys with the old one
        if key == "horizon" and "start" in over:
            base = {k: v for k, v in base.items() if k != "steps"}
    return base | {k: merged(base.get(k), v, "" if key in NAMED else k) for k, v in over.items()}


def _spelled_out(name: str, key: str, inner: str) -> Any:
    """The table that a strategy's or a column's bare name stands for, where that table may hold the key `inner`."""
    if key == "strategy":
        return {"name": name}
    return {"file" if key == "history" else "column": name} if inner in Source.model_fields else name


def matches(tables: Tables, keys: Sequence[str]) -> list[list[str]]:
    """The keys that a key with `*` stands for. Those that lack a device or other name further on are passed over."""
    if "*" not in keys:
        return [list(keys)]
    found = _matches(tables, keys, "")
    if list(keys[:2]) == ["followers", "*"] and keys[2:]:  # a population's members are followers too
        found += _matches(tables, ["populations", *keys[1:]], "")
    if not found:
        raise InputError(f"{'.'.join(keys)} matches nothing in the case. Check the names before and after the *.")
    return found


def _matches(table: Any, keys: Sequence[str], parent: str) -> list[list[str]]:
    table, (key, *rest) = table if isinstance(table, dict) else {}, keys
    if key != "*" and key not in table and parent in NAMED and rest:
        return []
    names = list(table) if key == "*" else [key]
    tails = ((name, _matches(table.get(name), rest, name) if rest else [[]]) for name in names)
    return [[name, *tail] for name, each in tails for tail in each]


def put(tables: Tables, keys: Sequence[str], value: Any, may_add: bool) -> None:
    """Set one key in `tables`, whose tables on the way must be its own copies. None removes the key.

    Without `may_add`, a follower, device or line on the way must exist: one key alone never makes a new one.
    """
    table, dotted = tables, ".".join(keys)
    for depth, key in enumerate(keys):
        parent, last = keys[depth - 1] if depth else "", depth == len(keys) - 1
        in_file = parent == "lines" and keys[0] == "network" and "file" in tables["network"]  # which is read later
        if (
            parent in NAMED[:-1]
            and key not in table
            and not (in_file and not last)
            and (value is None if last else not may_add)
        ):
            raise InputError(f"{dotted} cannot be set: {parent} has no {key!r}. {hint(key, map(str, table))}")
        if last:
            break
        inner = table.get(key) if table.get(key) is not None else {}
        inner = {} if inner is True and key == "operating_reserve" else inner
        inner = anchored(inner._keys_given(), Path()) if isinstance(inner, Table) else inner
        table[key] = _spelled_out(inner, key, keys[depth + 1]) if isinstance(inner, str) else inner
        table = table[key]
        if not isinstance(table, dict):
            raise InputError(f"{dotted} cannot be set, because {'.'.join(keys[: depth + 1])} is not a table.")
    if (parent, key) == ("horizon", "start") and value is not None:
        table.pop("steps", None)
    if value is None and key in table:
        del table[key]
    elif value is not None or parent not in NAMED:  # a None that is kept lets validation see a misspelt key
        table[key] = merged(table.get(key), value, "" if parent in NAMED else key)


def copied(value: Any) -> Any:
    """A copy of the tables, which shares their values."""
    return {key: copied(inner) for key, inner in value.items()} if isinstance(value, dict) else value


def bundled_cases() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in BUNDLED.glob("*.toml")))


def describe_bundled() -> dict[str, str]:
    """The bundled cases by name, each with a line on what it is."""
    return {name: read_text(path).partition("\n")[0].lstrip("# ") for name, path in bundled_cases().items()}


def find_case(source: str | Path, folder: Path = Path(), holder: Path | None = None) -> Path:
    """The file behind a bundled name, or behind a path from `folder`. `holder` is the file that extends it.

    A bundled case that is newer than the first release yields to a file, which that release would have run.
    """
    bundled, path = bundled_cases(), _path(str(source), folder)
    candidates = path, path / "case.toml", Path(f"{path}.toml")
    file = next(filter(os.path.isfile, candidates), None)  # Path.is_file raises on a name that is too long
    if isinstance(source, str) and source in bundled:
        own = file and file.resolve() not in (bundled[source].resolve(), holder and holder.resolve())
        if file is None or not own or _FIRST_RELEASE.fullmatch(source):
            return bundled[source]
        warn(f"{shown(file)} is used, and not the bundled case {source}. To say so, write ./{source} for the file.")
    if file is not None:
        return file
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
    """A copy of the tables and profiles in `value`, with absolute paths, and each object's keys in its place."""
    if depth > MAX_DEPTH:
        raise InputError(too_deep(key))
    if isinstance(value, Table) and value._is_plain():
        return _Whole(anchored(value._keys_given(), folder, key, depth))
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
    return value.copy() if isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame) else value


def _meaning(key: Any, parent: str) -> str:
    """A user's name for a device or follower means nothing, and a strategy's `name` is the strategy."""
    return "" if parent in NAMED else parent if (parent, key) == ("strategy", "name") else str(key)


def _path(text: str, folder: Path) -> Path:
    if "\0" in text:
        raise InputError(f"{text!r} is not a file's name.")
    return (folder / os.path.expanduser(text.replace("\\", "/"))).absolute()  # noqa: PTH111 (Path's raises on ~name)


@dataclass(frozen=True)
class Origin:
    """`tables` is what comes of the `layers`, each of which is a label and its own keys, the lowest first."""

    tables: Tables
    label: str
    layers: Sequence[tuple[str, Tables]] = ()
    day: Day | None = None
    """In a run of days, the one that the profiles are cut to."""
    snapshot: Any = None
    """The values of the case that came of it, by which edits to that case are found."""
    edited: Sequence[tuple[str, ...]] = ()
    """The keys of profiles that such edits gave, which therefore reach no further than that case's horizon."""

    @classmethod
    def of_file(cls, source: str | Path) -> Self:
        path = find_case(source)
        return cls.of_tables({"name": path.stem} | read_file(path, str(source)), str(source), path)

    @classmethod
    def of_tables(cls, tables: Tables, label: str, path: Path | None = None) -> Self:
        """`tables`, over those of every case that they extend."""
        layers, seen = [(label, tables)], {path.resolve()} if path else set()
        while "extends" in layers[-1][1]:
            holder, own = layers[-1]
            base = own.pop("extends")
            if not isinstance(base, str | Path):
                raise InputError(f"{holder}: extends is {base!r}, but must be one case's name or path, in quotes.")
            try:
                path = find_case(base, path.parent if path else Path(), path)
            except InputError as error:
                raise InputError(f"{holder}: extends: {error}") from None
            if path.resolve() in seen:
                circle = " → ".join([*(name for name, _ in layers), shown(path)])
                raise InputError(f"{holder}: extends goes round in a circle: {circle}. Remove the key from one file.")
            seen.add(path.resolve())
            layers.append((shown(path), read_file(path, shown(path))))
        layers.reverse()
        return cls(reduce(merged, (own for _, own in layers)), label, layers)

    def overridden(self, overrides: Mapping[str, Any]) -> "Origin":
        """With each dotted key set to its value. None removes a key, and `*` stands for every name."""
        if not isinstance(overrides, Mapping):
            raise InputError(f'set is {overrides!r}, but must be a dict, as in {{"leader.tariff.max": 80}}.')
        if not overrides:
            return self
        tables, own, edited = copied(self.tables), Tables(), self.edited
        given = [(split_key(dotted), value) for dotted, value in overrides.items()]
        given.sort(key=lambda item: item[0] != ["horizon", "start"])  # it drops `steps`, which may be given too
        for pattern, value in given:
            may_add = any(other != pattern and other[:-1] == pattern[:-1] for other, _ in given)
            try:
                for keys in matches(tables, pattern):
                    put(tables, keys, anchored(value, Path(), keys[-1]), may_add)
                    mark(own, keys, value)
                    edited = [other for other in edited if list(other[: len(keys)]) != keys]
            except InputError as error:
                raise InputError(f"{self.label}: {error}") from None
        return Origin(tables, self.label, [*self.layers, (f"{self.label} (overridden)", own)], edited=edited)

    def holder(self, keys: Sequence[Any], fault: str = "") -> str:
        """The label of the last layer that holds `keys`, or most of them, and the keys within that `fault` names."""
        words = set(re.findall(r"[\w-]+", re.split(r"\. [A-Z]", fault)[0]))
        depths = {at: _depth(own, keys, words) for at, (_, own) in enumerate(self.layers)}
        best = max(reversed(depths), key=depths.__getitem__, default=None)
        return self.label if best is None or not depths[best] else self.layers[best][0]


def mark(own: Tables, keys: Sequence[str], value: Any) -> None:
    """Note a key in the tables of a layer."""
    for key in keys[:-1]:
        if not isinstance(own.get(key), dict):
            own[key] = {}
        own = own[key]
    own[keys[-1]] = copied(value)


def _depth(table: Any, keys: Sequence[Any], words: set[str]) -> int:
    if not isinstance(table, dict):
        return 0
    onward = [keys[0]] if keys else words
    return max((1 + _depth(table[key], keys[1:], words) for key in onward if key in table), default=0)
