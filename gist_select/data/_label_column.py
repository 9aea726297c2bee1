"""The labels that stand in a column of a source, spelled alike for all formats."""

from array import array
from functools import cached_property

import numpy as np

from gist_select._classes import WHOLE_NUMBER, label_text, missing_words, numbered_classes
from gist_select._errors import FormatError
from gist_select._labels import labels_as_array
from gist_select._typing import Array
from gist_select.data._columns import is_label
from gist_select.data._source import Record, Source
from gist_select.data._text import shown


def column_labels(source: Source, column: str, option: str) -> list[str | None]:
    """Read each row's label as text, with declared classes by their names. Messages name `option`."""
    return LabelColumn(source, column, option).read().texts()


class LabelColumn:
    """Collects the labels of the records that it is shown, for a reader that passes over them anyway."""

    def __init__(self, source: Source, column: str, option: str) -> None:
        self.source, self.column, self.option = source, column, option
        self._codes, self._seen = array("q"), dict[str, int]()

    def read(self) -> "LabelColumn":
        """Collect all the labels in a pass of their own."""
        for record in self.source.rows([self.column]):
            self.add(record)
        return self

    def add(self, record: Record) -> None:
        if not is_label(cell := record.cells.get(self.column)):
            place = record.place_as(len(self._codes))
            raise FormatError(f"{place}: {shown(cell)} is no label: set {self.option} to none")
        label = number[1] if (number := WHOLE_NUMBER.fullmatch(text := label_text(cell))) else text
        self._codes.append(self._seen.setdefault(label, len(self._seen)) if label else -1)

    @cached_property
    def _coded(self) -> tuple[list[str], Array]:
        """The distinct labels, and each row's place among them, or -1."""
        gaps = missing_words(self._seen)
        kept = np.array([label not in gaps for label in self._seen], bool)
        codes = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[np.array(self._codes, np.int64)]
        return [label for label in self._seen if label not in gaps], codes

    def _declared_names(self) -> list[str] | None:
        """Return the names of the class numbers, if the source declares one for each."""
        classes = self._coded[0]
        names = self.source.class_names(self.column) if all(map(WHOLE_NUMBER.fullmatch, classes)) else None
        return names if names and all(-1 <= int(label) < len(names) for label in classes) else None

    def numbered(self) -> tuple[Array, list[str] | None]:
        """Return the labels and classes of `Embedded`."""
        values, names = labels_as_array(*self._coded)
        return values, names or self._declared_names()

    def texts(self) -> list[str | None]:
        (classes, codes), names = self._coded, self._declared_names()
        known = [*(names or classes), None]
        return [known[code] for code in (codes if names is None else numbered_classes(classes, codes)[0]).tolist()]
