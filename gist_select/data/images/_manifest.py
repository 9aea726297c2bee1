"""A manifest: a table with the path or URL of each image, beside any other columns."""

import itertools
import os
import posixpath
from pathlib import Path
from typing import Any

import numpy as np

from gist_select._errors import FormatError, InputError
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.data._export import write_shards
from gist_select.data._location import exists, file_at, is_url
from gist_select.data._source import Source
from gist_select.data.images._images import FileImages, copy_files

_TRIED_ROWS = 20


class ManifestImages(FileImages):
    """Relative paths start at `root`. Without one they start at their manifest, or else where the command runs."""

    def __init__(self, source: Source, column: str, root: str | None) -> None:
        self.written, files = list[str](), list[str]()
        for folder, records in itertools.groupby(source.rows([column]), lambda row: row.path and row.path.parent):
            paths = [_path(record.cells.get(column), column, record.place) for record in records]
            start = _start([os.path.expanduser(root)] if root else [str(folder), "."], paths, source.location)
            self.written += paths
            files += (_joined(start, path) for path in paths)
        super().__init__(source, column, files)

    def own_names(self) -> list[str] | None:
        """Return the paths as they are written, or whole where manifests in several folders repeat them."""
        return self.written if len(set(self.written)) == len(self.written) else self.paths

    def label_column(self, given: Any, option: str) -> str | None:
        """Choose the column of labels. Without a header, that is a second column whose values recur."""
        others = [name for name in self.source.names if name != self.column]
        if given is None and not self.source.named and len(others) == 1:
            return self.recurring_column(others[0], option)
        return super().label_column(given, option)

    def check_export(self, links: bool) -> None:
        super().check_export(links)
        taken: dict[str, object] = {}
        for path, file in zip(self.written, self.files, strict=True):
            if _is_absolute(path):
                continue
            if _inner(path).startswith("../"):
                raise InputError(
                    f"{self.location} names {path}, which would lie outside the export: export a file such as small.csv"
                )
            if taken.setdefault(_inner(path), file) != file:
                raise InputError(f"{taken[_inner(path)]} and {file} would have one place in the export: rename one")

    def export(self, rows: Array, folder: Path, links: bool, monitor: Monitor) -> None:
        """Write the chosen lines, and beside them the images that they name by relative paths."""
        write_shards(self.source, rows, folder, monitor)
        relative = [row for row in np.sort(rows).tolist() if not _is_absolute(self.written[row])]
        copy_files({_inner(self.written[row]): self.files[row] for row in relative}, folder, links, monitor)


def _start(folders: list[str], paths: list[str], location: str) -> str:
    """Find the first folder from which some of the paths lead to a file."""
    tried = paths[:: max(1, len(paths) // _TRIED_ROWS)]
    for folder in folders:
        if any(exists(_joined(folder, path)) for path in tried):
            return folder
    raise FormatError(
        f"{location} names images that do not exist, such as {_joined(folders[0], tried[0])}:"
        " set data.root to the folder that its paths start from"
    )


def _path(cell: object, column: str, place: str) -> str:
    path = cell.get("path") if isinstance(cell, dict) else cell  # As `datasets` stores an image that is a file.
    if not isinstance(path, str) or not path.strip():
        raise FormatError(f"{place}: column {column!r} holds no path")
    return path.strip()


def _is_absolute(path: str) -> bool:
    return is_url(path) or os.path.isabs(os.path.expanduser(path))


def _inner(path: str) -> str:
    return posixpath.normpath(path.replace("\\", "/"))


def _joined(root: str, path: str) -> str:
    if _is_absolute(path):
        return str(file_at(path))
    return f"{root.rstrip('/')}/{_inner(path)}" if is_url(root) else os.path.abspath(os.path.join(root, _inner(path)))
