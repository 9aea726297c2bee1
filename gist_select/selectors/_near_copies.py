"""Copies by their embeddings, with no threshold given: near is relative to a row's own neighbourhood.

A pair's ratio is its distance over the distance from its rows to their tenth neighbours. Where the number of
neighbours grows as radius^dimension, an unrelated row has about 9 x ratio^dimension neighbours below a ratio. That
chance sets the ratio below which rows are copies. Ratios are of lengths, of which cosine distances are squares.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gist_select._checks import NO_ROWS
from gist_select._device import require_memory, to_host
from gist_select._typing import Array, compiled
from gist_select.selectors._copy_neighbours import RANK, Neighbours, chance_dimension, exact_neighbours, neighbourhoods
from gist_select.selectors._copy_threshold import Scales
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._source import joined, spans
from gist_select.spaces._space import WORKING_MEMORY
from gist_select.words._overlap import expanded

SURPLUS = 5  # Pairs are copies where they are so many times as frequent as chance explains.
FALSE_POOLS = 0.01  # A lone pair is one if only this share of pools without copies would have it.
# Real data has families of similar rows, so its close pairs never get rarer faster than in so many dimensions.
MOST_DIMENSIONS = 13.0
WIDEST_RATIO = 0.7
LEAK_CHANCE, WIDEST_LEAK_RATIO = 0.02, 0.73  # A test row may have this chance of costing an unrelated training row.
MANY_FEATURES = 64  # A crop or a filter changes the length of such an embedding more than its direction.
SHOWN = 256  # Pairs beyond the ratio that are kept, for the reader to judge it by.
CROWDED, ROUNDS = 3, 3  # A neighbourhood with so many copies of one row is counted again, at most so often.
BYTES_PER_ROW = 800


class Close(NamedTuple):
    """Pairs of rows of a space, and their ratios."""

    row: Array
    other: Array
    ratio: Array

    def where(self, keep: Array) -> "Close":
        return Close(*(column[keep] for column in self))


NO_PAIRS = Close(NO_ROWS, NO_ROWS, np.empty(0))


@dataclass(frozen=True)
class Nearness:
    """What the embeddings say of a pool. Pairs are of heads, and include some beyond their ratio.

    Attributes:
        heads: for each row, the first row that is equal to it or in one burst with it; mostly itself.
        threshold: the distance below which rows are copies, whatever their neighbourhood.
        rounding: a distance that is no more than a model's rounding error.
        pairs, ratio: later and earlier rows of the pool, which are copies below this ratio.
        leaks, leak_ratio: the same for rows of the pool and of the test sets.
    """

    heads: Array
    threshold: float
    rounding: float = 0.0
    pairs: Close = NO_PAIRS
    ratio: float | None = None
    leaks: Close = NO_PAIRS
    leak_ratio: float | None = None


@compiled
def taken_links(rows: Array, others: Array, gone: Array) -> Array:
    """Walk the links in turn, and take each whose two rows are both still there. Marks its row as `gone`."""
    taken = np.zeros(len(rows), np.bool_)
    for link in range(len(rows)):
        if not gone[rows[link]] and not gone[others[link]]:
            gone[rows[link]] = taken[link] = True
    return taken


def members_of(rows: Array, heads: Array) -> tuple[Array, Array]:
    """Find the rows whose head is among `rows`. Returns the place of each one's head there, and the row itself."""
    order = np.argsort(heads, kind="stable")
    starts = np.searchsorted(heads[order], rows)
    places, members = expanded(starts, np.searchsorted(heads[order], rows, "right") - starts)
    return places, order[members]


def _significant_ratio(pairs: Close, rows: int, dimension: float) -> float:
    """The ratio up to which close pairs keep coming several times as often as chance would bring them.

    Many tight copies do not vouch for looser ones: each stretch of ratios must pay for itself.
    """
    by_ratio = pairs.where(np.argsort(pairs.ratio, kind="stable"))
    ratios = np.sort(by_ratio.ratio[np.unique(by_ratio.row, return_index=True)[1]])
    ratios, power, chances = ratios[ratios < WIDEST_RATIO], min(dimension, MOST_DIMENSIONS), rows * (RANK - 1) / 2
    least = min((FALSE_POOLS / chances) ** (1 / power), WIDEST_RATIO)
    gains = np.arange(len(ratios)) - SURPLUS * chances * ratios**power
    return float(max(least, 1.0001 * ratios[gains.argmax()]) if gains.max(initial=0) > 0 else least)


def _angles(space: EmbeddingSpace, rows: Array, near: Neighbours) -> Array:
    """The distances from some rows to their neighbours if all had length 1; 0 beside a row of zeros."""
    distinct, places = np.unique(np.column_stack([rows, near.rows]), return_inverse=True)
    parts = (space.source.take(distinct[span]).double().norm(dim=1) for span in spans(len(distinct), 1024))
    lengths = to_host(joined(parts, len(distinct)))[places]
    own, others = lengths[:, :1], lengths[:, 1:]
    squares = np.maximum(near.distances**2 - (own - others) ** 2, 0)
    return np.sqrt(np.divide(squares, own * others, out=np.zeros(squares.shape), where=own * others > 0))


def _angle_ratios(space: EmbeddingSpace, leaks: Close, around: Neighbours, near: Neighbours) -> Array:
    """The ratios of `leaks` by directions alone, given the neighbours of the test rows and of each pair's pool row."""
    angles = _angles(space, leaks.other[::RANK], around)
    own = np.sort(_angles(space, leaks.row, near))[:, RANK - 1]
    reach = np.sqrt(own * np.repeat(np.sort(angles)[:, RANK - 1], RANK))
    return np.divide(angles[:, :RANK].ravel(), reach, out=leaks.ratio.copy(), where=reach > 0)


def rounding_error(space: EmbeddingSpace) -> float:
    """A distance that may lie between two embeddings of one input, made in different batches."""
    return float(space.frame.distance(np.array(1e-7 * np.median(space.norms))))


class _CloseRows:
    """The close pairs among a pool's distinct `rows`, and the `ratio` below which they are copies.

    Copies count once in a neighbourhood: where they fill one, it is widened to the tenth row that would be kept.
    """

    def __init__(self, space: EmbeddingSpace, scales: Scales, order: Array) -> None:
        self.space, self.scales, self.turn = space, scales, np.argsort(order)
        self.heads, self.threshold, self.rows, near = neighbourhoods(space, scales, order)
        self.near, self.reach = Neighbours(near.rows[:, :RANK], near.distances[:, :RANK]), np.zeros(len(order))
        self.reach[self.rows], self.pairs = near.reach, NO_PAIRS
        self._add_pairs(self.rows, near)
        self.ratio = _significant_ratio(self.pairs, len(self.rows), chance_dimension(space, scales, self.rows, near))
        self._choose_originals()
        for _ in range(ROUNDS):
            groups = np.sort(self.originals[self.near.rows])
            crowded = np.flatnonzero((groups[:, CROWDED - 1 :] == groups[:, : 1 - CROWDED]).any(1))
            if len(crowded) == 0 or len(self.kept) <= 2 * RANK:
                break
            wider = exact_neighbours(space, self.rows[crowded], self.kept, RANK + 1)  # First itself, or its original.
            self.near.rows[crowded], self.near.distances[crowded] = wider.rows[:, 1:], wider.distances[:, 1:]
            self.reach[self.rows] = self.near.reach
            self._add_pairs(self.rows[crowded], wider)
            self._choose_originals()

    def _rated(self, row: Array, other: Array, reach: Array) -> Close:
        """Give each pair its true distance as a ratio of `reach`, or 0 if it is below the threshold."""
        distances = self.space.paired(row, other)
        ratios = np.divide(distances, reach, out=np.ones(len(reach)), where=reach > 0) ** (1 / self.scales.power)
        return Close(row, other, np.where((distances < self.threshold) | (distances == 0), 0, ratios))

    def _add_pairs(self, rows: Array, near: Neighbours) -> None:
        """Add the neighbours that may be copies, and a few more. Rate all pairs by the present reach."""
        others, size = near.rows[:, : RANK - 1], len(self.turn)
        limits = np.minimum(self.reach[rows, None], self.reach[others])
        shares = np.divide(near.distances[:, : RANK - 1], limits, out=np.ones(limits.shape), where=limits > 0)
        widest = (1.01 * WIDEST_RATIO) ** self.scales.power
        nearest = np.sort(shares[:, :1][shares[:, :1] > widest])[:SHOWN]
        place, rank = np.nonzero((shares <= nearest.max(initial=widest)) & (others != rows[:, None]))
        row, other = rows[place], others[place, rank]
        numbers = np.where(self.turn[row] > self.turn[other], row * size + other, other * size + row)
        row, other = np.divmod(np.union1d(numbers, self.pairs.row * size + self.pairs.other), size)
        self.pairs = self._rated(row, other, np.minimum(self.reach[row], self.reach[other]))

    def _choose_originals(self) -> None:
        """Decide by the embeddings alone which rows are `kept`, and which of those are the others' `originals`."""
        copies, self.originals = self.pairs.where(self.pairs.ratio < self.ratio), np.arange(len(self.turn))
        copies = copies.where(np.lexsort((copies.ratio, self.turn[copies.row])))
        copies = copies.where(taken_links(copies.row, copies.other, np.zeros(len(self.turn), bool)))
        self.originals[copies.row] = copies.other
        self.kept = self.rows[self.originals[self.rows] == self.rows]

    def leaks(self, tests: Array) -> tuple[Close, float]:
        """The rows nearest to each test row, and the ratio below which they have leaked."""
        space, size = self.space, len(self.turn)
        space.prepare(len(tests))
        around = exact_neighbours(space, tests, self.kept, min(2 * RANK, len(self.kept)))
        row, test = around.rows[:, :RANK].ravel(), np.repeat(tests, min(RANK, len(self.kept)))
        leaks = self._rated(row, test, np.sqrt(self.reach[row] * around.reach[test - size]))
        if not space.frame.cosine and space.dimensions >= MANY_FEATURES and len(self.kept) > RANK:
            places = np.empty(size, np.int64)
            places[self.rows] = np.arange(len(self.rows))
            by_angle = _angle_ratios(space, leaks, around, self.near.of(places[row]))
            leaks = leaks._replace(ratio=np.where(leaks.ratio < self.ratio, leaks.ratio, by_angle))
        # The copies of a row are as near as it is, or nearer.
        copies = np.flatnonzero(self.originals != np.arange(size))
        pair, place = members_of(leaks.row, self.originals[copies])
        row, test = copies[place], leaks.other[pair]
        more = self._rated(row, test, np.sqrt(self.reach[row] * around.reach[test - size]))
        more = more._replace(ratio=np.minimum(more.ratio, leaks.ratio[pair]))
        chance = (LEAK_CHANCE / (RANK - 1)) ** (1 / around.dimension(self.scales, space.dimensions))
        return Close(*map(np.append, leaks, more)), max(self.ratio, min(chance, WIDEST_LEAK_RATIO))


def near_copies(space: EmbeddingSpace, scales: Scales, order: Array) -> Nearness:
    """The pool is the first rows of the space, taken in this `order`. The test sets follow."""
    require_memory(WORKING_MEMORY + BYTES_PER_ROW * space.size, space.memory, f"the neighbours of {space.size:,} rows")
    pool, tests = _CloseRows(space, scales, order), np.arange(len(order), space.size)
    leaks, leak_ratio = pool.leaks(tests) if len(tests) else (NO_PAIRS, None)
    return Nearness(pool.heads, pool.threshold, rounding_error(space), pool.pairs, pool.ratio, leaks, leak_ratio)
