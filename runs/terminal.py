"""What every command prints with: results on standard output, and all else on standard error."""

import json
from collections.abc import Iterable
from typing import Any

from rich.console import Console
from rich.table import Table

out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False, default=str))


def print_table(header: Iterable[str], rows: Iterable[Iterable[str]], words: int = 1) -> None:
    """The first `words` columns are text, and the rest figures."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    for number, title in enumerate(header):
        table.add_column(title, justify="left" if number < words else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    width = None if out.is_terminal else 200
    Console(markup=False, highlight=False, emoji=False, width=width).print(table)
