"""Which `Source` reads a location or an object."""

import os
from pathlib import Path
from typing import Any

from gist_select._device import DEFAULT_MEMORY
from gist_select._errors import FormatError
from gist_select.data import _files
from gist_select.data._location import File
from gist_select.data._source import Source
from gist_select.data._table import ReadOptions
from gist_select.data.formats._arrays import ArraySource
from gist_select.data.formats._arrow import ColumnarSource
from gist_select.data.formats._delimited import Lines, Sheet
from gist_select.data.formats._json import JsonFile
from gist_select.data.formats._memory import memory_source
from gist_select.data.formats._text_source import TextSource


def open_source(
    data: Any,
    options: ReadOptions | None = None,
    memory: int = DEFAULT_MEMORY,
    cache: Path | None = None,
) -> Source:
    """Open a location, a list of locations, or data in memory.

    Args:
        memory: bounds a batch of Parquet or Arrow.
        cache: where remote arrays are downloaded to.
    """
    parts = data if isinstance(data, list | tuple) else [data]
    if not all(isinstance(part, str | os.PathLike | File) for part in parts):
        return data if isinstance(data, Source) else memory_source(data)
    return source_of_files(_files.spelled(data), _files.shard_files(data), options or ReadOptions(), memory, cache)


def source_of_files(
    location: str, files: list[File], options: ReadOptions, memory: int = DEFAULT_MEMORY, cache: Path | None = None
) -> Source:
    """Open the shards of a location with the reader of their format."""
    suffix = _files.suffix_of(files[0])
    if suffix in (*_files.PARQUET, *_files.ARROW):
        return ColumnarSource(location, files, options, memory)
    if suffix in _files.ARRAYS:
        return ArraySource(location, files, options, cache)
    if suffix in _files.JSON:
        return TextSource(location, files, options, JsonFile)
    if suffix in (*_files.DELIMITED, ".text", ""):
        return TextSource(
            location, files, options, Sheet if suffix in _files.USUAL_DELIMITERS or options.delimiter else Lines
        )
    raise FormatError(f"{files[0]}: cannot read {suffix} files; save it as one of {', '.join(_files.SUFFIXES)}")
