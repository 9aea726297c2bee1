"""A folder of image files, whose subfolders are the classes."""

import itertools
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gist_select._atomic import PathLike
from gist_select._errors import FormatError, InputError
from gist_select._progress import Monitor, log
from gist_select._typing import Array
from gist_select.data._export import write_records
from gist_select.data._field import Field
from gist_select.data._location import File, file_at, files_below
from gist_select.data._source import Record, Source
from gist_select.data.formats._open import open_source
from gist_select.data.images._images import SUFFIXES, FileImages, copy_files, is_image_name

_UNREAD_SUFFIXES = (".avif", ".dcm", ".dng", ".heic", ".heif", ".jfif", ".jp2", ".jxl")
_HIDDEN = (".", "__MACOSX", "@eaDir", "$RECYCLE.BIN")  # Where editors and systems keep copies and thumbnails.
_METADATA = ("metadata.csv", "metadata.jsonl", "metadata.parquet")
_TRAIN = re.compile(r"train(ing)?([-_]?(set|data|images|\d+))?", re.IGNORECASE)
_HELD_OUT = re.compile(r"(?i)(val|valid|validation|test|testing|dev|eval)([-_]?(set|data|images|\d+))?")


def visible_files(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[tuple[Path, str]]:
    """Yield each file's folder and name. Links are followed, except those that lead back to a folder above."""
    if (real := folder.resolve()) in above:
        return
    try:
        entries = [entry for entry in os.scandir(folder) if not entry.name.startswith(_HIDDEN)]
    except OSError as error:
        raise InputError(f"the image folder {folder} cannot be listed: {error.strerror}") from None
    for entry in entries:
        if entry.is_dir():
            yield from visible_files(folder / entry.name, (*above, real))
        else:
            yield folder, entry.name


def has_image_files(folder: Path) -> bool:
    """Tell whether most of a folder's first files are images."""
    names = [name for _, name in itertools.islice(visible_files(folder), 100)]
    return 2 * sum(map(is_image_name, names)) > len(names)


def files_by_name(root: PathLike) -> dict[str, str | File]:
    """List all the files below a folder, by their paths within it."""
    if not isinstance(path := file_at(root), Path):
        found = {str(file).removeprefix(str(path)).lstrip("/"): file for file in files_below(path)}
        return {name: file for name, file in found.items() if not any(p.startswith(_HIDDEN) for p in name.split("/"))}
    if not path.is_dir():
        raise InputError(f"the image folder {root} {'is a file' if path.exists() else 'does not exist'}")
    files: dict[str, str | File] = {}
    for folder, entries in itertools.groupby(visible_files(path), key=lambda entry: entry[0]):
        inner = "".join(f"{part}/" for part in folder.relative_to(path).parts)
        files |= {inner + name: os.path.join(folder, name) for _, name in entries}
    return files


class FolderSource(Source):
    """A record for each image, in the order of torchvision's `ImageFolder`.

    A folder of splits such as train and val stands for its training split, or is refused unless `takes_train`.
    """

    def __init__(self, root: PathLike, takes_train: bool = True, files: dict[str, str | File] | None = None) -> None:
        super().__init__(str(root), [])
        files = files_by_name(root) if files is None else files
        if unread := [file for name, file in files.items() if name.lower().endswith(_UNREAD_SUFFIXES)]:
            log.warning("Left out %d images of formats that are not read, such as %s", len(unread), unread[0])
        if not (names := list(filter(is_image_name, files))):
            raise InputError(f"{root} holds no images ({', '.join(SUFFIXES)})")
        self.split = training_split(self.location, names, takes_train)
        inner = [name.removeprefix(self.split).rpartition("/") for name in names if name.startswith(self.split)]
        found = sorted((folder.partition("/")[0], folder, slash, name) for folder, slash, name in inner)
        self.ids = [self.split + "".join(path) for _, *path in found]
        self.classes, self.all_files = [top for top, *_ in found], files
        self._survey = len(found), ["id", "label"]

    def rows(self, columns: list[str] | None = None) -> Iterator[Record]:
        for row, (name, label) in enumerate(zip(self.ids, self.classes, strict=True)):
            yield Record({"id": name, "label": label}, None, "row", row)


def training_split(root: str, names: list[str], takes_train: bool) -> str:
    """Return the start of the training images' paths if the folders above the classes are splits, or else nothing."""
    folders = {name.rpartition("/")[0] + "/" for name in names if "/" in name}
    shared = posixpath.commonprefix(list(folders))
    shared = shared[: shared.rfind("/") + 1]
    tops = sorted({folder.removeprefix(shared).partition("/")[0] for folder in folders} - {""})
    lead = re.sub(r"[^-_ ]*$", "", posixpath.commonprefix(tops))  # As in cars_train and cars_test.
    training, held_out = (
        [top for top in tops if pattern.fullmatch(top) or pattern.fullmatch(top.removeprefix(lead))]
        for pattern in (_TRAIN, _HELD_OUT)
    )
    if not held_out or not (training or len(held_out) == len(tops) > 1):
        is_alone = tops and re.search(rf"(?i)(^|[-_ /]){_TRAIN.pattern}/$", shared)  # As in an export of the splits.
        return shared if is_alone and all(name.startswith(shared) for name in names) else ""
    if len(training) != 1 or not takes_train:
        raise InputError(f"{root} holds the splits {', '.join(shared + top for top in tops)}: name one of them")
    others = ", ".join(shared + top for top in tops if top not in training)
    log.warning("%s holds splits: the images are those of %s, and not of %s", root, shared + training[0], others)
    return f"{shared}{training[0]}/"


class FolderImages(FileImages):
    were_listed, is_table = True, False
    source: FolderSource

    def __init__(self, source: FolderSource) -> None:
        super().__init__(source, "id", [source.all_files[name] for name in source.ids])

    @cached_property
    def field(self) -> Field:
        return Field(self.location, np.arange(len(self)), self.source.ids, "images")

    def labels(self, given: Any, option: str) -> list[str | None] | None:
        if given not in (None, "none"):
            raise InputError(f"{self.location} has no column {given!r} for {option}: name a file with data.labels")
        return [*self.source.classes] if given is None and any(self.source.classes) else None

    def numbered_labels(self, given: Any, option: str) -> tuple[Array, list[str] | None]:
        classes, numbers = np.unique(self.source.classes, return_inverse=True)
        return numbers, classes.tolist() if any(classes) else None

    def export(self, rows: Array, folder: Path, links: bool, monitor: Monitor) -> None:
        """Copy each image to its own path, which keeps its class, together with its annotation files."""
        source = self.source
        annotations, others = _annotations(source.ids, list(source.all_files))
        names = [name for row in np.sort(rows).tolist() for name in (source.ids[row], *annotations.get(row, ()))]
        copy_files({name: source.all_files[name] for name in names}, folder, links, monitor)
        chosen = [source.ids[row] for row in rows.tolist()]
        others = [name for name in others if not _export_metadata(source.all_files[name], name, chosen, folder)]
        if lost := set(source.classes) - {"", *(source.classes[row] for row in rows.tolist())}:
            message = "%d classes, such as %s, have no image in the export, so ImageFolder numbers the others anew"
            log.warning(f"{message}: see quota", len(lost), min(lost))
        if others:
            message = "%d other files, such as %s, belong to no single image of the pool, and are not exported"
            log.warning(message, len(others), min(others, key=lambda name: (name.count("/"), name)))


def _export_metadata(file: str | File, name: str, chosen: list[str], folder: Path) -> bool:
    """Write the chosen images' rows if this is the metadata that `datasets` reads, and say whether it was."""
    above = name.rpartition("metadata.")[0]
    if posixpath.basename(name) not in _METADATA or not (below := {n for n in chosen if n.startswith(above)}):
        return False
    with suppress(FormatError):
        table = open_source(file)
        paths = [posixpath.normpath(f"{above}{row.cells.get('file_name')}") for row in table.rows(["file_name"])]
        if below <= set(paths):
            write_records(table, np.flatnonzero([path in below for path in paths]), folder / name)
            return True
    return False


def _annotations(images: list[str], files: list[str]) -> tuple[dict[int, list[str]], list[str]]:
    """Give each file to the image of its name: beside it, or with one folder renamed, as in YOLO and VOC.

    Returns each image's files, and the files that are left.
    """

    def twins(stem: str) -> Iterator[str]:
        parts = stem.split("/")
        yield stem
        yield from ("/".join([*parts[:place], "*", *parts[place + 1 :]]) for place in range(len(parts) - 1))

    owners, others = defaultdict[str, list[int]](list), [name for name in files if not is_image_name(name)]
    folders = {posixpath.dirname(name) for name in files if is_image_name(name)}  # Also those of other splits.
    for row, name in enumerate(images if others else ()):
        for key in (name, *twins(posixpath.splitext(name)[0])):
            owners[key].append(row)
    found, left = defaultdict[int, list[str]](list), []
    for name in others:
        keys = list(twins(posixpath.splitext(name)[0]))[: 1 if posixpath.dirname(name) in folders else None]
        if not (rows := next((owners[key] for key in keys if key in owners), [])):
            left.append(name)
        for row in rows:
            found[row].append(name)
    return found, left
