"""Radial feeders from MATPOWER case files (format 2), restated in the keys of a case."""

import ast
import re
from collections import Counter
from collections.abc import Iterator
from itertools import compress
from math import hypot, prod, sqrt
from pathlib import Path
from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import InputError, hint, listing, warn
from stackgrid.scenarios.casefile import Tables
from stackgrid.scenarios.text import read_text

# What MATPOWER's index functions return, in their order: bus types and column numbers.
_INDEX_FUNCTIONS = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "acos", "asin", "atan", "abs")}
# `.*` and `./` are parsed as Python's `@` and `//`.
_OPERATORS = {ast.Add: np.add, ast.Sub: np.subtract, ast.MatMult: np.multiply, ast.FloorDiv: np.divide}
_SCALAR_OPERATORS = {ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
MAX_CELLS = 10**8  # in all that a file computes, for which a feeder of a million buses has room
_TOKENS = re.compile(r"""(?<![\w)\]])'[^'\n]*'|"[^"\n]*"|[%#][^\n]*|\.\.\.[^\n]*\n?|[^'"%#.;\n\[\]{}]+|.""", re.S)
# Python's parser reports too deep a nesting as RecursionError or MemoryError.
_UNREADABLE = (SyntaxError, ValueError, TypeError, LookupError, ArithmeticError, RecursionError, MemoryError)

Matrix = dict[str, Array]
_COLUMNS = {
    "bus": ("name", "type", "p", "q", "gs", "bs", "area", "vm", "va", "kv", "zone", "max_voltage", "min_voltage"),
    "branch": ("from", "to", "r", "x", "b", "rating", "rate_b", "rate_c", "ratio", "shift", "status"),
    "gen": ("bus", "p", "q", "q_max", "q_min", "voltage", "base", "status"),
}
_WITHOUT_EFFECT = {"gencost", "areas", "bus_name", "gentype", "genfuel"}  # on the power flow
_SLACK, _ISOLATED = 3, 4


def read_struct(text: str, source: str) -> dict[str, Any]:
    """The fields of the struct that a MATLAB function builds. `source` names the text in messages."""
    struct, names, cells = "mpc", {"pi": np.pi, "Inf": np.inf}, 0
    for line, statement in _statements(text):
        shown = " ".join(statement.split())
        if header := re.fullmatch(r"function\b ?\[? ?(\w+) ?\]? ?= ?[\w-]+ ?(\( ?\))?", shown):
            struct = header[1]
        elif statement not in ("end", "endfunction", "return"):
            try:
                with np.errstate(all="raise"):
                    cells += _assign(statement, names)
                if cells > MAX_CELLS:
                    raise InputError(f"the file computes more than {MAX_CELLS:,} numbers")
            except _UNREADABLE as error:
                reason = f": {error}" if isinstance(error, InputError) else ""
                raise InputError(
                    f"{source}, line {line}: cannot read `{shown[:70]}{' …' * (len(shown) > 70)}`{reason}. Only "
                    "matrices and arithmetic on their columns are read; MATPOWER's savecase writes any case as such."
                ) from None
    return {name.removeprefix(f"{struct}."): value for name, value in names.items() if name.startswith(f"{struct}.")}


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the line where it starts."""
    tokens: list[str] = []
    start, line, depth = 1, 1, 0
    for token in _TOKENS.findall(_without_block_comments(text)):
        depth += (token in "[{") - (token in "]}")
        word = " " if token.startswith("...") else token
        if token in ";\n" and depth <= 0:
            if tokens:
                yield start, "".join(tokens).strip()
            tokens = []
        elif token[0] not in "%#" and (tokens or word.strip()):
            start = start if tokens else line
            tokens.append(word)
        line += token.count("\n")
    if tokens:
        yield start, "".join(tokens).strip()


def _without_block_comments(text: str) -> str:
    """Blank the lines from `%{` to `%}`. Such comments nest, and one that is never closed is a comment of one line."""
    lines, opened, kept = text.split("\n"), [], []
    for at, line in enumerate(lines):
        kept.append((at, line))
        if line.strip() == "%{":
            opened.append(len(kept) - 1)
        elif line.strip() == "%}" and opened:
            del kept[opened.pop() :]
    code = dict(kept)
    return "\n".join(code.get(at, "") for at in range(len(lines)))


def _assign(statement: str, names: dict[str, Any]) -> int:
    """Carry out an assignment, and return how many numbers it set."""
    target, text = (side.strip() for side in statement.split("=", 1))
    if target.startswith("["):
        names.update(zip(re.findall(r"\w+|~", target), _INDEX_FUNCTIONS[text], strict=False))
        return 0
    if re.fullmatch(r"[A-Za-z][\w.]*", target):
        names[target] = _value(text, names)
        return int(np.size(names[target]))
    if not isinstance(cells := _parse(target), ast.Call):
        raise SyntaxError
    matrix, place = _cells(cells, names)
    matrix[place] = _value(text, names)
    return np.broadcast(*place).size


def _value(text: str, names: dict[str, Any]) -> Any:
    if re.fullmatch(r"""'[^']*'|"[^"]*"|\{.*\}""", text, re.S):
        return text[1:-1]
    if text.startswith("["):
        if not text.endswith("]"):
            raise InputError("the matrix does not end with ]")
        return _matrix(text[1:-1], names)
    return np.copy(_evaluate(_parse(text), names))


def _matrix(text: str, names: dict[str, Any]) -> Any:
    rows = [cells for row in re.split(r"[;\n]", text) if (cells := row.replace(",", " ").split())]
    for at, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(f"its row {at} has {len(row)} values, and its first has {len(rows[0])}")
    return np.array([[_number(cell, names) for cell in row] for row in rows], ndmin=2)


def _number(cell: str, names: dict[str, Any]) -> float:
    try:
        return float(cell)
    except ValueError:
        try:
            return float(np.asarray(_evaluate(_parse(cell), names)).item())
        except (SyntaxError, ValueError):
            raise InputError(f"{cell!r} is not a number") from None


def _parse(text: str) -> ast.expr:
    if re.search(r"@|//|\*\*|\^[^*/)]*\^", text):
        raise SyntaxError
    text = re.sub(r"\[[\w\s,]*\]", lambda names: str(names[0][1:-1].replace(",", " ").split()).replace("'", ""), text)
    for matlab, python in ((".*", "@"), ("./", "//"), (".^", "**"), ("^", "**"), (":", "...")):
        text = text.replace(matlab, python)
    return ast.parse(text, mode="eval").body


def _evaluate(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Name() | ast.Attribute():
            if (name := ast.unparse(node)) not in names:
                raise InputError(f"{name} is not defined")
            return names[name]
        case ast.List(elts=items):
            return np.array([_evaluate(item, names) for item in items])
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_evaluate(operand, names)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _evaluate(operand, names)
        case ast.BinOp(left=left, op=operator, right=right):
            a, b = _evaluate(left, names), _evaluate(right, names)
            if np.broadcast(a, b).size > max(np.size(a), np.size(b)):
                raise InputError("a row and a column are combined into a matrix")
            on_matrices = np.size(b) > 1 and (np.size(a) > 1 or not isinstance(operator, ast.Mult))
            return (_OPERATORS if on_matrices else _OPERATORS | _SCALAR_OPERATORS)[type(operator)](a, b)
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_evaluate(argument, names))
        case ast.Call():
            matrix, place = _cells(node, names)
            return matrix[place]
    raise SyntaxError


def _cells(node: ast.Call, names: dict[str, Any]) -> tuple[Any, Any]:
    """`matrix(rows, columns)`, counted from 1, as the matrix and a NumPy index."""
    matrix = _evaluate(node.func, names)
    axes = [
        np.arange(size) if ast.unparse(axis) == "..." else np.ravel(_evaluate(axis, names)) - 1
        for axis, size in zip(node.args, np.shape(matrix), strict=True)
    ]
    if any((axis < 0).any() or (axis % 1).any() for axis in axes):
        raise IndexError
    if prod(map(len, axes)) > np.size(matrix):
        raise InputError("it picks more cells than the matrix has")
    return matrix, np.ix_(*(axis.astype(int) for axis in axes))


def expand_feeder(tables: Tables) -> Tables:
    """A case's raw tables, with `network.file` replaced by what the file holds. The case's own keys override it."""
    given = tables.get("network")
    if not isinstance(given, dict) or not isinstance(given.get("file"), str):
        return tables
    given = dict(given)
    path, shape = Path(given.pop("file")), given.pop("loads", True)
    feeder = _Feeder(path, given.get("lines"))
    units = tables.get("units")
    per_megawatt = 1.0 if isinstance(units, dict) and units.get("power") == "MW" else 1e3
    loads = {} if shape is False else feeder.loads(per_megawatt, 1.0 if shape is True else shape)
    network = feeder.network() | {key: feeder.limit(key) for key in ("min_voltage", "max_voltage") if key not in given}
    return dict(overlaid({"network": network, "leader": {"devices": loads}}, {**tables, "network": given}))


class _Feeder:
    def __init__(self, path: Path, overrides: Any) -> None:
        self.path = path
        if path.suffix.lower() == ".mat":
            raise self.refusal("a binary .mat file is not read. Write it as a .m file with MATPOWER's savecase.")
        fields = read_struct(read_text(path), str(path))
        needed = ("baseMVA", *_COLUMNS)
        if missing := [f"mpc.{name}" for name in needed if name not in fields]:
            raise self.refusal(f"it lacks {listing(missing)}. A MATPOWER case in format 2 is expected.")
        if str(fields.pop("version", "2")) not in ("2", "2.0"):
            raise self.refusal("only format 2 is read. Convert it with MATPOWER's loadcase and savecase.")
        if unknown := [f"mpc.{name}" for name in fields if name not in (*needed, *_WITHOUT_EFFECT)]:
            raise self.refusal(f"Stackgrid has no model for {listing(unknown)}. Remove it from the file.")
        base = np.ravel(fields["baseMVA"])
        if base.dtype.kind != "f" or base.size != 1 or not 0 < base[0] < np.inf:
            raise self.refusal("mpc.baseMVA must be one number above zero.")
        self.base_mva = float(base[0])
        self.bus, self.branch, self.gen = (self._matrix(name, fields[name]) for name in _COLUMNS)
        self.buses = _names(self.bus["name"])
        self.ends = list(zip(_names(self.branch["from"]), _names(self.branch["to"]), strict=True))
        self.lines = _numbered([f"{start}-{end}" for start, end in self.ends])
        self._refuse_what_is_malformed()
        self._drop_isolated_buses()
        self._refuse_what_is_not_modelled(overrides if isinstance(overrides, dict) else {})

    def refusal(self, reason: str) -> InputError:
        return InputError(f"{self.path}: {reason}")

    def network(self) -> Tables:
        """Phase shifts are passed over: on a radial feeder they turn the angles, and change nothing else."""
        kv, slacks = dict(zip(self.buses, self.bus["kv"].tolist(), strict=True)), self._slacks()
        nominal, lines = kv[next(iter(slacks))], {}
        for at, (name, (start, end)) in enumerate(zip(self.lines, self.ends, strict=True)):
            r, x, rating, ratio, status = (
                float(self.branch[key][at]) for key in ("r", "x", "rating", "ratio", "status")
            )
            ohms = kv[end] * kv[end] / self.base_mva
            lines[name] = {"from": start, "to": end, "resistance": rounded(r * ohms), "reactance": rounded(x * ohms)}
            if 0 < rating < np.inf:
                lines[name]["max_current"] = rounded(1e3 * rating / (sqrt(3) * kv[end]))
            if not status:
                lines[name]["closed"] = False
            if kv[end] != nominal:
                lines[name]["voltage"] = rounded(kv[end] * 1e3)
            if ratio not in (0, 1) or kv[start] != kv[end]:
                lines[name]["ratio"] = ratio or 1.0
        buses, held = list(slacks), list(slacks.values())
        return {
            "type": "ac",
            "voltage": rounded(nominal * 1e3),
            "slack": buses if buses[1:] else buses[0],
            "slack_voltage": held if len(set(held)) > 1 else held[0],
            "lines": lines,
        }

    def _slacks(self) -> dict[str, float]:
        """The voltage of each slack bus: that of its first running generator, or else its own."""
        units = zip(_names(self.gen["bus"]), self.gen["voltage"].tolist(), self.gen["status"], strict=True)
        held = {bus: voltage for bus, voltage, status in reversed(list(units)) if status > 0}
        buses = zip(self.buses, self.bus["vm"].tolist(), self.bus["type"], strict=True)
        return {bus: held.get(bus, voltage) for bus, voltage, kind in buses if kind == _SLACK}

    def limit(self, key: str) -> float:
        """The voltage limit that every bus but the slack shares."""
        limits = sorted({*self.bus[key][self.bus["type"] != _SLACK].tolist()} or {*self.bus[key].tolist()})
        if len(limits) != 1:
            raise self.refusal(f"its buses differ in {key} ({listing(limits)}). Give one for all as network.{key}.")
        return float(limits[0])

    def loads(self, per_megawatt: float, shape: Any) -> Tables:
        p, q = self.bus["p"], self.bus["q"]
        self._refuse(
            (p < 0) | (q < 0) | ((p == 0) & (q != 0)),
            self.buses,
            "a load must draw active power at a lagging power factor, but does not at bus {}. "
            "Set network.loads = false, and give the loads as devices.",
        )
        return {
            f"load{bus}": {
                "type": "load",
                "bus": bus,
                "power": scaled(shape, rounded(active * per_megawatt)),
                "power_factor": active / hypot(active, reactive),
            }
            for bus, active, reactive in zip(self.buses, p.tolist(), q.tolist(), strict=True)
            if active
        }

    def _matrix(self, name: str, values: Any) -> Matrix:
        columns = _COLUMNS[name]
        if np.ndim(values) != 2 or values.shape[1] < len(columns):
            raise self.refusal(f"mpc.{name} must be a matrix of at least {len(columns)} columns.")
        matrix = dict(zip(columns, values.T, strict=False))
        for at, (key, column) in enumerate(matrix.items(), 1):
            bad = np.isnan(column) if key.startswith(("rat", "q_")) else ~np.isfinite(column)
            self._refuse(bad, range(1, len(column) + 1), f"mpc.{name} has no finite number in column {at}, row {{}}.")
        return matrix

    def _refuse_what_is_malformed(self) -> None:
        listed = Counter(self.buses)
        self._refuse([count > 1 for count in listed.values()], listed, "mpc.bus lists bus {} twice.")
        self._refuse(
            [not {*ends} <= listed.keys() for ends in self.ends], self.lines, "mpc.bus lacks an end of branch {}."
        )
        self._refuse(~np.isin(self.bus["type"], (1, 2, _SLACK, _ISOLATED)), self.buses, "bus {} is not of type 1 to 4.")
        if _SLACK not in self.bus["type"]:
            raise self.refusal("a feeder has one slack bus (type 3), but this has none.")

    def _drop_isolated_buses(self) -> None:
        """With them go their loads, branches and generators, whatever the status, as in MATPOWER."""
        live = self.bus["type"] != _ISOLATED
        if loaded := _names(self.bus["name"][~live & (self.bus["p"] != 0)]):
            warn(f"{self.path}: the load at bus {listing(loaded)} is left out, because the bus is isolated (type 4).")
        gone = self.bus["name"][~live]
        kept = ~np.isin(self.branch["from"], gone) & ~np.isin(self.branch["to"], gone)
        self.bus, self.branch, self.gen = (
            {key: column[rows] for key, column in matrix.items()}
            for matrix, rows in ((self.bus, live), (self.branch, kept), (self.gen, ~np.isin(self.gen["bus"], gone)))
        )
        self.buses = list(compress(self.buses, live))
        self.ends, self.lines = list(compress(self.ends, kept)), list(compress(self.lines, kept))

    def _refuse_what_is_not_modelled(self, overrides: Tables) -> None:
        """An open branch may hold anything, unless the case's `overrides` of the lines close it."""
        bus, branch, buses, lines = self.bus, self.branch, self.buses, self.lines
        for name, keys in overrides.items():
            if name not in lines and isinstance(keys, dict) and not keys.keys() & {"from", "to"}:
                turned = "-".join(reversed(str(name).split("-")))
                advice = f"Did you mean {turned}?" if turned in lines else hint(str(name), lines)
                raise self.refusal(f"it has no branch {name} for network.lines to change. {advice}")
        switched = {
            name: keys["closed"] for name, keys in overrides.items() if isinstance(keys, dict) and "closed" in keys
        }
        closed = np.array(
            [bool(switched.get(name, on)) for name, on in zip(lines, branch["status"], strict=True)], bool
        )
        reached, units = {end for ends in self.ends for end in ends}, _names(self.gen["bus"])
        for wrong, names, reason in (
            ([name not in reached for name in buses], buses, "no branch reaches bus {}. Add one, or give it type 4."),
            (bus["kv"] < 1e-6, buses, "bus {} has no baseKV, which is needed to state the lines in Ω."),
            ((bus["gs"] != 0) | (bus["bs"] != 0), buses, "shunts are not modelled, but bus {} has one (Gs or Bs)."),
            (closed & (branch["b"] != 0), lines, "line charging is not modelled, but branch {} has some (b)."),
            (
                (self.gen["status"] > 0) & ~np.isin(self.gen["bus"], bus["name"][bus["type"] == _SLACK]),
                units,
                "only the slack's generator is read, but one runs at bus {}. Set its status to 0, and add a device.",
            ),
        ):
            self._refuse(wrong, names, reason)

    def _refuse(self, wrong: Any, names: Any, reason: str) -> None:
        if culprits := [name for name, is_wrong in zip(names, wrong, strict=True) if is_wrong]:
            raise self.refusal(reason.format(listing(culprits)))


def _names(numbers: Array) -> list[str]:
    return [f"{number:.15g}" for number in numbers]


def _numbered(names: list[str]) -> list[str]:
    """Tell parallel branches apart: `4-5`, `4-5-2`."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name}-{seen[name]}")
    return unique


def rounded(value: float) -> float:
    """Drop the noise of converting to per unit and back."""
    return float(f"{value:.12g}")


def scaled(shape: Any, factor: float) -> Any:
    """A profile, as a case file writes it, times a number."""
    if isinstance(shape, str):
        return {"column": shape, "scale": factor}
    if isinstance(shape, dict):
        return {**shape, "scale": scaled(shape.get("scale", 1), factor)}
    values = shape if isinstance(shape, list) else [shape]
    if wrong := [value for value in values if not isinstance(value, int | float)]:
        raise InputError(f"network.loads must be true, false or a profile, but holds {wrong[0]!r}.")
    return [value * factor for value in shape] if isinstance(shape, list) else shape * factor


def overlaid(base: Any, over: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(over, dict)):
        return over
    return base | {key: overlaid(base.get(key), value) for key, value in over.items()}
