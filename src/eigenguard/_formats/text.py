"""The one place where a file's bytes become text."""

from __future__ import annotations

import codecs
import io
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, TextIO, cast

from .._errors import InputError, suggest
from . import limits

Source = str | os.PathLike[str] | IO[bytes] | IO[str]
"""A path, or an open stream such as standard input."""

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_WINDOWS = "eigenguard-windows-1252"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are Windows-1252, which differs from it only outside ASCII."""
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    return "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in stray), error.end


codecs.register_error(_WINDOWS, _as_windows)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever goes wrong inside is an InputError that names this file."""
    try:
        yield
    except InputError as error:
        error.file = error.file or str(path)
        raise
    except FileNotFoundError:
        nearby = [file.name for file in path.parent.glob("*")] if path.parent.is_dir() else []
        remedy = suggest(path.name, nearby)
        remedy = remedy if remedy.endswith("?") else "Check the path"
        raise InputError("there is no such file", file=str(path), remedy=remedy) from None
    except OSError as error:
        problem = f"this cannot be read: {error.strerror or error}"
        raise InputError(problem, file=str(path), remedy="Check the path and the file") from None
    except UnicodeError:
        remedy = "Save it again as UTF-8"
        raise InputError("the text is damaged", file=str(path), remedy=remedy) from None


def check_size(path: Path) -> None:
    """Refuse what is too large to read whole, or might never end."""
    if "\0" in str(path):
        raise FileNotFoundError
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError("this is not a regular file", remedy="Give the path of a file")
    limits.check_limit(status.st_size, limits.FILE_BYTES, "bytes")


@contextmanager
def open_text(source: Source) -> Iterator[TextIO]:
    """The text of UTF-8, UTF-16, UTF-32 or Windows-1252 bytes. A caller's stream is left open."""
    with ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            stack.enter_context(reading(Path(source)))
            source = stack.enter_context(Path(source).open("rb"))
        else:
            name = getattr(source, "name", None)
            name = name if isinstance(name, str) else "the stream"
            stack.enter_context(reading(Path("standard input" if name == "<stdin>" else name)))
        if source is sys.stdin:  # Its encoding is the locale's, which says nothing of the log's.
            source = getattr(source, "buffer", source)
        if isinstance(cast("IO[str]", source).read(0), str):
            yield cast("TextIO", source)
            return
        raw = _Arriving(cast("IO[bytes]", source))
        encoding = _encoding(raw.start)
        errors = _WINDOWS if encoding.startswith("utf-8") else "strict"
        yield io.TextIOWrapper(io.BufferedReader(raw), encoding, errors)


class _Arriving(io.RawIOBase):
    """A stream's bytes as they arrive, with enough of its `start` to tell the encoding by."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._read = stream, getattr(stream, "read1", stream.read)
        self.start = b""
        while len(self.start) < len(codecs.BOM_UTF32) and (more := self._read(4092)):
            self.start += more

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.start[: len(buffer)] or self._read(len(buffer))
        self.start = self.start[len(data) :]
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        start, self.start = self.start, b""
        return start + self._stream.read()


def is_live(source: Source) -> bool:
    """Whether reading ahead may have to wait, as it does on a pipe."""
    if isinstance(source, str | os.PathLike):
        return not Path(source).is_file()
    return not source.seekable() or source.isatty()


def read_text(path: Path) -> str:
    with reading(path):
        check_size(path)
    with open_text(path) as stream:
        return stream.read().lstrip("\ufeff").rstrip("\x1a\0")


def is_code_page(path: Path) -> bool:
    """Whether the text is in no Unicode encoding, so that Windows-1252 is a guess."""
    data = path.read_bytes()
    try:
        data.decode(_encoding(data[:4096]))
    except UnicodeError:
        return True
    return False


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        remedy = "Save the sheet as CSV"
        raise InputError("this is a workbook or an archive, not text", remedy=remedy)
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if 0 in start.rstrip(b"\0"):
        raise InputError("this is binary data, not text", remedy="Check the file and its extension")
    return "utf-8"
