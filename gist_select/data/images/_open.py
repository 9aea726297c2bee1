"""Which kind of `Images` a location holds."""

import itertools
import os
from pathlib import Path
from typing import Any

from gist_select._errors import FormatError
from gist_select.data import _files
from gist_select.data._location import Location, file_at, is_url
from gist_select.data._table import ReadOptions
from gist_select.data.images._folder import FolderImages, FolderSource, files_by_name
from gist_select.data.images._images import Images, is_image_name

_TAR = ".tar"
_SHARDS = (_TAR, *_files.PARQUET, *_files.ARROW)
_MOST_PREVIEWS = 10  # So many pictures beside shards only show what those hold.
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
    raise FormatError(f"{location} is no folder of images")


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
    shards = (name for name in files if _files.suffix_of(Path(name)) in _SHARDS and "metadata" not in name)
    if len(pictures) <= _MOST_PREVIEWS and any("/" not in name or not pictures for name in shards):
        return None
    if not pictures and any("/" not in name and _files.suffix_of(Path(name)) in _files.SUFFIXES for name in files):
        return None
    return FolderImages(FolderSource(root, takes_train, files))
