"""Which columns hold the texts, and which the labels: an option decides, else names, else being the only candidate."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

from gist_select._classes import is_missing
from gist_select._errors import FormatError, InputError
from gist_select._progress import log
from gist_select.data._chats import is_blank, joined, parts_of, turns_of
from gist_select.data._layout import given_labels, named_columns, only
from gist_select.data._names import is_prose, plain_name, role_of
from gist_select.data._table import NUMBER, Table

SYSTEM = r"system(_prompt|_message)?"
_CHAT = r"messages|conversations?|chat|dialog(ue)?"
# The parts of an example for instruction tuning, in reading order. It needs a request and a response.
_REQUEST = r"instructions?|prompt|questions?|query|problem"
_CONTEXT = r"inputs?|context"
_RESPONSE = r"outputs?|completion|responses?|answers?|solution|targets?"


class Sample:
    """The first records of a table, by which its columns are judged."""

    def __init__(self, source: str, names: list[str], records: list[Mapping[str, Any]]) -> None:
        self.names, self.table = names, Table(Path(source), names, [], True)
        self.cells = [[cell for record in records if not is_blank(cell := record.get(name))] for name in names]
        self._records = records

    def text_columns(self, given: Any, option: str) -> list[str]:
        if given is None:
            columns = self._evident_texts(option)
        elif not (columns := named_columns(self.table, given, option)):
            raise InputError(f"{option} names no column")
        return [self.names[column] for column in dict.fromkeys(columns)]

    def label_column(self, given: Any, option: str, texts: list[str]) -> str | None:
        if given == "none":
            return None
        if given is not None:
            return self.names[only(self.table, named_columns(self.table, given, option), "labels", option)]
        named = [c for c, name in enumerate(self.names) if role_of(name) == "labels" and name not in texts]
        columns = [
            column
            for column in named
            if all(map(is_label, self.cells[column])) and not _is_for_tokens(self.cells[column])
        ]
        if named and not columns:
            log.warning(
                "%s: %s holds no labels of whole rows, and is not used", self.table.path, self.table.listed(named)
            )
        columns = [column for column in self._named("labels?") if column in columns] or columns
        columns = given_labels(self.table, columns, self.cells.__getitem__)
        return self.names[only(self.table, columns, "labels", f"{option}, or set it to none")] if columns else None

    def _evident_texts(self, option: str) -> list[int]:
        if len(self.names) == 1 and role_of(self.names[0]) is None:
            return [0]
        chats = [column for column in range(len(self.names)) if self._mostly(column, turns_of)]
        plain = self._named("texts?")
        named_chats = [column for column in self._named(_CHAT) if column in chats]
        example = self._example(option) if len(named_chats) != 1 else []
        if not example and (chats := named_chats or chats):
            example = [only(self.table, chats, "texts", option), *self._named(SYSTEM)]
        if example:
            # A text column beside these is often the same example in a template. Otherwise it is a rival.
            if rivals := [column for column in plain if self.cells[column] and not self._repeats(column, example)]:
                only(self.table, rivals + example, "texts", option)
            return example
        worded = [column for column in range(len(self.names)) if self._mostly(column, _is_words)]
        free = [column for column in worded if role_of(self.names[column]) is None and self._varies(column)]
        prose = [column for column in worded if is_prose(self.names[column], self.cells[column])]
        if len(prose) == 1:  # Some scripts have no spaces, and long cells may be texts all the same.
            longest = max((len(_text(cell)) for cell in self.cells[prose[0]]), default=0)
            prose += [c for c in free if c not in prose and self._typical_length(c) > max(40, longest)]
        return [only(self.table, plain or prose or free, "texts", option)]

    def _example(self, option: str) -> list[int]:
        requests, contexts, responses = (self._holding_text(names) for names in (_REQUEST, _CONTEXT, _RESPONSE))
        # A target of a word or two is a class.
        responses = [c for c in responses if role_of(self.names[c]) is None or self._typical_length(c) > 30]
        if not responses or not requests + contexts:
            return []
        if len(requests) > 1 or len(responses) > 1:
            only(self.table, requests + contexts + responses, "texts", option)
        return requests + contexts + responses + self._named(SYSTEM)

    def _named(self, pattern: str) -> list[int]:
        return [column for column, name in enumerate(self.names) if re.fullmatch(pattern, plain_name(name))]

    def _holding_text(self, pattern: str) -> list[int]:
        """A column that starts out empty counts: an input is optional."""
        return [column for column in self._named(pattern) if not self.cells[column] or self._mostly(column, _text)]

    def _mostly(self, column: int, test: Callable[[Any], Any]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in self.cells[column]) > len(self.cells[column])

    def _varies(self, column: int) -> bool:
        """Unlike a column of classes, which may be all that is left where the texts are missing."""
        return 2 * len(set(map(str, self.cells[column]))) > len(self.cells[column])

    def _typical_length(self, column: int) -> float:
        return sum(len(_text(cell)) for cell in self.cells[column]) / max(1, len(self.cells[column]))

    def _repeats(self, column: int, example: list[int]) -> bool:
        pairs = [(_text(row.get(self.names[column])), _text(row.get(self.names[example[0]]))) for row in self._records]
        return 2 * sum(part.strip().partition("\n")[0] in whole for whole, part in pairs) > len(pairs)


def is_optional(name: str) -> bool:
    """Whether a row is complete without this column."""
    return bool(re.fullmatch(f"{_CONTEXT}|{SYSTEM}", plain_name(name)))


def is_label(cell: Any) -> bool:
    """Whether this is a class, a number, a flat list of those, or nothing."""
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    items = cell if isinstance(cell, list | tuple) else [cell]
    return all(isinstance(item, str | Real) or is_missing(item) for item in items)


def _is_for_tokens(cells: list[Any]) -> bool:
    """Lists that repeat their items label the words of a text, or are its tokens."""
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
