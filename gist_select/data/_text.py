"""Text files, plain or compressed, in whatever encoding: the one place that turns bytes into lines."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import pyarrow as pa

from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select.data import _limits
from gist_select.data._location import File

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_COMPRESSED: tuple[tuple[bytes, Any], ...] = (
    (rb"\x1f\x8b", gzip.open),
    (rb"BZh\d1AY&SY", bz2.open),
    (rb"\xfd7zXZ", lzma.open),
    (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", lambda stream: pa.CompressedInputStream(stream, "zstd")),
)
# A run of accented letters means another alphabet; the other patterns are UTF-8's own accents and marks.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|\xc3[\x80-\xbf]|\xe2\x80")
UNDECODED = "\U0010fffd"
UNKNOWN_ENCODING = (
    "the text is not UTF-8, and its code page is in doubt: set the option encoding, such as cp1252, cp1251 or gbk"
)
codecs.register_error("gist_select.mark", lambda error: (UNDECODED, getattr(error, "end", 0)))


@contextmanager
def decompressed(file: File) -> Iterator[Any]:
    """Open a file to read its bytes, expanded if they are gzip, bzip2, xz or Zstandard. Damage is a FormatError."""
    with file.open("rb") as stream:
        opener = next((opener for mark, opener in _COMPRESSED if re.match(mark, stream.peek(10))), None)
        try:
            with opener(stream) if opener else stream as content:
                yield content
        except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
            if opener is None or getattr(error, "errno", None):  # From the system, not from a decompressor.
                raise
            raise FormatError(f"{file} is a damaged gzip, bzip2, xz or Zstandard file: {error}") from None


class Encoding(NamedTuple):
    """`name` is None for a code page that the bytes do not tell. `mark` is the byte-order mark, if there is one."""

    name: Any
    mark: bytes = b""


def find_encoding(path: File, given: str | None) -> Encoding:
    """Decide the encoding from the whole file. Also stops a compressed file at the limit."""
    decoder, size, utf8, western = codecs.getincrementaldecoder("utf-8")(), 0, True, True
    with decompressed(path) as stream:
        piece = stream.read(2**20)
        start = piece[:4096]
        while piece:
            _limits.check_expansion(path, size := size + len(piece))
            following = stream.read(2**20)
            western = western and (piece.isascii() or not _NOT_WESTERN.search(piece))
            try:
                if utf8:
                    decoder.decode(piece, final=not following)
            except UnicodeDecodeError:
                utf8 = False
            piece = following
    for mark, name in _MARKS:
        if start.startswith(mark):
            return Encoding(name, mark)
    if given:
        return Encoding(given)
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4 and min(even, odd) <= len(start) // 50:
        return Encoding("utf-16-be" if even > odd else "utf-16-le")
    if start.count(0) > (1 + len(start) // 100 if utf8 else 0):  # Scraped text may hold a few.
        raise FormatError(f"{path} is not a text file: it holds NUL bytes. If it is one, set the option encoding")
    if not utf8 and western:
        log.warning("%s is not UTF-8: reading it as Windows-1252. For another code page, set the option encoding", path)
    return Encoding("utf-8" if utf8 else "cp1252" if western else None)


def _first_undecodable(path: File, encoding: str) -> int:
    with (
        suppress(UnicodeError),
        decompressed(path) as raw,
        io.TextIOWrapper(raw, encoding, "gist_select.mark") as stream,
    ):
        number = 1
        while piece := stream.read(2**20):
            before, found, _ = piece.partition(UNDECODED)
            number += before.count("\n")
            if found:
                return number
    return 1


def numbered_lines(path: File, encoding: str | None = None, *, marking: bool = False) -> Iterator[tuple[int, str]]:
    """Find a file's encoding, unless it is given, and yield its `decoded_lines`."""
    return decoded_lines(path, find_encoding(path, encoding).name, marking)


def decoded_lines(
    path: File, encoding: str | None, marking: bool, any_length: bool = False
) -> Iterator[tuple[int, str]]:
    """Yield every line with its number from 1, and with its own line end.

    With `marking`, bytes of an unknown code page become UNDECODED, since they may lie in unused cells.
    """
    if encoding is None and not marking:
        raise at_line(path, _first_undecodable(path, "utf-8"), f"{UNKNOWN_ENCODING}, or repair this line")
    number, errors = 0, "strict" if encoding else "gist_select.mark"
    try:
        with decompressed(path) as raw, io.TextIOWrapper(raw, encoding or "utf-8", errors, "") as stream:
            while line := stream.readline(-1 if any_length else _limits.LINE_LENGTH + 1):
                number += 1
                if len(line) > _limits.LINE_LENGTH and not any_length:
                    raise at_line(path, number, f"it is longer than the limit of {_limits.LINE_LENGTH:,} characters")
                yield number, (line if number > 1 else line.lstrip("\ufeff")).rstrip("\x1a")
    except UnicodeError:
        number = _first_undecodable(path, encoding or "utf-8")
        raise at_line(path, number, f"it is not valid {encoding}: set the option encoding") from None
    except LookupError:
        raise FormatError(f"encoding {encoding!r} is unknown") from None


def numbered_fields(path: File, encoding: str | None = None) -> Iterator[tuple[int, list[str]]]:
    """Yield the space-separated fields of every line that is neither empty nor a comment."""
    for number, line in numbered_lines(path, encoding):
        if (fields := line.split()) and not fields[0].startswith("#"):
            yield number, fields


def at_line(path: File, number: int, problem: str) -> FormatError:
    return FormatError(f"{path}, line {number}: {problem}")


def shown(text: object) -> str:
    """Quote a value from a file, short enough for a message."""
    quoted = repr(text)
    return quoted if len(quoted) <= 60 else quoted[:57] + "..."


def encodable(cell: object) -> str:
    """Spell a value as text, with half a surrogate pair as its escape."""
    text = str(cell)
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def finite(text: str, path: File, number: int, low: float = -math.inf) -> float:
    try:
        value = math.nan if "_" in text else float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or value < low:
        raise at_line(
            path, number, f"{shown(text)} is not a finite number" + (f" of at least {low:g}" if low > -math.inf else "")
        )
    return value


def whole(text: str, path: File, number: int, low: int, high: int, meaning: str) -> int:
    value = finite(text, path, number)
    if value % 1 or not low <= value <= high:
        raise at_line(path, number, f"{meaning} must be a whole number from {low:,} to {high:,}, not {shown(text)}")
    return int(value)
