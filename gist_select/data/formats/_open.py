"""Which `Source` reads a location or an object."""

import os
from typing import Any

from gist_select._device import DEFAULT_MEMORY
from gist_select._errors import FormatError
from gist_select.data import _files
from gist_select.data._source import Source
from gist_select.data._table import ReadOptions
from gist_select.data.formats._arrays import ArraySource
from gist_select.data.formats._arrow import ColumnarSource
from gist_select.data.formats._delimited import DelimitedSource, LineSource
from gist_select.data.formats._json import JsonSource
from gist_select.data.formats._memory import memory_source


def open_source(data: Any, options: ReadOptions | None = None, memory: int = DEFAULT_MEMORY) -> Source:
    """Open a file, a folder or glob of shards, or data in memory. `memory` bounds a batch of Parquet or Arrow."""
    if not isinstance(data, str | os.PathLike):
        return data if isinstance(data, Source) else memory_source(data)
    location, files, options = str(data), _files.shard_files(data), options or ReadOptions()
    suffix = _files.suffix_of(files[0])
    if suffix in (*_files.PARQUET, *_files.ARROW):
        return ColumnarSource(location, files, options, memory)
    if suffix in (*_files.DELIMITED, ".text", ""):
        is_table = suffix in _files.USUAL_DELIMITERS or options.delimiter
        return (DelimitedSource if is_table else LineSource)(location, files, options)
    if suffix in (*_files.JSON, *_files.ARRAYS):
        return (JsonSource if suffix in _files.JSON else ArraySource)(location, files, options)
    raise FormatError(f"{files[0]}: cannot read {suffix} files; save it as one of {', '.join(_files.SUFFIXES)}")
