"""Texts from a file or from memory. Only their digests and labels are kept: the texts are read again when needed."""

import hashlib
import itertools
import json
import os
import re
from array import array
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gist_select._classes import WHOLE_NUMBER, label_text, missing_words, numbered_classes
from gist_select._errors import FormatError, InputError
from gist_select._labels import labels_as_array
from gist_select._progress import SILENT, Monitor, log
from gist_select._typing import Array
from gist_select.data._chats import Part, is_blank, joined, parts_of
from gist_select.data._held_records import Cells, held_records
from gist_select.data._names import plain_name
from gist_select.data._records import Records
from gist_select.data._table import ReadOptions
from gist_select.data._text import shown
from gist_select.data._text_columns import SYSTEM, Sample, is_label, is_optional

_SAMPLE_ROWS = 200


def open_texts(
    source: Any,
    *,
    column: Any = None,
    label_column: Any = None,
    options: ReadOptions | None = None,
    option_names: tuple[str, str] = ("column", "label_column"),
    progress: bool = False,
) -> "Texts":
    """`source` is a path, `Records`, or data in memory. `option_names` are what messages call the first two options."""
    if isinstance(source, str) and not os.path.exists(source) and not re.search(r"[/\\*]|\.\w+$", source):
        raise FormatError(f"the file {shown(source)} does not exist. To embed one text, put it in a list")
    if isinstance(source, str | os.PathLike):
        source = Records(source, options)
    texts = Texts(source, column, label_column, option_names, Monitor(progress))
    log.info("In %s, %s", texts.source, texts.description)
    return texts


class Texts:
    """Row i is record i of the source.

    Attributes:
        digests: of each row's text; 0 where a row has none.
        first_problem: why the first such row has none.
        doubts: what the user should know of rows that have one.
    """

    def __init__(
        self, source: Any, column: Any, label_column: Any, option_names: tuple[str, str], monitor: Monitor = SILENT
    ) -> None:
        self.records = source if isinstance(source, Records) else None
        self.source = source.source if self.records is not None else f"the {type(source).__name__}"
        self._held = None if self.records is not None else held_records(source)
        with monitor.task("Opening texts"):
            names = self._held.names if self._held else source.names
            first = [cells for cells, _ in itertools.islice(self._rows(names), _SAMPLE_ROWS)]
        if not first:
            raise InputError(f"{self.source} holds no texts")
        sample = Sample(self.source, names, first)
        self.columns = sample.text_columns(column, option_names[0])
        self.label_column = sample.label_column(label_column, option_names[1], self.columns)
        self._is_system = [bool(re.fullmatch(SYSTEM, plain_name(name))) for name in self.columns]
        self._has_columns, self.first_problem = self.records is not None or names != ["text"], ""
        self._label_option = option_names[1]
        self._survey(monitor)

    def _rows(self, names: list[str]) -> Iterator[tuple[Cells, Any]]:
        if self._held:
            return ((cells, None) for cells in self._held.rows(names))
        assert self.records is not None
        return ((record.cells, record) for record in self.records.rows(names))

    def _survey(self, monitor: Monitor) -> None:
        digests, codes, classes = array("q"), array("q"), dict[str, int]()
        needed = [name for name in self.columns if len(self.columns) > 1 and not is_optional(name)]
        self.doubts: list[str] = []
        wanted = list(dict.fromkeys([*self.columns, *([] if self.label_column is None else [self.label_column])]))
        with monitor.task("Reading texts", None if self.records is None else len(self.records)) as advance:
            for row, (cells, record) in enumerate(self._rows(wanted)):
                try:
                    digests.append(_digest(self._text(cells)))
                    if not self.doubts and (lacking := [name for name in needed if is_blank(cells.get(name))]):
                        place, name = self._place(row, record), shown(lacking[0])
                        self.doubts.append(f"Some texts are only part of an example. The first, {place}, has no {name}")
                except FormatError as error:
                    digests.append(0)
                    self.first_problem = self.first_problem or f"{self._place(row, record)}: {error}"
                if self.label_column is not None:
                    label = self._label(cells.get(self.label_column), row, record)
                    codes.append(classes.setdefault(label, len(classes)) if label else -1)
                if row % 1024 == 0:
                    advance(row)
        gaps = missing_words(classes)
        self.digests, self._classes = np.array(digests), [label for label in classes if label not in gaps]
        kept = np.array([label not in gaps for label in classes], bool)
        self._codes = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[np.array(codes, np.int64)]
        if not self.digests.any():
            raise FormatError(f"there is no text to embed. {self.first_problem}")

    def _text(self, cells: Cells) -> str:
        parts: list[Part] = []
        for name, is_system in zip(self.columns, self._is_system, strict=True):
            parts += [Part(part.text, is_system or part.is_system) for part in parts_of(cells.get(name))]
        if text := joined(parts):
            return text
        if absent := [name for name in self.columns if name not in cells and self._has_columns]:
            raise FormatError(f"it has no {shown(absent[0])}")
        raise FormatError("the text is empty")

    def _label(self, cell: Any, row: int, record: Any) -> str:
        """Spelled alike in all formats. Empty if the row has none."""
        if not is_label(cell):
            raise FormatError(
                f"{self._place(row, record)}: {shown(cell)} is no label: set {self._label_option} to none"
            )
        label = label_text(cell)
        return number[1] if (number := WHOLE_NUMBER.fullmatch(label)) else label

    def _place(self, row: int, record: Any) -> str:
        if record is None:
            return f"row {row}"
        return record.place if (record.unit, record.number) == ("row", row) else f"row {row} ({record.place})"

    def __len__(self) -> int:
        return len(self.digests)

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.digests.tobytes()).hexdigest()

    @property
    def description(self) -> str:
        if not self._has_columns:
            return "each item is a text"
        if self.records is not None and self.records.kind == "lines":
            return "each line is a text"
        columns = f"column{'s' * (len(self.columns) > 1)} {' + '.join(map(shown, self.columns))}"
        labels = "" if self.label_column is None else f", and the labels column {shown(self.label_column)}"
        return f"the texts are {columns}{labels}"

    def numbered_labels(self) -> tuple[Array, list[str] | None]:
        """The labels and classes of `Embedded`."""
        if self.label_column is None:
            return np.full(len(self), -1, np.int64), None
        values, names = labels_as_array(self._classes, self._codes)
        return values, names or self._declared_names()

    @property
    def labels(self) -> list[str | None] | None:
        """Each row's label as text, with classes by their names."""
        if self.label_column is None:
            return None
        names = self._declared_names()
        codes = self._codes if names is None else numbered_classes(self._classes, self._codes)[0]
        known = [*(names or self._classes), None]
        return [known[code] for code in codes.tolist()]

    def _declared_names(self) -> list[str] | None:
        """Those of the class numbers, if the source declares one for each."""
        names = self._declared_classes() if all(map(WHOLE_NUMBER.fullmatch, self._classes)) else None
        return names if names and all(-1 <= int(label) < len(names) for label in self._classes) else None

    def _declared_classes(self) -> list[str] | None:
        """The names of a ClassLabel of Hugging Face's datasets, which its files keep in their metadata."""
        if self._held:
            return self._held.classes.get(self.label_column or "")
        assert self.records is not None
        try:
            declared = json.loads(self.records.tables[0].schema.metadata[b"huggingface"])
            return [str(name) for name in declared["info"]["features"][self.label_column]["names"]]
        except (LookupError, TypeError, ValueError):
            return None

    def stream(self, rows: Iterable[int]) -> Iterator[str]:
        """The texts of ascending rows, in one pass. A row without a text gives an empty one."""
        records, passed = self._rows(self.columns), 0
        for row in rows:
            cells, record = next(itertools.islice(records, row - passed, None), ({}, None))
            passed = row + 1
            try:
                text = self._text(cells) if self.digests[row] else ""
                if text and _digest(text) != self.digests[row]:
                    raise FormatError("its text differs")
            except FormatError:
                raise FormatError(f"{self._place(row, record)} of the texts changed while they were read") from None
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
