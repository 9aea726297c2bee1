"""Bound, before a large scan, the utility that its high thresholds can reach.

They are the costly ones, since a short projection cannot rule pairs out at their radius. Rows that are all nearer to
each other than a threshold give it at most one pick, which is worth no more than the clique's first row, its head.
So the first k heads of a cover by such cliques bound the utility, and fewer than k rule the threshold out.
Cliques are sought within groups of similar rows.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gist_select._device import to_host
from gist_select._progress import Monitor
from gist_select._typing import Array, compiled
from gist_select.selectors._goal import Goal
from gist_select.selectors._masks import is_set, pack
from gist_select.selectors._partition import split_by
from gist_select.spaces import _kernels
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._sketch import Sketch
from gist_select.spaces._space import Space

LEAST_WORK = 2e12  # rows x picks x dimensions that repay a pass over the rows.
LEAST_SHARE = 0.05  # Smaller budgets need larger cliques than a group holds.
LARGEST_GROUP = 2048
TRIAL_GROUPS = 48
STRETCHES = 512  # Heads are counted in so many stretches of the order.
ALL_ALONE = 0.95  # With this share of heads, lower thresholds count every row as one.
SPARE_STRETCHES = 24  # Covered beyond those that sufficed in the trial.


class Outlook(NamedTuple):
    """For each threshold, a proven bound on the utility of k picks, and a guess that a lower threshold wins."""

    utility: Array
    unlikely: Array

    @staticmethod
    def unknown(count: int) -> "Outlook":
        return Outlook(np.full(count, np.inf), np.zeros(count, bool))


@compiled
def heads(near: Array, order: Array, cliques: bool) -> Array:
    """Walk the rows in order. Each that is left takes a clique of its neighbours with it, or else all of them."""
    sets = np.full((2, near.shape[1]), ~np.uint64(0))
    left, common, found = sets[0], sets[1], np.zeros(len(near), np.bool_)
    for start, head in enumerate(order):
        if not is_set(sets, 0, head):
            continue
        found[head] = True
        left[head >> 6] ^= np.uint64(1) << np.uint64(head & 63)
        anyone = np.uint64(0)
        for word in range(len(left)):
            common[word] = left[word] & near[head, word]
            anyone |= common[word]
        for member in order[start + 1 : len(order) if anyone else 0]:
            if is_set(sets, 1, member):
                left[member >> 6] ^= np.uint64(1) << np.uint64(member & 63)
                for word in range(len(left) if cliques else 0):
                    common[word] &= near[member, word]
    return found


def _groups(sketch: Sketch, rows: Array, largest: int) -> list[Array]:
    """Ascending places of the rows of each cell, or of cells that share a cluster. Shuffled, for a fair sample."""
    cells, centres = sketch.cells_of(rows), torch.from_numpy(sketch.projection.centres)
    gaps, sizes = torch.cdist(centres, centres).numpy(), np.bincount(cells, minlength=len(centres))
    close = np.argwhere(np.triu(gaps < np.median(gaps[::8]) / 2, 1))
    owners = np.arange(len(centres))
    for pair in close[np.argsort(gaps[tuple(close.T)])[: 4 * len(centres)]]:
        one, other = owners[pair]
        if one != other and sizes[one] + sizes[other] <= largest:
            owners[owners == other], sizes[one] = one, sizes[one] + sizes[other]
    parts = [part for whole in split_by(owners[cells]) for part in np.array_split(whole, -(-len(whole) // largest))]
    return [parts[number] for number in np.random.default_rng(0).permutation(len(parts))]


def _upper_squares(space: EmbeddingSpace, groups: list[Array]) -> Iterator[Array]:
    """For each group of rows, float32 upper bounds on its squared distances in the frame."""
    tiles: list[Tensor] = []
    for number, rows in enumerate(groups, 1):
        operands = space.upper_operands(rows)
        tiles.append(_kernels.upper_squares(*operands, *operands).view(-1))
        if sum(map(len, tiles)) >= space.tile // 8 or number == len(groups):
            parts = np.split(to_host(torch.cat(tiles)), np.cumsum([len(tile) for tile in tiles[:-1]], dtype=int))
            yield from (part.reshape(math.isqrt(len(part)), -1) for part in parts)
            tiles = []


class _Covers:
    """`weights` descend along `order`. Counts have the shape (thresholds, stretches)."""

    def __init__(self, space: EmbeddingSpace, order: Array, weights: Array, k: int, monitor: Monitor) -> None:
        self.space, self.order, self.k, self.monitor = space, order, k, monitor
        self.level = weights[0] == weights[-1]
        self.weight_before = np.concatenate([[0.0], np.cumsum(weights)])
        self.sizes = self.tally(np.arange(len(order)))

    def tally(self, places: Array) -> Array:
        return np.bincount(places * STRETCHES // len(self.order), minlength=STRETCHES)

    def count(self, groups: list[Array], thresholds: Array, kinds: tuple[bool, ...]) -> Array:
        """For each of the `kinds` of `heads`, how many there are in these groups."""
        counts = np.zeros((len(kinds), len(thresholds), STRETCHES))
        limits = self.space.frame.squared(thresholds).tolist()
        squares = _upper_squares(self.space, [self.order[places] for places in groups])
        with self.monitor.task("Bounding thresholds", len(groups)) as advance:
            for number, (places, squared) in enumerate(zip(groups, squares, strict=True), 1):
                # Where weights do not decide, central rows make the largest cliques.
                walk = np.argsort(squared.sum(1)) if self.level else np.arange(len(places))
                top = min(int(np.searchsorted(limits, squared.max(), side="right")), len(limits) - 1)
                for bit in range(top, -1, -1):
                    near = pack(squared < limits[bit])  # Strict, so rounding the limit lets no farther pair in.
                    found = np.array([self.tally(places[heads(near, walk, kind)]) for kind in kinds])
                    counts[:, bit : None if bit == top else bit + 1] += found[:, None]
                    if found.sum(1).min() > ALL_ALONE * len(places):
                        counts[:, :bit] += self.tally(places)
                        break
                advance(number)
        return counts

    def utility(self, counts: Array, covered: int = STRETCHES) -> Array:
        """Of k heads that stand first in their stretches, or -inf. Beyond the `covered` stretches all rows count."""
        counts = np.where(np.arange(STRETCHES) < covered, counts, self.sizes)
        taken = np.minimum(counts.cumsum(1), self.k).round().astype(np.int64)
        starts = self.sizes.cumsum() - self.sizes
        ends = np.minimum(starts + np.diff(taken, prepend=0), len(self.order))
        sums = (self.weight_before[ends] - self.weight_before[starts]).sum(1)
        return np.where(taken[:, -1] == self.k, sums, -np.inf)


def outlook(space: Space, order: Array, weights: Array, thresholds: Array, goal: Goal, monitor: Monitor) -> Outlook:
    """For ascending thresholds. A trial on a few groups says which are worth bounding, and over how many rows."""
    found, k = Outlook.unknown(len(thresholds)), goal.budget.k
    if not isinstance(space, EmbeddingSpace) or space.index.sketch is None:
        return found
    if len(order) * k * space.dimensions < LEAST_WORK or k < LEAST_SHARE * len(order):
        return found
    largest = min(LARGEST_GROUP, max(256, 2 * space.tile // max(space.dimensions, LARGEST_GROUP)))
    covers, groups = _Covers(space, order, weights, k, monitor), _groups(space.index.sketch, order, largest)
    counts = covers.count(groups[:TRIAL_GROUPS], thresholds, (True, False))
    seen = covers.tally(np.concatenate(groups[:TRIAL_GROUPS]))
    usual = counts.sum(2, keepdims=True) / seen.sum()
    cliques, picks = np.where(seen > 0, counts / np.maximum(seen, 1), usual) * covers.sizes
    spread = goal.lam * np.minimum(thresholds, goal.largest_distance)
    guess = (covers.utility(picks) + spread).max()

    def losers(covered: int) -> int:
        """How many of the highest thresholds would stay below the guess. The lowest never counts."""
        return int(np.cumprod((covers.utility(cliques, covered) + spread < guess)[:0:-1]).sum())

    if (losing := losers(STRETCHES)) == 0:
        return found
    covered = next(number for number in range(0, STRETCHES + 1, 8) if losers(number) >= losing) + SPARE_STRETCHES
    if covers.level or covers.utility(cliques)[-losing] == -np.inf:  # Too few heads is a proof that needs no guess.
        covered = STRETCHES
    groups = [places[places * STRETCHES // len(order) < covered] for places in groups[TRIAL_GROUPS:]]
    first = len(thresholds) - losing - 1  # One more, which the trial may have overrated.
    rest = covers.count([places for places in groups if len(places)], thresholds[first:], (True,))
    found.utility[first:] = np.minimum.accumulate(covers.utility(counts[0, first:] + rest[0], covered))
    values = (found.utility + spread)[first:]
    found.unlikely[first + 1 :] = values[1:] < max(guess, values[0])
    return found
