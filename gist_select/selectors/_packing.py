"""Prove, before a large scan, that its high thresholds cannot fill the budget.

They are the costly ones, since a short projection cannot rule pairs out at their radius. Rows that
are all nearer to each other than a threshold give it at most one pick. So if fewer than k such
cliques cover the pool, that threshold is out. Cliques are sought within cells of similar rows.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gist_select._device import to_host
from gist_select._progress import Monitor
from gist_select._typing import Array, compiled
from gist_select.selectors._masks import is_set, pack
from gist_select.selectors._partition import split_by
from gist_select.spaces import _kernels
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._sketch import Sketch
from gist_select.spaces._space import Space

LEAST_WORK = 2e12  # rows x picks x dimensions that repay a pass over all rows.
LEAST_SHARE = 0.05  # Smaller budgets need larger cliques than a cell holds.
LARGEST_CELL = 1024
LEAST_CELLS, PATIENCE = 64, 1.3  # After so many cells, give up on a threshold that heads for this multiple of k.
SAFE = 0.3


@compiled
def _count_cliques(near: Array) -> int:
    sets = np.full((2, near.shape[1]), ~np.uint64(0))
    left, common = sets[0], sets[1]
    cliques = 0
    for last in range(len(near) - 1, -1, -1):
        if not is_set(sets, 0, last):
            continue
        cliques += 1
        for word in range(len(left)):
            common[word] = left[word]
        for member in range(last, -1, -1):
            if is_set(sets, 1, member):
                left[member >> 6] ^= np.uint64(1) << np.uint64(member & 63)
                for word in range(len(left)):
                    common[word] &= near[member, word]
    return cliques


def clique_cover(distances: Array, threshold: float) -> int:
    """The number of cliques in a greedy cover, each grown from the last row that is left."""
    # Rounding the threshold cannot let a farther pair in, since the test is strict.
    return _count_cliques(pack(distances < float(threshold)))


def _cells(sketch: Sketch, rows: Array) -> list[Array]:
    """Shuffled, so that the first few are a fair sample."""
    rows = np.sort(rows)
    whole = [rows[places] for places in split_by(sketch.cells_of(rows))]
    parts = [part for cell in whole for part in np.array_split(cell, -(-len(cell) // LARGEST_CELL))]
    return [parts[number] for number in np.random.default_rng(0).permutation(len(parts))]


def _upper_squares(space: EmbeddingSpace, cells: list[Array]) -> Iterator[Array]:
    """For each cell, float32 upper bounds on its squared distances in the frame, with the most central rows last."""
    tiles: list[Tensor] = []
    for number, cell in enumerate(cells, 1):
        operands = space.upper_operands(cell)
        squared = _kernels.squared_distances(*operands, *operands)
        central_last = squared.sum(1).argsort(descending=True)
        tiles.append(squared.index_select(0, central_last).gather(1, central_last.expand_as(squared)).view(-1))
        if sum(map(len, tiles)) >= space.tile // 8 or number == len(cells):
            parts = np.split(to_host(torch.cat(tiles)), np.cumsum([len(tile) for tile in tiles[:-1]], dtype=int))
            yield from (part.reshape(math.isqrt(len(part)), -1) for part in parts)
            tiles = []


def too_high(space: Space, rows: Array, thresholds: Array, k: int, monitor: Monitor) -> Array:
    """A mask of ascending thresholds at which no k of the rows lie that far apart."""
    undecided = thresholds > 0
    if not isinstance(space, EmbeddingSpace) or space.index.sketch is None:
        return undecided & False
    if len(rows) * k * space.dimensions < LEAST_WORK or k < LEAST_SHARE * len(rows):
        return undecided & False
    limits, cliques, done = space.frame.squared(thresholds), np.zeros(len(thresholds), np.int64), 0
    with monitor.task("Bounding thresholds", len(rows)) as advance:
        for number, squared in enumerate(_upper_squares(space, _cells(space.index.sketch, rows)), 1):
            for bit in np.flatnonzero(undecided):
                cliques[bit] += clique_cover(squared, limits[bit])
            done += len(squared)
            undecided &= cliques < (k if number < LEAST_CELLS else min(k, PATIENCE * k * done / len(rows)))
            if number == LEAST_CELLS:  # A threshold that is all but proven too high speaks for those above it.
                undecided[1:] &= ~np.logical_or.accumulate(undecided & (cliques < SAFE * k * done / len(rows)))[:-1]
            advance(done)
            if not undecided.any():
                break
    return np.logical_or.accumulate(undecided)
