"""Standard output and error that outlive their reader, so that `| head -1` never costs a result."""

import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, TextIO

_READER_GONE = (errno.EPIPE, errno.EINVAL)  # Windows reports a closed pipe as EINVAL


class SafeStream:
    """A text stream whose writes never raise. After the first that fails, it discards the rest."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.fault: OSError | None = None
        """Why text was lost that someone may still want, as on a full disk."""

    def write(self, text: str) -> int:
        try:
            self._attempt(self._stream.write, text)
        except UnicodeEncodeError:
            encoding = self._stream.encoding
            self._attempt(self._stream.write, text.encode(encoding, "replace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _attempt(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            self.fault = None if error.errno in _READER_GONE else error
            with Path(os.devnull).open("wb") as nowhere:  # so that Python's own flush at exit succeeds
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextmanager
def safe_streams() -> Iterator[SafeStream]:
    """Replace standard output and error by a `SafeStream` each, and yield the first."""
    with ExitStack() as stack:

        def guard(stream: TextIO | None) -> SafeStream:
            if stream is None:  # closed before the program began, as by `2>&-`
                stream = stack.enter_context(Path(os.devnull).open("w", encoding="utf-8"))
                os.set_inheritable(stream.fileno(), True)
            stack.callback((safe := SafeStream(stream)).flush)
            return safe

        with redirect_stdout(guard(sys.stdout)) as output, redirect_stderr(guard(sys.stderr)):
            yield output
