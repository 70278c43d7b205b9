"""The messages of a run as JSON lines, after one line that gives the format."""

import gzip
import json
import zlib
from collections.abc import Iterable, Iterator, Sized
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from stackgrid.errors import InputError
from stackgrid.market.wire import dumps, loads

FORMAT = 1
MOST_UNCOMPRESSED = 20_000  # messages, or about 10 MB


def write_transcript(messages: Iterable[Any], folder: Path) -> str:
    """Returns the file's name."""
    assert isinstance(messages, Sized)
    path = folder / ("transcript.jsonl.gz" if len(messages) > MOST_UNCOMPRESSED else "transcript.jsonl")
    with _open(path, "w") as file:
        file.write(json.dumps({"format": FORMAT, "messages": len(messages)}) + "\n")
        file.writelines(dumps(message) + "\n" for message in messages)
    return path.name


@dataclass(frozen=True)
class StoredTranscript:
    """Reads its messages one at a time, each time that it is iterated."""

    path: Path
    length: int

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        read = 0
        try:
            with _open(self.path, "r") as file:
                file.readline()
                for line in filter(str.strip, file):
                    yield loads(line)
                    read += 1
        except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.path} is damaged at message {read + 1}: {error}") from error
        if read != self.length:
            raise InputError(f"{self.path} is damaged: it holds {read} of {self.length} messages.")


def _open(path: Path, mode: Any) -> TextIO:
    encoding = "utf-8-sig" if mode == "r" else "utf-8"
    file: Any = gzip.open(path, mode + "t", 1, encoding) if path.suffix == ".gz" else path.open(mode, encoding=encoding)  # noqa: SIM115
    return file  # type: ignore[no-any-return]
