"""Prove, before a large scan, that its high thresholds cannot fill the budget.

They are the costly ones, since a short projection cannot rule pairs out at their reach. Rows that
are all nearer to each other than a threshold give it at most one pick. So if fewer than k such
cliques cover the pool, that threshold is out. Cliques are sought within cells of similar rows.
"""

import numpy as np

from gist_select._progress import Monitor
from gist_select._typing import Array, compiled
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._space import Space

LEAST_WORK = 2e12  # rows x picks x dimensions that repay a pass over all rows.
LEAST_SHARE = 0.05  # Smaller budgets need larger cliques than a cell holds.
LARGEST_CELL = 1024


@compiled
def clique_cover(distances: Array, threshold: float) -> int:
    """The number of cliques in a greedy cover, each grown from the last row that is left."""
    left, common = np.arange(len(distances)), np.empty(len(distances), np.int64)
    covered = np.zeros(len(distances), np.bool_)
    cliques = 0
    while len(left):
        count = len(left)
        common[:count] = left
        while count:
            member, before, count = common[count - 1], count - 1, 0
            covered[member] = True
            for other in common[:before]:
                common[count] = other
                count += distances[member, other] < threshold
        left, cliques = left[~covered[left]], cliques + 1
    return cliques


def too_high(space: Space, rows: Array, thresholds: Array, k: int, monitor: Monitor) -> Array:
    """A mask of ascending thresholds at which no k of the rows lie that far apart."""
    undecided = thresholds > 0
    if not isinstance(space, EmbeddingSpace) or space.sketch is None:
        return undecided & False
    if len(rows) * k * space.dimensions < LEAST_WORK or k < LEAST_SHARE * len(rows):
        return undecided & False
    cliques, done = np.zeros(len(thresholds), np.int64), 0
    with monitor.task("Bounding thresholds", len(rows)) as advance:
        cells = space.sketched(rows).cells[rows]
        order = np.lexsort((rows, cells))
        for cell in np.split(rows[order], np.flatnonzero(np.diff(cells[order])) + 1):
            for part in np.array_split(cell, -(-len(cell) // LARGEST_CELL)):
                squared = space.upper_squares(part)
                central_last = np.argsort(-squared.sum(1))
                squared = squared[central_last][:, central_last]
                limits, smallest = (
                    space.frame.squared(thresholds),
                    (squared + np.diag(np.full(len(part), np.inf, np.float32))).min(),
                )
                for bit in np.flatnonzero(undecided):
                    cliques[bit] += len(part) if limits[bit] <= smallest else clique_cover(squared, limits[bit])
                undecided &= cliques < k
            done += len(cell)
            advance(done)
    return np.logical_or.accumulate(undecided)
