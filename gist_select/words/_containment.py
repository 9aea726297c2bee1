"""Find the fields of test records inside training records: word for word, in part, or with edits."""

from collections.abc import Iterator

import numpy as np

from gist_select._device import require_memory
from gist_select._typing import Array
from gist_select.words._corpus import COMMON_ROWS, Block, Corpus, Counts, looked_up
from gist_select.words._overlap import expanded, shared_by
from gist_select.words._tokens import NUMBER, phrases_of

TELLING_WORDS = 8  # So many words in a row do not recur by chance.
PASSAGE_WORDS = 13  # A test text has leaked in part if a passage of this length has.
PASSAGE_NUMBERS = 3  # With more it is a sum, and those do recur.
EDITED_SHARE, EDITED_PHRASES = 0.5, 8  # It has leaked with edits if so many of its rare phrases have.
SHORT_WORDS = 60  # Numbers are the point of a question as short as this. In a longer text they may be mere examples.
BYTES_PER_WORD = 200
_BASE = 0x9E3779B97F4A7C15


class _Index:
    """Values by their hashes. Most hashes that are asked for are not there, which one look at a table shows."""

    def __init__(self, hashes: Array, values: Array) -> None:
        order = np.lexsort((values, hashes))
        hashes, values = hashes[order], values[order]
        new = np.append(True, (np.diff(hashes) != 0) | (np.diff(values) != 0))[: len(hashes)]
        self.hashes, self.values = hashes[new], values[new]
        self._shift = np.uint64(60 - len(self.hashes).bit_length())
        self._present = np.zeros(2 ** (64 - int(self._shift)), bool)
        self._present[self.hashes >> self._shift] = True

    def find(self, hashes: Array) -> tuple[Array, Array]:
        """For every match, the place in `hashes` and the value."""
        places = np.flatnonzero(self._present[hashes >> self._shift])
        firsts = np.searchsorted(self.hashes, hashes[places])
        owners, entries = expanded(firsts, np.searchsorted(self.hashes, hashes[places], "right") - firsts)
        return places[owners], self.values[entries]


class _Fields:
    """The fields of a block, and a hash of any run of its words in constant time."""

    def __init__(self, block: Block) -> None:
        bounds, firsts = block.fields()
        self.starts, self.lengths, self.phrases = bounds[:-1], np.diff(bounds) - 1, phrases_of(block.words)
        self.rows = np.repeat(block.rows, np.diff(firsts))
        self.of_word = np.repeat(np.arange(len(self.rows)), self.lengths + 1)
        self.room = (bounds[1:] - 1)[self.of_word] - np.arange(len(block.words))  # Words left in the field.
        powers, self._inverses = (
            np.cumprod(np.full(len(block.words), base, np.uint64)) for base in (_BASE, pow(_BASE, -1, 2**64))
        )
        self._sums = np.cumsum(np.append(np.uint64(0), block.words * powers))
        self.hashes = self.runs(self.starts, self.lengths)

    def runs(self, starts: Array, lengths: Array | int) -> Array:
        stops: Array = starts + lengths
        return (self._sums[stops] - self._sums[starts]) * self._inverses[starts]


def _within(marks: Array, starts: Array, length: int) -> Array:
    """How many marks each run of this length holds."""
    before = np.append(0, np.cumsum(marks))
    return before[starts + length] - before[starts]


class LeakSearch:
    """The fields of the test records that tell a leak: neither a template of the test set, nor a short answer."""

    def __init__(self, corpus: Corpus, counts: Counts, sets: list[Array]) -> None:
        self.corpus, self.counts = corpus, counts
        tests = np.concatenate(sets)
        require_memory(BYTES_PER_WORD * corpus.lengths[tests].sum(), corpus.memory, "the index of the test texts")
        block = corpus.take(tests)
        self.fields = fields = _Fields(block)
        rare = (looked_up(fields.phrases, counts.phrases) <= counts.common) & (fields.room >= 3)
        self.rare = np.bincount(fields.of_word[rare], minlength=len(fields.rows))
        own = (fields.lengths > 0) & ~self._templates(sets)
        # A record's first field of its own is its question, which counts however short or common it is.
        question = np.zeros(len(own), bool)
        question[np.flatnonzero(own)[np.unique(fields.rows[own], return_index=True)[1]]] = True
        long = fields.lengths >= TELLING_WORDS
        self.telling = question | (own & long & (self.rare > 0))
        inside = np.flatnonzero(self.telling & (long | (self.rare > 0)))
        self._equal = _Index(fields.hashes[self.telling], np.flatnonzero(self.telling))
        self._openings = _Index(fields.phrases[fields.starts[inside]], fields.lengths[inside])
        self._whole = _Index(fields.hashes[inside], inside)
        rare &= self.telling[fields.of_word]
        self._phrases = _Index(fields.phrases[rare], fields.of_word[rare])
        starts = np.flatnonzero(fields.room >= PASSAGE_WORDS)
        starts = starts[2 * _within(rare, starts, PASSAGE_WORDS - 2) >= PASSAGE_WORDS - 2]
        starts = starts[_within(block.words & NUMBER != 0, starts, PASSAGE_WORDS) <= PASSAGE_NUMBERS]
        self._passages = _Index(fields.runs(starts, PASSAGE_WORDS), fields.of_word[starts])

    def _templates(self, sets: list[Array]) -> Array:
        """The fields that many different records of one set share."""
        fields, found = self.fields, np.zeros(len(self.fields.rows), bool)
        for rows in sets:
            mine, keys = np.isin(fields.rows, rows), self.corpus.keys
            uses = np.unique(np.stack([fields.hashes[mine], keys[fields.rows[mine]]], 1), axis=0)
            hashes, records = np.unique(uses[:, 0], return_counts=True)
            most = max(1, min(COMMON_ROWS, len(np.unique(keys[rows])) // 2))
            found[mine] = np.isin(fields.hashes[mine], hashes[records > most])
        several = np.bincount(fields.rows - fields.rows[0], fields.lengths > 0)[fields.rows - fields.rows[0]] > 1
        return found & several

    def _matches(self, fields: _Fields) -> Iterator[tuple[Array, Array, Array | float]]:
        """Training rows, the test fields that they hold, and the share of those."""
        field, test = self._equal.find(fields.hashes)
        yield fields.rows[field], test, 1.0
        starts, lengths = self._openings.find(fields.phrases)
        starts, lengths = (column[lengths <= fields.room[starts]] for column in (starts, lengths))
        found, test = self._whole.find(fields.runs(starts, lengths))
        yield fields.rows[fields.of_word[starts[found]]], test, 1.0

        places, test = self._phrases.find(fields.phrases)
        pairs = fields.rows[fields.of_word[places]] * len(self.rare) + test
        order = np.lexsort((fields.phrases[places], pairs))
        new = (np.diff(pairs[order], prepend=-1) != 0) | (
            np.diff(fields.phrases[places[order]], prepend=np.uint64(0)) != 0
        )
        pairs, hits = np.unique(pairs[order][new], return_counts=True)
        starts = np.flatnonzero(fields.room >= PASSAGE_WORDS)
        found, test = self._passages.find(fields.runs(starts, PASSAGE_WORDS))
        in_part = np.isin(pairs, fields.rows[fields.of_word[starts[found]]] * len(self.rare) + test)
        rows, test = np.divmod(pairs, len(self.rare))
        shares = hits / self.rare[test]
        leaks = in_part | ((shares >= EDITED_SHARE) & (hits >= EDITED_PHRASES))
        yield rows[leaks], test[leaks], np.minimum(shares[leaks], 0.99)

    def inside(self, rows: Array) -> tuple[Array, Array, Array]:
        """Those of some ascending training rows that hold a test record's field: row, test row, and the share held."""
        found = [(rows[:0], rows[:0], np.empty(0))]
        for block in self.corpus.blocks(rows, "Looking for test texts"):
            for row, field, share in self._matches(_Fields(block)):
                found.append((row, self.fields.rows[field], np.broadcast_to(share, len(row))))
        row, test, share = map(np.concatenate, zip(*found, strict=True))
        return row, test, share

    def held_by(self, rows: Array, tests: Array) -> tuple[Array, Array]:
        """Compare each field of some test rows with each field of the training row beside it, in any order of words.

        Returns the largest share of a test field's words that is held, and whether it is short and has other numbers.
        """
        shares, renumbered = np.zeros(len(rows)), np.zeros(len(rows), bool)
        for span in self.corpus.spans(rows, tests):
            block = self.corpus.take(np.union1d(rows[span], tests[span]))
            row, test = (np.searchsorted(block.rows, side[span]) for side in (rows, tests))
            bounds, firsts = block.fields()
            pair, field = expanded(firsts[test], np.diff(firsts)[test])
            telling = self.telling[field - firsts[test][pair] + np.searchsorted(self.fields.rows, tests[span])[pair]]
            places, other = expanded(firsts[row[pair[telling]]], np.diff(firsts)[row[pair[telling]]])
            pair, field = span.start + pair[telling][places], field[telling][places]
            spans = np.stack([bounds[field], bounds[field + 1] - 1, bounds[other], bounds[other + 1] - 1], 1)
            shared = shared_by(block, self.counts, spans)
            np.maximum.at(shares, pair, shared.own)
            best = shared.own == shares[pair]
            renumbered[pair[best]] = ((shared.renumbered > 0) & (spans[:, 1] - spans[:, 0] <= SHORT_WORDS))[best]
        return shares, renumbered
