"""Two published ways to pick a training subset, against which others are measured."""

import numpy as np
import torch

from gist_select._device import require_memory, to_device, to_host
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.constraints._budget import Budget, apportion, level
from gist_select.evidence._features import PIECE_ELEMENTS
from gist_select.selectors._partition import split_by
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._source import spans

STRATA = 50
PICKS_AT_ONCE = 256


def herding(space: EmbeddingSpace, classes: Array | None, budget: Budget, monitor: Monitor) -> Array:
    """Within each class, add the row that brings the mean of the picks nearest to that of the class (Welling, 2009)."""
    classes = budget.classes if classes is None or budget.has_quota else classes
    groups, free = split_by(classes), np.ones(space.size, bool)
    free[budget.preselected] = False
    available = np.array([free[rows].sum() for rows in groups])
    counts = budget.caps[np.unique(classes)] if budget.has_quota else apportion(available, budget.k)
    largest = max(map(len, groups))
    require_memory(16 * largest * space.dimensions, space.memory, f"herding {largest:,} rows of one class")
    picks = monitor.restore().get("picks", np.empty(0, np.int64))
    free[picks] = False
    with monitor.task("Herding", budget.k) as advance:
        for rows, end in zip(groups, np.cumsum(counts), strict=True):
            if len(picks) >= end:
                continue
            parts = spans(len(rows), PIECE_ELEMENTS // space.dimensions)
            vectors = torch.cat([space.rows.placed(rows[part], torch.float64) for part in parts])
            vectors -= vectors.mean(0)
            while len(picks) < end:
                fresh = rows[_herd(vectors, ~free[rows], min(PICKS_AT_ONCE, end - len(picks)))]
                picks, free[fresh] = np.concatenate([picks, fresh]), False
                advance(len(picks))
                monitor.keep({"picks": picks}.copy)
    return picks


def _herd(vectors: torch.Tensor, taken: Array, count: int) -> Array:
    """The next places, among centred vectors. Each makes the sum of those taken as short as it can be."""
    mask, halves = to_device(taken, vectors.device), vectors.square().sum(1) / 2
    total, grain = mask.double() @ vectors, 1e-10 * halves.max().clamp_min(1e-280)
    halves.masked_fill_(mask, torch.inf)
    places = []
    for _ in range(count):
        # Rounded, so that ties go to the lowest row on every device.
        place = torch.addmv(halves, vectors, total).div_(grain).round_().argmin(0, keepdim=True)
        total += vectors.index_select(0, place)[0]
        halves.index_fill_(0, place, torch.inf)
        places.append(place)
    return to_host(torch.cat(places))


def coverage_centric(difficulty: Array, cut: float, budget: Budget, rng: np.random.Generator) -> Array:
    """Drop the hardest share `cut`, then draw evenly from strata of equal width in difficulty (Zheng et al., 2023)."""
    shuffled = budget.candidates_in(rng.permutation(len(difficulty)))
    by_difficulty = np.argsort(difficulty[shuffled], kind="stable")
    kept = max(budget.k, round((1 - cut) * len(shuffled)))
    rows, dropped = shuffled[np.sort(by_difficulty[:kept])], shuffled[by_difficulty[kept:]]
    values = difficulty[rows] - difficulty[rows].min()
    strata = np.minimum(values / (values.max() or 1.0) * STRATA, STRATA - 1).astype(np.int64)
    drawn = Budget(budget.k, np.empty(0, np.int64), strata, level(np.bincount(strata), budget.k))
    first = drawn.first_in(np.arange(len(rows)))
    # A quota may need more of a class than the draw holds.
    return budget.first_in(np.concatenate([rows[first], np.delete(rows, first), dropped]))
