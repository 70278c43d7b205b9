"""As much MATLAB as published MATPOWER feeders use: matrices, and arithmetic on their columns. Nothing is executed."""

import ast
import re
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from stackgrid.errors import InputError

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
