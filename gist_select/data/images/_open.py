"""Which kind of `Images` a location holds."""

import itertools
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select.data import _files
from gist_select.data._columns import Sample
from gist_select.data._layout import named_columns, only
from gist_select.data._location import Location, file_at, is_url
from gist_select.data._names import plain_name
from gist_select.data._source import Source
from gist_select.data._table import ReadOptions
from gist_select.data.formats._arrow import ColumnarSource
from gist_select.data.formats._open import open_source
from gist_select.data.images._column import ColumnImages
from gist_select.data.images._folder import FolderImages, FolderSource, files_by_name
from gist_select.data.images._images import Images, is_image_name
from gist_select.data.images._manifest import ManifestImages
from gist_select.data.images._tar import TarImages, TarSource

_TAR = ".tar"
_SHARDS = (_TAR, *_files.PARQUET, *_files.ARROW)
_MOST_PREVIEWS = 10  # So many pictures beside numbered shards only show what those hold.
_USUAL_COLUMNS = ("image", "img", "path", "image_path", "file_name", "filename", "url")


def open_images(
    location: Location,
    options: ReadOptions | None = None,
    *,
    root: str | None = None,
    listings: Path | None = None,
    option: str = "column",
    takes_train: bool = True,
) -> Images:
    """Open a folder of images, a manifest or shards.

    Args:
        options: its `key` names the column or the member of a tar that holds the images. Messages call it `option`.
        root: the folder that a manifest's paths start from.
        listings: a folder that remembers what tar files hold.
        takes_train: whether a folder of splits stands for its training split.
    """
    options = options or ReadOptions()
    if not isinstance(location, list | tuple) and (folder := _folder_of_images(location, takes_train)):
        return folder
    files = _files.shard_files(location, (_TAR, *_files.SUFFIXES), takes_train=takes_train)
    if is_image_name(files[0].name):
        raise FormatError(f"{location} names image files: give their folder, or a manifest that lists them")
    if _files.suffix_of(files[0]) == _TAR:
        return TarImages(TarSource(_files.spelled(location), files, options, listings))
    source = open_source(location, replace(options, key=None), takes_train=takes_train)
    column, has_bytes = _image_column(source, options.key, option)
    log.info("In %s, the images are column %r", source.location, column)
    return ColumnImages(source, column) if has_bytes else ManifestImages(source, column, root)


def names_stored_images(data: Any) -> bool:
    """Whether data in memory is a list of the names of shards."""
    is_list = isinstance(data, list | tuple) and len(data) > 0
    return is_list and all(isinstance(name, str | Path) and _files.suffix_of(Path(name)) in _SHARDS for name in data)


def _folder_of_images(location: Any, takes_train: bool) -> Images | None:
    is_pattern = _files.is_pattern(location)
    if (is_pattern and is_url(location)) or not file_at(location).is_dir():
        if not os.path.splitext(location)[1] and not is_url(location) and not is_pattern:
            files_by_name(location)  # It says that the folder does not exist.
        return None
    root = str(file_at(location))
    files = files_by_name(root)
    pictures = list(itertools.islice(filter(is_image_name, files), _MOST_PREVIEWS + 1))
    if len(pictures) <= _MOST_PREVIEWS:
        tables = [name for name in files if _files.suffix_of(Path(name)) in (_TAR, *_files.SUFFIXES)]
        shards = (name for name in tables if _files.suffix_of(Path(name)) in _SHARDS and re.search(r"\d{3}", name))
        if any(shards) or (tables and not pictures):
            return None
    return FolderImages(FolderSource(root, takes_train, files))


def _image_column(source: Source, key: Any, option: str) -> tuple[str, bool]:
    """Find the column of images, and say whether it holds their bytes or their paths."""
    sample = Sample(source, source.names if key is None else [str(key)])
    has_bytes = {column: any(map(_is_encoded, sample.head(column))) for column in range(len(source.names))}
    if key is not None:
        column = only(sample, named_columns(sample, key, option), "images", option)
        has_bytes[column] = any(map(_is_encoded, Sample(source, [source.names[column]]).head(column)))
    else:
        columns = [column for column in has_bytes if has_bytes[column] or _holds_paths(sample.head(column))]
        columns = [column for column in columns if has_bytes[column]] or columns
        usual = [column for column in columns if plain_name(source.names[column]) in _USUAL_COLUMNS]
        column = only(sample, usual if len(usual) == 1 else columns, "images", option)
    return source.names[column], has_bytes[column] and isinstance(source, ColumnarSource)


def _is_encoded(cell: Any) -> bool:
    return isinstance(cell.get("bytes") if isinstance(cell, dict) else cell, bytes)


def _holds_paths(cells: list[Any]) -> bool:
    paths = [cell.get("path") if isinstance(cell, dict) else cell for cell in cells]
    named = (isinstance(path, str) and (is_image_name(path.strip()) or is_url(path)) for path in paths)
    return 2 * sum(named) > len(paths)
