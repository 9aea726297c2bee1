"""What a file may ask of a reader. docs/formats.md lists these."""

import zipfile
from pathlib import Path

from gist_select._errors import FormatError
from gist_select.data._location import File, size_of

LINE_LENGTH = 2**24
COLUMNS = 200_000
NESTING = 32
EXPANSION = 250
ALWAYS_ALLOWED = 2**26  # Bytes that any file may expand to, however small.
MATRIX_NODES = 20_000


def check_expansion(path: File, size: float) -> None:
    if size > max(ALWAYS_ALLOWED, EXPANSION * size_of(path)):
        raise FormatError(
            f"{path} expands to over {EXPANSION} times its size, the limit: if it is sound, store it uncompressed"
        )


def check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_expansion(path, sum(member.file_size for member in archive.infolist()))
