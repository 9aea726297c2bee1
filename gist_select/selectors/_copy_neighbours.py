"""Each row's nearest neighbours in a pool with copies, and the dimension in which unrelated rows meet by chance."""

from typing import NamedTuple

import numpy as np
from scipy import special

from gist_select._device import to_host
from gist_select._typing import Array
from gist_select.neighbors._indexes import _keep_best
from gist_select.selectors._copies import first_twins
from gist_select.selectors._copy_threshold import Scales, burst_heads
from gist_select.spaces._cell_neighbors import cell_neighbors
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._source import growing, spans
from gist_select.spaces._workspace import retried_smaller

RANK = 10  # The neighbour at the edge of a row's neighbourhood. The next as many show the dimension.
FEW_ROWS_DIMENSIONS = 3.0  # Assumed where the rows are too few to show theirs.
LEAST_DIRECTIONS = 3.0  # So that tight copies are found even if all were shifted alike.
PROBES = 256
MOST_STALE = 4096  # Searching in full for so many rows is quicker than roughly for all.
GROUPED = 2.0  # A pool consists of groups of copies if it has so many times the dimensions from afar as close up.


class Neighbours(NamedTuple):
    """For some rows, their nearest other rows of the pool, nearest first, and the distances."""

    rows: Array
    distances: Array

    def of(self, places: Array) -> "Neighbours":
        return Neighbours(self.rows[places], self.distances[places])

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
def exact_neighbours(space: EmbeddingSpace, rows: Array, targets: Array, count: int) -> Neighbours:
    """The nearest targets, by bounds that are right to a hundredth. A row among the targets is its own nearest."""
    found = Neighbours(np.zeros((len(rows), count), np.int64), np.full((len(rows), count), np.inf))
    targets = np.random.default_rng(0).permutation(targets)
    for some in space.workspace.steps("Neighbours", len(rows), 4096):
        for span in growing(len(targets), 4 * count):
            others = np.sort(targets[span])
            for pairs in space.close_pairs(others, rows[some], found.distances[some, -1].copy()):
                space.refine(pairs, pairs.low < 0.99 * pairs.high, others, rows[some])
                _keep_best(found.rows[some], found.distances[some], pairs.target, others[pairs.row], pairs.high)
    return found


def _rough_neighbours(space: EmbeddingSpace, rows: Array) -> Neighbours:
    """In linear time, so a large pool's rows may miss some. The distances are those of float32 products."""
    count = min(2 * RANK, len(rows) - 1)
    places, distances = cell_neighbors(space.rows, rows, count + 1)
    found = Neighbours(np.empty((len(rows), count), np.int64), np.empty((len(rows), count)))
    for span in spans(len(rows), 2**14):
        distances[span][places[span] == np.arange(span.start, span.stop)[:, None]] = -1
        order = np.argsort(distances[span], axis=1, kind="stable")[:, 1:]
        found.rows[span] = rows[np.take_along_axis(places[span], order, 1)]
        found.distances[span] = np.take_along_axis(distances[span], order, 1).astype(np.float64) * space.unit
    return found


def _rounding(space: EmbeddingSpace, rows: Array) -> Array:
    """The distance that float32 products cannot tell from 0."""
    return space.frame.distance(2 * space.rows.slack[rows])


def neighbourhoods(space: EmbeddingSpace, scales: Scales, order: Array) -> tuple[Array, float, Array, Neighbours]:
    """Each row's head, the threshold of the bursts, the heads in turn, and their neighbours."""
    heads = np.empty(len(order), np.int64)
    heads[order] = order[first_twins(space, order)]
    rows = order[heads[order] == order]
    near = _rough_neighbours(space, rows)
    reach = np.maximum(near.reach - _rounding(space, rows), 0) if len(rows) > 1 else np.full(1, np.inf)
    firsts, threshold = burst_heads(space, scales, rows, reach)
    if (firsts != rows).any():
        heads[rows] = firsts
        heads, rows, near = heads[heads], rows[firsts == rows], near.of(firsts == rows)
        stale = (heads[near.rows] != near.rows).any(1)
        near.distances[stale] = np.inf
        if stale.sum() > MOST_STALE or len(rows) <= 2 * RANK:
            del near
            near = _rough_neighbours(space, rows)
    missing = ~np.isfinite(near.distances).all(1)
    blurred = np.flatnonzero(missing | (near.reach < 4**scales.power * _rounding(space, rows)))
    if len(blurred) and len(rows) > 1:
        exact = exact_neighbours(space, rows[blurred], rows, near.rows.shape[1] + 1)
        near.rows[blurred], near.distances[blurred] = exact.rows[:, 1:], exact.distances[:, 1:]
    return heads, threshold, rows, near


def _normalised(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.divide(vectors, lengths, out=np.zeros(vectors.shape), where=lengths > 0)


def _directions(space: EmbeddingSpace, rows: Array, near: Neighbours) -> float:
    """In how many directions the closest pairs differ: the effective rank of their differences."""
    shares = np.divide(near.distances[:, 0], near.reach, out=np.ones(len(rows)), where=near.reach > 0)
    closest = np.argsort(shares, kind="stable")[: max(PROBES, len(rows) // 10)]
    closest = closest[:: -(-len(closest) // PROBES)]
    own, other = (to_host(space.source.take(side).double()) for side in (rows[closest], near.rows[closest, 0]))
    steps = _normalised(_normalised(own) - _normalised(other) if space.frame.cosine else own - other)
    variances = np.linalg.eigvalsh(steps @ steps.T).clip(0)
    return float(np.exp(special.entr(variances / (variances.sum() or 1.0)).sum()))


def chance_dimension(space: EmbeddingSpace, scales: Scales, rows: Array, near: Neighbours) -> float:
    """The dimension that says how often unrelated rows are close.

    Mostly that of the neighbourhoods. Where those are filled with copies, a tenth of the pool shows the true one.
    But copies differ by noise, in any direction, while a table's closest rows all differ in the same few columns.
    """
    dimension = near.dimension(scales, space.dimensions)
    if len(rows) <= RANK:
        return dimension
    least = min(dimension, LEAST_DIRECTIONS)
    shuffled, tenth = np.random.default_rng(0).permutation(rows), len(rows) // 10
    if tenth >= 2 * RANK and GROUPED * dimension < space.dimensions:
        afar = exact_neighbours(space, np.sort(shuffled[tenth:][:PROBES]), shuffled[:tenth], 2 * RANK)
        if (wide := afar.dimension(scales, space.dimensions)) > GROUPED * dimension:
            dimension = wide
    return max(least, min(dimension, _directions(space, rows, near)))
