"""Text files as editors, spreadsheets and download pages save them."""

import codecs
import re
import stat
from pathlib import Path

from stackgrid.errors import InputError, hint

MAX_BYTES = 100_000_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROLS = {chr(code) for code in range(1, 32)} - set("\t\n\v\f\r\x1b")
_STRAY = re.compile("[\udc80-\udcff]")  # bytes that could not be decoded


def read_text(path: Path | str) -> str:
    """A file's text, without a byte-order mark and with `\\n` for every line end."""
    return decode(read_bytes(Path(path)), str(path))


def read_bytes(path: Path) -> bytes:
    """A file's content. One above `MAX_BYTES` is refused unread."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is {'a folder, ' if path.is_dir() else ''}not a file. Name a saved file.")
        if status.st_size > MAX_BYTES:
            raise InputError(
                f"{path} has {status.st_size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:.0f} MB. "
                "Save the part that you need as a file of its own."
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. {_neighbour(path)}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """The text of `content`. Without `encoding`: what its mark says, else UTF-16, UTF-8 or Windows-1252."""
    errors = "strict" if encoding else "surrogateescape"
    encoding = encoding or guess_encoding(content)
    try:
        text = content.decode(encoding, errors)
        text = text if text.isascii() else _STRAY.sub(_windows_letter, text)
    except UnicodeError:
        raise InputError(f"{name} is not valid {encoding} text. Save it again as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")  # padding, and the end mark of DOS
    if (
        sum(letter in _CONTROLS for letter in text[:4096]) > min(16, len(text) / 20)
        or text.count("\x00") > len(text) / 4
    ):
        raise InputError(f"{name} is not a text file. Unpack it, or save it as text in UTF-8.")
    return text.replace("\x00", " ").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def guess_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):  # in UTF-16, every other byte of a digit is zero
        return "utf-16-le" if odd > even else "utf-16-be"
    if content.isascii():
        return "utf-8"
    text = content.decode("utf-8", "surrogateescape")
    stray = len(text) - len(_STRAY.sub("", text))
    letters = len(text) - len(text.encode("ascii", "ignore")) - stray
    return "utf-8" if letters >= stray else "cp1252"  # an edit on Windows may leave a few bytes among UTF-8


def _windows_letter(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _neighbour(path: Path) -> str:
    try:
        nearest = hint(path.name, (other.name for other in path.parent.iterdir()))
    except OSError:
        return "Nor does its folder."
    return nearest if nearest.endswith("?") else "Check its name and folder."
