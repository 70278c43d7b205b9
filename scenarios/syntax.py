"""TOML as people type it, in files and on the command line."""

import re
import tomllib
from collections.abc import Iterable
from typing import Any

from stackgrid.errors import InputError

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


def parse_overrides(settings: Iterable[str]) -> dict[str, Any]:
    """Each `KEY=VALUE` of `--set`. The value `none` removes the key."""
    overrides = {}
    for setting in settings:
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
