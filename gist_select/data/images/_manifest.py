"""A manifest: a table with the path or URL of each image, beside any other columns."""

import os
import posixpath
from pathlib import Path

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
    """Relative paths start at `root`. Without one they start at the manifest, or else where the command runs."""

    def __init__(self, source: Source, column: str, root: str | None) -> None:
        self.written = [_path(record.cells.get(column), column, record.place) for record in source.rows([column])]
        beside = str(source.files[0]).replace(os.sep, "/").rpartition("/")[0] or "."
        roots = [os.path.expanduser(root)] if root else [beside, "."]
        tried = self.written[:: max(1, len(self.written) // _TRIED_ROWS)]
        found = next((root for root in roots if any(exists(_joined(root, path)) for path in tried)), None)
        if found is None:
            raise FormatError(
                f"{source.location} names images that do not exist, such as {_joined(roots[0], tried[0])}:"
                " set data.root to the folder that its paths start from"
            )
        super().__init__(source, column, [_joined(found, path) for path in self.written])

    def own_names(self) -> list[str]:
        return self.written

    def check_export(self, links: bool) -> None:
        super().check_export(links)
        for path in self.written:
            if not _is_absolute(path) and _inner(path).startswith("../"):
                raise InputError(
                    f"{self.location} names {path}, which would lie outside the export: export a file such as small.csv"
                )

    def export(self, rows: Array, folder: Path, links: bool, monitor: Monitor) -> None:
        """Write the chosen lines, and beside them the images that they name by relative paths."""
        write_shards(self.source, rows, folder, monitor)
        relative = [row for row in np.sort(rows).tolist() if not _is_absolute(self.written[row])]
        copy_files({_inner(self.written[row]): self.files[row] for row in relative}, folder, links, monitor)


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
