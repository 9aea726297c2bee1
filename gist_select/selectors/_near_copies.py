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
from gist_select._typing import Array
from gist_select.neighbors._indexes import _keep_best
from gist_select.selectors._copies import first_twins
from gist_select.selectors._copy_threshold import Scales, burst_heads
from gist_select.spaces._cell_neighbors import cell_neighbors
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._source import growing, joined, spans
from gist_select.spaces._space import WORKING_MEMORY
from gist_select.spaces._workspace import retried_smaller

RANK = 10  # The neighbour at the edge of a row's neighbourhood. The next as many show the dimension.
SURPLUS = 5  # Pairs are copies where they are so many times as frequent as chance explains.
FALSE_POOLS = 0.01  # A lone pair is one if only this share of pools without copies would have it.
# Real data has families of similar rows, so its close pairs never get rarer faster than in so many dimensions.
MOST_DIMENSIONS = 13.0
WIDEST_RATIO = 0.7
LEAK_CHANCE, WIDEST_LEAK_RATIO = 0.02, 0.73  # A test row may have this chance of costing an unrelated training row.
MANY_FEATURES = 64  # A crop or a filter changes the length of such an embedding more than its direction.
FEW_ROWS_DIMENSIONS = 3.0  # Assumed where the rows are too few to show theirs.
SHOWN = 256  # Pairs beyond the ratio that are kept, for the reader to judge it by.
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


class _Neighbours(NamedTuple):
    """For some rows, their nearest other rows of the pool, nearest first, and the distances."""

    rows: Array
    distances: Array

    def of(self, places: Array) -> "_Neighbours":
        return _Neighbours(self.rows[places], self.distances[places])

    @property
    def reach(self) -> Array:
        """The distance to the edge of each neighbourhood."""
        return self.distances[:, :RANK].max(1, initial=0)

    def dimension(self, scales: Scales, features: int) -> float:
        count = self.distances.shape[1]
        if count < RANK:
            return min(features, FEW_ROWS_DIMENSIONS)
        inner, outer = self.distances[:, count // 2 - 1], self.distances[:, -1]
        growth = np.log(outer[inner > 0] / inner[inner > 0]) / scales.power
        spread = float(np.median(growth)) if len(growth) else 0.0
        return min(features, np.log(count / (count // 2)) / spread) if spread > 0 else features


@retried_smaller
def _exact_neighbours(space: EmbeddingSpace, rows: Array, targets: Array, count: int) -> _Neighbours:
    """The nearest targets, by bounds that are right to a hundredth. A row among the targets is its own nearest."""
    found = _Neighbours(np.zeros((len(rows), count), np.int64), np.full((len(rows), count), np.inf))
    targets = np.random.default_rng(0).permutation(targets)
    for some in space.workspace.steps("Neighbours", len(rows), 4096):
        for span in growing(len(targets), 4 * count):
            others = np.sort(targets[span])
            for pairs in space.close_pairs(others, rows[some], found.distances[some, -1].copy()):
                space.refine(pairs, pairs.low < 0.99 * pairs.high, others, rows[some])
                _keep_best(found.rows[some], found.distances[some], pairs.target, others[pairs.row], pairs.high)
    return found


def _rough_neighbours(space: EmbeddingSpace, rows: Array) -> _Neighbours:
    """In linear time, so a large pool's rows may miss some. The distances are those of float32 products."""
    count = min(2 * RANK, len(rows) - 1)
    places, distances = cell_neighbors(space.rows, rows, count + 1)
    found = _Neighbours(np.empty((len(rows), count), np.int64), np.empty((len(rows), count)))
    for span in spans(len(rows), 2**14):
        distances[span][places[span] == np.arange(span.start, span.stop)[:, None]] = -1
        order = np.argsort(distances[span], axis=1, kind="stable")[:, 1:]
        found.rows[span] = rows[np.take_along_axis(places[span], order, 1)]
        found.distances[span] = np.take_along_axis(distances[span], order, 1).astype(np.float64) * space.unit
    return found


def _rounding(space: EmbeddingSpace, rows: Array) -> Array:
    """The distance that float32 products cannot tell from 0."""
    return space.frame.distance(2 * space.rows.slack[rows])


def _neighbourhoods(space: EmbeddingSpace, scales: Scales, order: Array) -> tuple[Array, float, Array, _Neighbours]:
    """Each row's head, the threshold of the bursts, the heads in turn, and their neighbours."""
    heads = np.empty(len(order), np.int64)
    heads[order] = order[first_twins(space, order)]
    rows = order[heads[order] == order]
    near = _rough_neighbours(space, rows)
    reach = np.maximum(near.reach - _rounding(space, rows), 0) if len(rows) > 1 else np.full(1, np.inf)
    firsts, threshold = burst_heads(space, scales, rows, reach)
    if (firsts != rows).any():
        heads[rows] = firsts
        del near
        heads, rows = heads[heads], rows[firsts == rows]
        near = _rough_neighbours(space, rows)
    missing = ~np.isfinite(near.distances).all(1)
    blurred = np.flatnonzero(missing | (near.reach < 4**scales.power * _rounding(space, rows)))
    if len(blurred) and len(rows) > 1:
        exact = _exact_neighbours(space, rows[blurred], rows, near.rows.shape[1] + 1)
        near.rows[blurred], near.distances[blurred] = exact.rows[:, 1:], exact.distances[:, 1:]
    return heads, threshold, rows, near


def _ratios(space: EmbeddingSpace, pairs: Close, reach: Array, scales: Scales, threshold: float) -> Close:
    """With true ratios in place of rough ones, and 0 for the pairs below the threshold."""
    distances = space.paired(pairs.row, pairs.other)
    ratios = np.divide(distances, reach, out=np.ones(len(reach)), where=reach > 0) ** (1 / scales.power)
    return pairs._replace(ratio=np.where((distances < threshold) | (distances == 0), 0, ratios))


def _close_pairs(rows: Array, near: _Neighbours, reach: Array, widest: float) -> Close:
    """The neighbours within `widest` times the reach of both rows, and a few more."""
    others = near.rows[:, : RANK - 1]
    limits = np.minimum(reach[rows, None], reach[others])
    shares = np.divide(near.distances[:, : RANK - 1], limits, out=np.ones(limits.shape), where=limits > 0)
    nearest = np.sort(shares[:, :1][shares[:, :1] > widest])[:SHOWN]
    place, rank = np.nonzero(shares <= nearest.max(initial=widest))
    return Close(rows[place], others[place, rank], shares[place, rank])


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


def _angles(space: EmbeddingSpace, rows: Array, near: _Neighbours) -> Array:
    """The distances from some rows to their neighbours if all had length 1; 0 beside a row of zeros."""
    distinct, places = np.unique(np.column_stack([rows, near.rows]), return_inverse=True)
    parts = (space.source.take(distinct[span]).double().norm(dim=1) for span in spans(len(distinct), 1024))
    lengths = to_host(joined(parts, len(distinct)))[places]
    own, others = lengths[:, :1], lengths[:, 1:]
    squares = np.maximum(near.distances**2 - (own - others) ** 2, 0)
    return np.sqrt(np.divide(squares, own * others, out=np.zeros(squares.shape), where=own * others > 0))


def _angle_ratios(space: EmbeddingSpace, leaks: Close, around: _Neighbours, near: _Neighbours) -> Array:
    """The ratios of `leaks` by directions alone, given the neighbours of the test rows and of each pair's pool row."""
    angles = _angles(space, leaks.other[::RANK], around)
    own = np.sort(_angles(space, leaks.row, near))[:, RANK - 1]
    reach = np.sqrt(own * np.repeat(np.sort(angles)[:, RANK - 1], RANK))
    return np.divide(angles[:, :RANK].ravel(), reach, out=leaks.ratio.copy(), where=reach > 0)


def rounding_error(space: EmbeddingSpace) -> float:
    """A distance that may lie between two embeddings of one input, made in different batches."""
    return float(space.frame.distance(np.array(1e-7 * np.median(space.norms))))


def near_copies(space: EmbeddingSpace, scales: Scales, order: Array) -> Nearness:
    """The pool is the first rows of the space, taken in this `order`. The test sets follow."""
    size, tests = len(order), np.arange(len(order), space.size)
    require_memory(WORKING_MEMORY + BYTES_PER_ROW * space.size, space.memory, f"the neighbours of {space.size:,} rows")
    heads, threshold, rows, near = _neighbourhoods(space, scales, order)
    reach, turn = np.zeros(size), np.argsort(order)
    reach[rows] = near.reach
    row, other, _ = _close_pairs(rows, near, reach, (1.01 * WIDEST_RATIO) ** scales.power)
    row, other = np.divmod(np.unique(np.where(turn[row] > turn[other], row * size + other, other * size + row)), size)
    pairs = _ratios(space, Close(row, other, row), np.minimum(reach[row], reach[other]), scales, threshold)
    ratio = _significant_ratio(pairs, len(rows), near.dimension(scales, space.dimensions))
    rounding = rounding_error(space)
    if len(tests) == 0:
        return Nearness(heads, threshold, rounding, pairs, ratio)

    space.prepare(len(tests))
    around = _exact_neighbours(space, tests, rows, min(2 * RANK, len(rows)))
    row, test = around.rows[:, :RANK].ravel(), np.repeat(tests, min(RANK, len(rows)))
    leaks = _ratios(space, Close(row, test, row), np.sqrt(reach[row] * around.reach[test - size]), scales, threshold)
    if not space.frame.cosine and space.dimensions >= MANY_FEATURES and len(rows) > RANK:
        places = np.empty(size, np.int64)
        places[rows] = np.arange(len(rows))
        by_angle = _angle_ratios(space, leaks, around, near.of(places[row]))
        leaks = leaks._replace(ratio=np.where(leaks.ratio < ratio, leaks.ratio, by_angle))
    leak_ratio = (LEAK_CHANCE / (RANK - 1)) ** (1 / around.dimension(scales, space.dimensions))
    return Nearness(heads, threshold, rounding, pairs, ratio, leaks, max(ratio, min(leak_ratio, WIDEST_LEAK_RATIO)))
