"""Which columns hold the texts, and which the labels: an option decides, else names, else being the only candidate."""

import itertools
import re
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any

import pyarrow as pa

from gist_select._classes import is_missing
from gist_select._errors import FormatError, InputError
from gist_select._progress import log
from gist_select.data._chats import is_blank, joined, parts_of, turns_of
from gist_select.data._layout import given_labels, named_columns, only
from gist_select.data._location import file_at
from gist_select.data._names import is_prose, plain_name, role_of
from gist_select.data._source import Source
from gist_select.data._table import NUMBER, Table

_SAMPLE_ROWS = 200
SYSTEM = r"system(_prompt|_message)?"
_CHAT = r"messages|conversations?|chat|dialog(ue)?"
# The parts of an example for instruction tuning, in reading order. It needs a request and a response.
_REQUEST = r"instructions?|prompt|questions?|query|problem"
_CONTEXT = r"inputs?|context"
_RESPONSE = r"outputs?|completion|responses?|answers?|solution|targets?"


def label_column(source: Source, given: Any, option: str, taken: list[str]) -> str | None:
    """Choose a source's column of labels, if it has one. The columns in `taken` serve otherwise, and are not read."""
    if given == "none":
        return None
    sample = Sample(source, [name for name in source.names if name not in taken])
    if given is not None:
        return sample.names[only(sample, named_columns(sample, given, option), "labels", option)]
    named = [c for c, name in enumerate(sample.names) if role_of(name) == "labels" and name not in taken]
    columns = [c for c in named if all(map(is_label, sample.head(c))) and not _is_for_tokens(sample.head(c))]
    if named and not columns:
        log.warning("%s: %s holds no labels of whole rows, and is not used", sample.path, sample.listed(named))
    columns = [column for column in sample.matching("labels?") if column in columns] or columns
    columns = given_labels(sample, columns, sample.head)
    return sample.names[only(sample, columns, "labels", f"{option}, or set it to none")] if columns else None


class Sample(Table):
    """The first records of a source, by which its columns are judged. Only the columns in `read` have cells."""

    def __init__(self, source: Source, read: list[str]) -> None:
        super().__init__(file_at(source.location), source.names, [], True)
        self._records = [record.cells for record in itertools.islice(source.rows(read), _SAMPLE_ROWS)]
        self.types = [pa.null()] * len(self.names)
        self._heads = {
            column: [cell for record in self._records if not is_blank(cell := record.get(name))]
            for column, name in enumerate(self.names)
        }

    def text_columns(self, given: Any, option: str) -> list[str]:
        if given is None:
            columns = self._evident_texts(option)
        elif not (columns := named_columns(self, given, option)):
            raise InputError(f"{option} names no column")
        return [self.names[column] for column in dict.fromkeys(columns)]

    def _evident_texts(self, option: str) -> list[int]:
        if len(self.names) == 1 and role_of(self.names[0]) is None:
            return [0]
        chats = [column for column in range(len(self.names)) if self._mostly(column, turns_of)]
        plain = self.matching("texts?")
        named_chats = [column for column in self.matching(_CHAT) if column in chats]
        example = self._example(option) if len(named_chats) != 1 else []
        if not example and (chats := named_chats or chats):
            chat = only(self, chats, "texts", option)
            # Pairs of input and output may answer an instruction that stands beside them.
            requests = [] if named_chats else [c for c in self._holding_text(_REQUEST) if c != chat and self.head(c)]
            example = [*(c for c in requests if not self._repeats(chat, [c])), chat, *self.matching(SYSTEM)]
        if example:
            # A text column beside these is often the same example in a template. Otherwise it is a rival.
            if rivals := [column for column in plain if self.head(column) and not self._repeats(column, example)]:
                only(self, rivals + example, "texts", option)
            return example
        worded = [column for column in range(len(self.names)) if self._mostly(column, _is_words)]
        free = [column for column in worded if role_of(self.names[column]) is None and self._varies(column)]
        prose = [column for column in worded if is_prose(self.names[column], self.head(column))]
        if len(prose) == 1:  # Some scripts have no spaces, and long cells may be texts all the same.
            longest = max((len(_text(cell)) for cell in self.head(prose[0])), default=0)
            prose += [c for c in free if c not in prose and self._typical_length(c) > max(40, longest)]
        return [only(self, plain or prose or free, "texts", option)]

    def _example(self, option: str) -> list[int]:
        requests, contexts, responses = (self._holding_text(names) for names in (_REQUEST, _CONTEXT, _RESPONSE))
        # A target of a word or two is a class.
        responses = [c for c in responses if role_of(self.names[c]) is None or self._typical_length(c) > 30]
        if not responses or not requests + contexts:
            return []
        if len(requests) > 1 or len(responses) > 1:
            only(self, requests + contexts + responses, "texts", option)
        return requests + contexts + responses + self.matching(SYSTEM)

    def matching(self, pattern: str) -> list[int]:
        return [column for column, name in enumerate(self.names) if re.fullmatch(pattern, plain_name(name))]

    def _holding_text(self, pattern: str) -> list[int]:
        """List the columns of text whose names match. One that starts out empty counts, as an input is optional."""
        return [column for column in self.matching(pattern) if not self.head(column) or self._mostly(column, _text)]

    def _mostly(self, column: int, test: Callable[[Any], Any]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in self.head(column)) > len(self.head(column))

    def _varies(self, column: int) -> bool:
        """Tell whether most cells differ, as texts do and classes do not."""
        return 2 * len(set(map(str, self.head(column)))) > len(self.head(column))

    def _typical_length(self, column: int) -> float:
        return sum(len(_text(cell)) for cell in self.head(column)) / max(1, len(self.head(column)))

    def _repeats(self, column: int, example: list[int]) -> bool:
        pairs = [(_text(row.get(self.names[column])), _text(row.get(self.names[example[0]]))) for row in self._records]
        return 2 * sum(part.strip().partition("\n")[0] in whole for whole, part in pairs) > len(pairs)


def is_optional(name: str) -> bool:
    """Tell whether a row is complete without this column."""
    return bool(re.fullmatch(f"{_CONTEXT}|{SYSTEM}", plain_name(name)))


def is_label(cell: Any) -> bool:
    """Tell whether this is a class, a number, a flat list of those, or nothing."""
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    items = cell if isinstance(cell, list | tuple) else [cell]
    return all(isinstance(item, str | Real) or is_missing(item) for item in items)


def _is_for_tokens(cells: list[Any]) -> bool:
    """Tell whether lists repeat their items, as a text's tokens or the labels of its words do."""
    lists = [
        list(cell)
        for cell in cells
        if not isinstance(cell, str) and hasattr(cell, "__len__") and getattr(cell, "ndim", 1) > 0
    ]
    return len(set(map(len, lists))) > 1 and any(len(set(items)) < len(items) for items in lists)


def _is_words(cell: Any) -> bool:
    return isinstance(cell, str) and not NUMBER.fullmatch(cell.strip())


def _text(cell: Any) -> str:
    with suppress(FormatError):
        return joined(parts_of(cell))
    return ""
