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
from gist_select.data._location import File, Location, file_at, glob_root, is_url, matching
from gist_select.data._names import plain_name
from gist_select.data._source import Source
from gist_select.data._table import ReadOptions
from gist_select.data.formats._arrow import ColumnarSource
from gist_select.data.formats._delimited import Lines
from gist_select.data.formats._open import source_of_files
from gist_select.data.images._column import ColumnImages
from gist_select.data.images._folder import FolderImages, FolderSource, files_by_name
from gist_select.data.images._images import Images, is_image_name
from gist_select.data.images._manifest import ManifestImages
from gist_select.data.images._tar import TarImages, TarSource

_STORED = (_files.TAR, *_files.SUFFIXES)
_SHARDS = (_files.TAR, *_files.PARQUET, *_files.ARROW)
_MOST_PREVIEWS = 10  # So many pictures beside numbered shards only show what those hold.
_USUAL_COLUMNS = ("image", "img", "path", "image_path", "file_name", "filename", "url")

Files = dict[str, str | File]  # By their paths within a folder.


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
    if (listed := _merged_folders(location)) is not None:
        name = _files.spelled([str(file_at(place)) for place in _files.places(location)])
        return FolderImages(FolderSource(name, takes_train, listed))
    files = _files.shard_files(location, _STORED, takes_train=takes_train)
    if is_image_name(files[0].name):
        raise FormatError(f"{location} names image files: give their folder, or a manifest that lists them")
    if _files.suffix_of(files[0]) == _files.TAR:
        return TarImages(TarSource(_files.spelled(location), files, options, listings, takes_train))
    source = source_of_files(_files.spelled(location), files, replace(options, key=None))
    if _lists_paths_and_classes(source):
        source = source_of_files(source.location, files, replace(source.options, delimiter="space", header=False))
    column, has_bytes = _image_column(source, options.key, option)
    log.info("In %s, the images are column %r", source.location, column)
    return ColumnImages(source, column) if has_bytes else ManifestImages(source, column, root)


def names_stored_images(data: Any) -> bool:
    """Tell whether data in memory is a list of the names of shards, manifests or folders."""
    if not isinstance(data, list | tuple) or not data or not all(isinstance(name, str | Path) for name in data):
        return False
    return all(_files.suffix_of(Path(name)) in _STORED or os.path.isdir(name) for name in data)


def _merged_folders(location: Location) -> Files | None:
    """List the files of one or more folders of images as those of one. None if the location names something else."""
    merged, places = Files(), _files.places(location)
    for number, place in enumerate(places):
        files = _matched_images(place) if _files.is_glob(place) else _folder_of_images(place)
        if files is None:
            if number:
                raise FormatError(f"{place} is no folder of images, unlike {places[0]}")
            return None
        if len(places) > 1 and not any("/" in name for name in files if is_image_name(name)):  # It is one class.
            folder = file_at(glob_root(place) if _files.is_glob(place) else place)
            files = {f"{folder.name}/{name}": file for name, file in files.items()}
        if twice := min(filter(is_image_name, files.keys() & merged.keys()), default=None):
            raise FormatError(f"{merged[twice]} and {files[twice]} would have one id: list the images in a manifest")
        merged |= files
    return merged if places else None


def _matched_images(pattern: str) -> Files | None:
    """List the folder in which a glob of images starts, without the images that it does not match."""
    if not is_image_name(pattern) or not (matches := set(map(str, matching(pattern)))):
        return None
    files = files_by_name(glob_root(pattern))
    return {name: file for name, file in files.items() if not is_image_name(name) or str(file_at(file)) in matches}


def _folder_of_images(place: str) -> Files | None:
    """List a folder, unless it is one of shards."""
    if not file_at(place).is_dir() and (os.path.splitext(place)[1] or is_url(place)):
        return None
    files = files_by_name(place)
    pictures = list(itertools.islice(filter(is_image_name, files), _MOST_PREVIEWS + 1))
    tables = [name for name in files if not is_image_name(name) and _files.suffix_of(Path(name)) in _STORED]
    shards = [name for name in tables if _files.suffix_of(Path(name)) in _SHARDS]
    are_few = len(pictures) <= _MOST_PREVIEWS
    if (tables and not pictures) or (are_few and any(re.search(r"\d{3}", name) for name in shards)):
        return None
    if unread := [name for name in shards if are_few or _files.suffix_of(Path(name)) == _files.TAR]:
        log.warning("%s is read as a folder of images. To read shards such as %s, name those", place, min(unread))
    return files


def _lists_paths_and_classes(source: Source) -> bool:
    """Tell whether a file has lines such as `n01/1.jpg 0`, as ImageNet's lists do."""
    if source.reader is not Lines:
        return False
    path, _, number = next((record.cells["text"] for record in source.rows()), "").strip().rpartition(" ")
    return is_image_name(path) and number.isdecimal()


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
