"""Decide which rows are copies and leaks, from what their embeddings and their words say.

Embeddings propose. Where there are texts, the words of the whole of both rows must agree to it, since a model reads
only the start of a text and only the characters that it knows. Words also find copies of their own.
"""

from typing import NamedTuple

import numpy as np

from gist_select._checks import NO_ROWS
from gist_select._duplicates_result import EVIDENCE
from gist_select._typing import Array
from gist_select.selectors._near_copies import Close, Nearness, members_of, taken_links
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.words._containment import LeakSearch
from gist_select.words._corpus import Corpus
from gist_select.words._minhash import band_keys, bucket_pairs
from gist_select.words._overlap import verdicts

EQUAL, CONTAINED, OVERLAP, NEAR = range(len(EVIDENCE))
NONE = -1  # The evidence of a pair that was compared and is no copy.
NEAR_OVERLAP = 0.4  # Of their words, which rows that are near must share.
LEAK_OVERLAP = 0.2  # Of a test text's words, which a row that is near must hold.
REWORDED_OVERLAP, REWORDED_RATIO = 0.45, 0.9  # With more of them, it may be less near.
ROUNDS = 4


class Links(NamedTuple):
    """Rows beside what they may copy. The test rows are numbered on from the pool's."""

    row: Array
    other: Array
    evidence: Array
    overlap: Array
    ratio: Array

    @staticmethod
    def of(row: Array, other: Array, evidence: Array | int, overlap: Array | float, ratio: Array | float) -> "Links":
        return Links(row, other, *(np.broadcast_to(column, len(row)) for column in (evidence, overlap, ratio)))

    def where(self, keep: Array) -> "Links":
        return Links(*(column[keep] for column in self))

    def plus(self, *more: "Links") -> "Links":
        return Links(*map(np.concatenate, zip(self, *more, strict=True)))

    @property
    def copies(self) -> "Links":
        return self.where(self.evidence != NONE)

    def best_first(self, *groups: Array) -> "Links":
        """Sorted by the groups, and within those by the strength of the evidence."""
        keys = np.nan_to_num(self.ratio, nan=1), -np.nan_to_num(self.overlap), self.evidence != EQUAL
        return self.where(np.lexsort((self.other, *keys, *groups)))


NO_LINKS = Links.of(NO_ROWS, NO_ROWS, NONE, 0.0, 0.0)


class Findings(NamedTuple):
    """One link for each dropped row; all links to test rows; pairs that are no copies; near rows that words kept."""

    dropped: Links
    leaks: Links
    refused: Links
    vetoed: int


def _firsts(order: Array, *keys: Array) -> Array:
    """For each row, the first in `order` with the same keys."""
    rows = order[np.lexsort([key[order] for key in keys])]
    new = np.append(True, np.any([key[rows[1:]] != key[rows[:-1]] for key in keys], 0))
    firsts = np.empty(len(order), np.int64)
    firsts[rows] = rows[new][np.cumsum(new) - 1]
    return firsts


class CopyJudge:
    """Weighs the evidence on one pool. There is a `space` with its `nearness`, a `corpus`, or both.

    Rows are taken in `order`. Rows with different numbers in `match` are never copies. `sets` has each test set's rows.
    """

    def __init__(
        self,
        order: Array,
        match: Array,
        sets: list[Array],
        space: EmbeddingSpace | None,
        nearness: Nearness | None,
        corpus: Corpus | None,
    ) -> None:
        self.order, self.match, self.sets, self.space, self.corpus = order, match, sets, space, corpus
        self.size, self.turn, self.rows = len(order), np.argsort(order), np.arange(len(order))
        self.nearness = nearness or Nearness(self.rows, 0.0)
        if corpus is not None:
            self.counts = corpus.counted(np.sort(np.unique(corpus.keys, return_index=True)[1]))

    def findings(self) -> Findings:
        """Leaks go first, then equal rows, then the rows of a burst, then pairs."""
        gone, leaks, near = np.zeros(self.size, bool), self._leaks(), self.nearness
        dropped = leaks.copies.best_first(leaks.copies.row)
        dropped, compared = dropped.where(np.diff(dropped.row, prepend=-1) != 0), NO_LINKS
        gone[dropped.row] = True
        if self.corpus is not None:
            equal = Links.of(self.rows, _firsts(self.order, self.corpus.keys, self.match), EQUAL, 1.0, np.nan)
            dropped = dropped.plus(self._walked(equal.where(equal.row != equal.other), gone))
        bursts = Close(self.rows, _firsts(self.order, near.heads, self.match), np.zeros(self.size))
        compared = self._judged(bursts.where((bursts.row != bursts.other) & ~gone), np.inf, gone)
        dropped = dropped.plus(self._walked(compared.copies, gone))
        pairs = self._with_overlaps(self._judged(near.pairs, near.ratio or 0.0, gone), gone)
        dropped = dropped.plus(self._walked(pairs.copies, gone))

        compared = compared.plus(pairs)
        refused = compared.where((compared.evidence == NONE) & ~gone[compared.row] & ~gone[compared.other])
        vetoed = len(np.unique(refused.row[refused.ratio <= (near.ratio or 0.0)]))
        return Findings(self._followed(dropped), leaks.copies, refused.plus(leaks.where(~gone[leaks.row])), vetoed)

    def _walked(self, links: Links, gone: Array) -> Links:
        links = links.best_first(self.turn[links.row])
        return links.where(taken_links(links.row, links.other, gone))

    def _followed(self, dropped: Links) -> Links:
        """Where the first row of a group was dropped in a later step, the group follows it to its original."""
        places = np.full(self.size + sum(map(len, self.sets)), -1)
        places[dropped.row] = np.arange(len(dropped.row))
        while len(moved := np.flatnonzero(places[dropped.other] >= 0)):
            onward = places[dropped.other[moved]]
            dropped.evidence[moved] = np.maximum(dropped.evidence[moved], dropped.evidence[onward])
            dropped.overlap[moved] = np.minimum(dropped.overlap[moved], dropped.overlap[onward])
            dropped.other[moved] = dropped.other[onward]
        return dropped.where(np.argsort(dropped.row))

    def _judged(self, pairs: Close, ratio: float, gone: Array) -> Links:
        """The evidence on the pairs that may still count. Their embeddings are near if they are below the ratio."""
        row, other, ratios = pairs.where(
            (self.match[pairs.row] == self.match[pairs.other]) & ~gone[pairs.row] & ~gone[pairs.other]
        )
        near, same = ratios < ratio, np.zeros(len(row), bool)
        if self.space is not None:
            same[near] = self.space.paired(row[near], other[near]) <= (self.nearness.rounding if self.corpus else 0)
        if self.corpus is None:
            return Links.of(row, other, np.select([same, near], [EQUAL, NEAR], NONE), np.nan, ratios)
        words = verdicts(self.corpus, self.counts, row, other)
        # Other words with the same embedding: the model did not see the difference.
        near &= ~words.differ & ~same & (words.overlap >= NEAR_OVERLAP)
        return Links.of(row, other, np.select([words.copies, near], [OVERLAP, NEAR], NONE), words.overlap, ratios)

    def _with_overlaps(self, links: Links, gone: Array) -> Links:
        """Adds the pairs that MinHash proposes.

        A row meets only two rows of a full bucket, and those may be dropped. So the rows that are left meet again.
        """
        if self.corpus is None:
            return links
        keys, left = band_keys(self.corpus, self.counts, np.flatnonzero(~gone), self.match), gone
        for _ in range(ROUNDS):
            known = links.row * len(keys) + links.other
            row, other = np.divmod(np.setdiff1d(bucket_pairs(keys, self.order[~left[self.order]]), known), len(keys))
            new = self._judged(Close(row, other, np.full(len(row), np.nan)), 0.0, gone)
            links, left = links.plus(new), gone.copy()
            if len(new.copies.row) == 0:
                break
            self._walked(links.copies, left)
        return links

    def _leaks(self) -> Links:
        """The evidence on pairs of a row of the pool and a test row."""
        if not self.sets:
            return NO_LINKS
        near, ratio = self.nearness, self.nearness.leak_ratio or np.inf
        if self.corpus is None:
            assert self.space is not None
            places, row = members_of(near.leaks.row, near.heads)
            _, test, ratios = near.leaks.where(places)
            evidence, due = np.where(ratios < ratio, NEAR, NONE), np.flatnonzero(ratios == 0)
            evidence[due[self.space.paired(row[due], test[due]) == 0]] = EQUAL
            return Links.of(row, test, evidence, np.nan, ratios)

        keys, search = self.corpus.keys, LeakSearch(self.corpus, self.counts, self.sets)
        firsts = _firsts(self.order, keys[: self.size])
        row, test, share = search.inside(np.flatnonzero(firsts == self.rows))
        links = Links.of(row, test, np.where(keys[row] == keys[test], EQUAL, CONTAINED), share, np.nan)
        places, row = members_of(keys[self.size :], np.where(firsts == self.rows, keys[: self.size], 0))
        links = links.plus(Links.of(row, places + self.size, EQUAL, 1.0, np.nan))

        close = near.leaks.where(near.leaks.ratio < REWORDED_RATIO)
        places, row = members_of(close.row, near.heads)
        _, test, ratios = close.where(places)
        held, renumbered = search.held_by(row, test)
        leaked = ~renumbered & (held >= np.where(ratios < ratio, LEAK_OVERLAP, REWORDED_OVERLAP))
        links = links.plus(Links.of(firsts[row], test, np.where(leaked, NEAR, NONE), held, ratios))
        places, row = members_of(links.row, firsts)
        return links.where(places)._replace(row=row)
