"""Texts from a file or from memory. Only their digests and labels are kept: the texts are read again when needed."""

import hashlib
import itertools
import os
import re
from array import array
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from gist_select._errors import FormatError, InputError
from gist_select._progress import SILENT, Monitor, log
from gist_select._typing import Array
from gist_select.data._chats import Part, is_blank, joined, parts_of
from gist_select.data._columns import SYSTEM, Sample, is_optional, label_column
from gist_select.data._files import SUFFIXES, suffix_of
from gist_select.data._label_column import LabelColumn
from gist_select.data._location import file_at, is_url
from gist_select.data._names import plain_name
from gist_select.data._source import Record, Source
from gist_select.data._table import ReadOptions
from gist_select.data._text import shown
from gist_select.data.formats._delimited import Lines
from gist_select.data.formats._memory import memory_source
from gist_select.data.formats._open import open_source


def open_texts(
    source: Any,
    *,
    column: Any = None,
    label_column: Any = None,
    options: ReadOptions | None = None,
    option_names: tuple[str, str] = ("column", "label_column"),
    progress: bool = False,
) -> "Texts":
    """Open the texts of a location, a `Source` or data in memory. Messages call the two columns by `option_names`."""
    if isinstance(source, str) and not os.path.exists(source) and not re.search(r"[/\\*]|\.\w+$", source):
        raise FormatError(f"the file {shown(source)} does not exist. To embed one text, put it in a list")
    if isinstance(source, list | tuple) and not (source and all(map(_is_data_file, source))):
        source = memory_source(source)
    texts = Texts(open_source(source, options), column, label_column, option_names, Monitor(progress))
    log.info("In %s, %s", texts.location, texts.description)
    return texts


def _is_data_file(item: Any) -> bool:
    """Tell a file's name from a text. A web address may be a text, so it does not count."""
    if not isinstance(item, str):
        return isinstance(item, os.PathLike)
    is_stored = is_url(item) and not item.startswith("http") and " " not in item
    return (is_stored or os.path.isfile(item)) and suffix_of(file_at(item)) in SUFFIXES


class Texts:
    """Row i is record i of the source.

    Attributes:
        digests: of each row's text; 0 where a row has none.
        first_problem: why the first such row has none.
        doubts: what the user should know of rows that have one.
    """

    def __init__(
        self, source: Source, column: Any, labels: Any, option_names: tuple[str, str], monitor: Monitor = SILENT
    ) -> None:
        self.source, self.location = source, source.location
        with monitor.task("Opening texts"):
            if not len(source):
                raise InputError(f"{self.location} holds no texts")
            self.columns = Sample(source, source.names).text_columns(column, option_names[0])
            self.label_column = label_column(source, labels, option_names[1], self.columns)
        self._labels = None if self.label_column is None else LabelColumn(source, self.label_column, option_names[1])
        self._is_system = [bool(re.fullmatch(SYSTEM, plain_name(name))) for name in self.columns]
        self._has_columns, self.first_problem = bool(source.files) or source.names != ["text"], ""
        self._survey(monitor)

    def _survey(self, monitor: Monitor) -> None:
        digests = array("q")
        needed = [name for name in self.columns if len(self.columns) > 1 and not is_optional(name)]
        self.doubts: list[str] = []
        wanted = list(dict.fromkeys([*self.columns, *([] if self.label_column is None else [self.label_column])]))
        with monitor.task("Reading texts", len(self.source)) as advance:
            for row, record in enumerate(self.source.rows(wanted)):
                try:
                    digests.append(_digest(self._text(cells := record.cells)))
                    if not self.doubts and (lacking := [name for name in needed if is_blank(cells.get(name))]):
                        place, name = record.place_as(row), shown(lacking[0])
                        self.doubts.append(f"Some texts are only part of an example. The first, {place}, has no {name}")
                except FormatError as error:
                    digests.append(0)
                    self.first_problem = self.first_problem or f"{record.place_as(row)}: {error}"
                if self._labels:
                    self._labels.add(record)
                if row % 1024 == 0:
                    advance(row)
        self.digests = np.array(digests)
        if not self.digests.any():
            raise FormatError(f"there is no text to embed. {self.first_problem}")

    def _text(self, cells: dict[str, Any]) -> str:
        if len(self.columns) == 1 and type(cell := cells.get(self.columns[0])) is str and cell[:1].isalnum():
            return cell  # The usual row, which is neither blank nor a chat.
        parts: list[Part] = []
        for name, is_system in zip(self.columns, self._is_system, strict=True):
            parts += [Part(part.text, is_system or part.is_system) for part in parts_of(cells.get(name))]
        if text := joined(parts):
            return text
        if absent := [name for name in self.columns if name not in cells and self._has_columns]:
            raise FormatError(f"it has no {shown(absent[0])}")
        raise FormatError("the text is empty")

    def __len__(self) -> int:
        return len(self.digests)

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.digests.tobytes()).hexdigest()

    @property
    def description(self) -> str:
        if not self._has_columns:
            return "each item is a text"
        if self.source.reader is Lines:
            return "each line is a text"
        columns = f"column{'s' * (len(self.columns) > 1)} {' + '.join(map(shown, self.columns))}"
        labels = "" if self.label_column is None else f", and the labels column {shown(self.label_column)}"
        return f"the texts are {columns}{labels}"

    def numbered_labels(self) -> tuple[Array, list[str] | None]:
        """Return the labels and classes of `Embedded`."""
        return self._labels.numbered() if self._labels else (np.full(len(self), -1, np.int64), None)

    @cached_property
    def labels(self) -> list[str | None] | None:
        """Each row's label as text, with classes by their names."""
        return self._labels.texts() if self._labels else None

    def stream(self, rows: Iterable[int]) -> Iterator[str]:
        """Yield the texts of ascending rows, in one pass. A row without a text gives an empty one."""
        records, passed = self.source.rows(self.columns), 0
        for row in rows:
            record = next(itertools.islice(records, row - passed, None), Record({}, None, "row", row))
            passed = row + 1
            try:
                text = self._text(record.cells) if self.digests[row] else ""
                if text and _digest(text) != self.digests[row]:
                    raise FormatError("its text differs")
            except FormatError:
                raise FormatError(f"{record.place_as(row)} of the texts changed while they were read") from None
            yield text

    def take(self, rows: Iterable[int]) -> list[str]:
        wanted = [int(row) for row in rows]
        ascending = sorted(set(wanted))
        found = dict(zip(ascending, self.stream(ascending), strict=True))
        return [found[row] for row in wanted]


def _digest(text: str) -> int:
    try:
        content = text.encode()
    except UnicodeEncodeError as error:
        raise FormatError(f"character {error.start} is not valid Unicode: was the text decoded wrongly?") from None
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), signed=True) or 1
