"""The words of many texts, read once and kept in a temporary file, and how common each word and phrase is."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gist_select._device import require_memory
from gist_select._errors import InputError
from gist_select._progress import Monitor
from gist_select._typing import Array, compiled
from gist_select.kernels._threads import in_parallel
from gist_select.words._tokens import fields_of, mixed, phrases_of, tokenised

BATCH_CHARACTERS, BLOCK_WORDS = 2**19, 2**17
WORKING_MEMORY, BYTES_PER_ROW = 32 * 10**6, 300
COMMON_ROWS = 10  # A phrase in more rows than this is common.
BOILERPLATE_PHRASES = 6  # So many common phrases in a row, which is eight words, are boilerplate.
_SHIFT = np.uint64(20)  # The lowest bits of a hash are flags.


class Block(NamedTuple):
    """The words of some rows, end to end. Row `rows[i]` has `words[starts[i] : starts[i + 1]]`."""

    rows: Array
    words: Array
    starts: Array

    def fields(self) -> tuple[Array, Array]:
        """Where each field starts in `words`, and the number of each row's first field. Both end with the total."""
        bounds = np.concatenate([[0], np.flatnonzero(self.words == 0) + 1])
        return bounds, np.searchsorted(bounds, self.starts)


class Counts(NamedTuple):
    """In how many different rows each word and each phrase occurs. Hashes that share a slot add up."""

    words: Array
    phrases: Array
    rows: int
    common: int


class Corpus:
    """A pool's texts, followed by those of its test sets. Use it in a `with` block.

    Attributes:
        keys: equal for rows that differ only in case, spacing and punctuation.
        lengths: each row's number of words.
    """

    def __init__(self, memory: int, monitor: Monitor) -> None:
        self.memory, self.monitor = memory, monitor
        self._file = tempfile.SpooledTemporaryFile(min(memory // 8, 2**26))  # noqa: SIM115
        self.keys, self.lengths, self._starts = np.empty(0, np.uint64), np.empty(0, np.int64), np.zeros(1, np.int64)

    def __enter__(self) -> "Corpus":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self.keys)

    def add(self, texts: Any, name: str) -> int:
        """Read more rows, and return their number."""
        keys, lengths, starts, before, rows = [self.keys], [self.lengths], [self._starts], len(self), 0
        with self.monitor.task("Reading words", len(texts) if hasattr(texts, "__len__") else None) as advance:
            for fields, counts in _batches(_rows_of(texts, name), name):
                words, field_keys = tokenised(fields)
                last = np.cumsum(counts)
                ends = np.flatnonzero(words == 0)[last - 1] + 1
                self._file.write(words.data)
                keys.append(_row_keys(field_keys, last))
                lengths.append(np.diff(ends, prepend=0) - counts)
                starts.append(starts[-1][-1] + ends)
                advance(rows := rows + len(counts))
                require_memory(WORKING_MEMORY + BYTES_PER_ROW * (before + rows), self.memory, f"{rows:,} texts or more")
        if rows == 0:
            raise InputError(f"{name} holds no texts")
        self.keys, self.lengths, self._starts = np.concatenate(keys), np.concatenate(lengths), np.concatenate(starts)
        return rows

    def take(self, rows: Array) -> Block:
        """The words of ascending rows."""
        starts = np.concatenate([[0], np.cumsum(self._starts[rows + 1] - self._starts[rows])])
        words, runs = np.empty(starts[-1], np.uint64), np.flatnonzero(np.diff(rows, prepend=-2) != 1)
        cuts, view = [*starts[runs].tolist(), len(words)], words.data
        for source, start, stop in zip(self._starts[rows[runs]].tolist(), cuts, cuts[1:], strict=False):
            self._file.seek(8 * source)
            self._file.readinto(view[start:stop])
        return Block(rows, words, starts)

    def blocks(self, rows: Array, task: str) -> Iterator[Block]:
        """The words of ascending rows, a few at a time."""
        with self.monitor.task(task, len(rows)) as advance:
            for span in self.spans(rows):
                yield self.take(rows[span])
                advance(span.stop)

    def spans(self, *rows: Array) -> Iterator[slice]:
        """Cuts lists of rows, side by side, into parts whose words fit in a block."""
        parts = np.cumsum(sum(self.lengths[column] + 1 for column in rows)) // BLOCK_WORDS
        cuts = [*np.flatnonzero(np.diff(parts, prepend=-1)).tolist(), len(parts)]
        return map(slice, cuts, cuts[1:])

    def counted(self, rows: Array) -> Counts:
        """The counts among these rows, of which no two should be equal."""
        total = int(self.lengths[rows].sum())
        slots = 2 ** min(max(22, total.bit_length() - 1), (self.memory // 4).bit_length() - 1)
        words, phrases = np.zeros(2**20, np.uint32), np.zeros(slots, np.uint8)
        for block in self.blocks(rows, "Counting words"):
            tasks = (block.words, block.starts, words, 2**32 - 1), (phrases_of(block.words), block.starts, phrases, 255)
            in_parallel(lambda task: _count(*task), tasks)
        return Counts(words, phrases, len(rows), min(254, COMMON_ROWS + 3 * total // slots))


def _rows_of(texts: Any, name: str) -> Iterable[Any]:
    if hasattr(texts, "itertuples"):  # A table of pandas, whose missing values are of many types.
        return texts.astype(object).where(texts.notna(), None).itertuples(index=False, name=None)
    if hasattr(texts, "iter_rows"):
        return texts.iter_rows()
    if hasattr(texts, "to_pylist"):
        return texts.to_pylist()
    if isinstance(texts, str | bytes | Mapping) or not (isinstance(texts, Iterable) or hasattr(texts, "__getitem__")):
        raise InputError(f"{name} must hold one text or record a row, such as a list or an open file does")
    return texts


def _batches(rows: Iterable[Any], name: str) -> Iterator[tuple[list[str], list[int]]]:
    """The fields of some rows, and how many each row has."""
    fields: list[str] = []
    counts, size = [], 0
    for row, item in enumerate(rows):
        own = fields_of(item, name, row)
        fields += own
        counts.append(len(own))
        size += sum(map(len, own)) + 16
        if size >= BATCH_CHARACTERS:
            yield fields, counts
            fields, counts, size = [], [], 0
    if counts:
        yield fields, counts


@compiled
def _row_keys(field_keys: Array, last: Array) -> Array:
    keys, row = np.zeros(len(last), np.uint64), 0
    for field, key in enumerate(field_keys):
        row += field == last[row]
        keys[row] = mixed(keys[row], key)
    return keys


@compiled
def _count(hashes: Array, starts: Array, table: Array, most: int) -> None:
    seen, slots, found = np.zeros(2**13, np.uint64), np.empty(len(hashes), np.int64), 0
    for row in range(len(starts) - 1):
        for value in hashes[starts[row] : starts[row + 1]]:
            slot, mark = np.int64(value >> _SHIFT), value + np.uint64(row)
            slots[found] = slot & (len(table) - 1)
            found += value != 0 and seen[slot & (len(seen) - 1)] != mark  # A row that repeats itself counts once.
            seen[slot & (len(seen) - 1)] = mark
    for slot in slots[:found]:  # A loop of its own, in which the cache misses overlap.
        table[slot] += table[slot] < most


@compiled
def looked_up(hashes: Array, table: Array) -> Array:
    """The count of each word or phrase in its table of `Counts`."""
    counts = np.empty(len(hashes), np.int64)
    for place, value in enumerate(hashes):
        counts[place] = table[np.int64(value >> _SHIFT) & (len(table) - 1)]
    return counts


@compiled
def boilerplate(common: Array) -> Array:
    """Which words are boilerplate, given at which a common phrase starts."""
    found, run = np.zeros(len(common), np.bool_), 0
    for place in range(len(common)):
        run = run + 1 if common[place] else 0
        if run >= BOILERPLATE_PHRASES:
            found[place + 1 - BOILERPLATE_PHRASES : place + 3] = True
    return found
