"""The images of a source. Row i is record i, as with texts."""

import shutil
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gist_select._errors import FormatError, InputError
from gist_select._progress import Monitor, log
from gist_select._typing import Array
from gist_select.data._columns import label_column
from gist_select.data._data import records_field
from gist_select.data._export import write_shards
from gist_select.data._field import Field
from gist_select.data._label_column import LabelColumn
from gist_select.data._location import File, file_at, is_url
from gist_select.data._source import Source
from gist_select.data.images._parts import READERS, FilePart, Part, file_stamp

SUFFIXES = (".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")

Wanted = Callable[[Array], Array]  # From the stamps of some rows to a mask of those to read.


def is_image_name(name: object) -> bool:
    return isinstance(name, str) and name.lower().endswith(SUFFIXES)


class Images:
    """A subclass says how the images are stored, by `stamps`, `name` and `parts`.

    Attributes:
        column: the source's column that holds the images, or their paths.
        paths: each row's file, where images are files of their own.
        is_table: whether the source's records say all of a row, so that a file of them can be an export.
    """

    paths: list[str] | None = None
    is_table = True

    def __init__(self, source: Source, column: str) -> None:
        self.source, self.location, self.column = source, source.location, column

    def __len__(self) -> int:
        return len(self.source)

    @property
    def is_quick_to_list(self) -> bool:
        """False where even the number of rows is known only after reading all the images."""
        return True

    def has_at_least(self, rows: int) -> bool:
        """Tell whether there are so many rows, without listing more than that takes."""
        return len(self) >= rows

    @cached_property
    def stamps(self) -> Array:
        """A number for each row that changes when its file does."""
        raise NotImplementedError

    def name(self, row: int) -> str:
        """Name an image in a message."""
        raise NotImplementedError

    def parts(self, wanted: Wanted, most_files: int) -> list[Part]:
        """Divide the wanted rows among readers, in order."""
        raise NotImplementedError

    def note(self, part: Part) -> None:
        """Keep what reading a part has shown of its rows."""

    def content(self, row: int) -> bytes:
        """Read one image."""
        (image, *_) = self.parts(lambda stamps: stamps == self.stamps[row], 1)[0].images()
        if isinstance(image.content, str):
            raise FormatError(image.content)
        return image.content

    def own_names(self) -> list[str] | None:
        """Return the images' file names or keys, which are their ids unless a column has others."""
        return None

    @cached_property
    def field(self) -> Field:
        """The rows with their ids and columns, to line up with other files."""
        records = records_field(self.source)
        table, named = records.tables[0], records.id_column
        field = replace(
            records, role="images", columns=[c for c, name in enumerate(table.names) if name == self.column]
        )
        # A saved index is numbered anew with each version of the table.
        if records.given_id is not None or (named is not None and table.roles[named] == "ids"):
            return field
        names = self.own_names()
        return replace(field, ids=names, id_column=None) if names and len(set(names)) == len(names) else field

    def label_column(self, given: Any, option: str) -> str | None:
        """Choose the column of labels that is given or evident. Messages name `option`."""
        return label_column(self.source, given, option, [self.column])

    def recurring_column(self, column: str, option: str) -> str | None:
        """Take a column for the labels if its values recur, as classes do."""
        if not 1 < len({str(record.cells.get(column)) for record in self.source.rows([column])}) <= len(self) / 2:
            return None
        log.info("In %s, the labels are column %r; to take none, set %s=none", self.location, column, option)
        return column

    def _read_labels(self, given: Any, option: str) -> LabelColumn | None:
        column = self.label_column(given, option)
        return None if column is None else LabelColumn(self.source, column, option).read()

    def labels(self, given: Any, option: str) -> list[str | None] | None:
        """Read each row's label as text."""
        return labels.texts() if (labels := self._read_labels(given, option)) else None

    def numbered_labels(self, given: Any, option: str) -> tuple[Array, list[str] | None]:
        """Read the labels and classes of `Embedded`."""
        labels = self._read_labels(given, option)
        return labels.numbered() if labels else (np.full(len(self), -1, np.int64), None)

    def check_export(self, links: bool) -> None:
        """Refuse an export to a folder that would fail, whichever rows are chosen."""
        if links:
            raise InputError(f"export_links needs images that are files here, unlike those of {self.location}")

    def export(self, rows: Array, folder: Path, links: bool, monitor: Monitor) -> None:
        """Write these rows into an empty folder, stored as they are here."""
        write_shards(self.source, rows, folder, monitor)


class FileImages(Images):
    """Images that are files of their own. `were_listed` says that each was seen to exist."""

    were_listed = False

    def __init__(self, source: Source, column: str, files: Sequence[str | File]) -> None:
        super().__init__(source, column)
        self.files, self.paths = files, list(map(str, files))

    @cached_property
    def stamps(self) -> Array:
        if self.were_listed or not is_url(str(self.files[0])):
            return np.fromiter(map(file_stamp, self.files), np.int64, len(self.files))
        with ThreadPoolExecutor(READERS) as readers:
            return np.fromiter(readers.map(file_stamp, self.files), np.int64, len(self.files))

    def name(self, row: int) -> str:
        return f"image {self.files[row]}"

    def parts(self, wanted: Wanted, most_files: int) -> list[Part]:
        rows = np.flatnonzero(wanted(self.stamps))
        runs = (rows[start : start + most_files] for start in range(0, len(rows), most_files))
        return [FilePart([self.files[row] for row in run], self.stamps[run], self.were_listed) for run in runs]

    def check_export(self, links: bool) -> None:
        super().check_export(links and is_url(str(self.files[0])))


def copy_files(files: dict[str, str | File], folder: Path, links: bool, monitor: Monitor) -> None:
    """Copy or link each file to its name below the folder."""
    with monitor.task("Exporting", len(files)) as advance:
        for done, (name, file) in enumerate(files.items(), 1):
            (target := folder / name).parent.mkdir(parents=True, exist_ok=True)
            if links:
                target.symlink_to(Path(str(file)).resolve(strict=True))
            elif is_url(str(file)):
                with file_at(file).open("rb") as stream:
                    target.write_bytes(stream.read())
            else:
                shutil.copyfile(str(file), target)
            advance(done)
