"""Facility location for pools whose similarities are too many to compute: an approximation.

With k picks among n rows, a row's nearest pick is among its nearest few times n / k rows. So each row
takes offers only from these, found in nearby cells. Where that is many rows, a sample stands in for the pool.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from gist_select._device import require_memory
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.spaces._cell_neighbors import cell_neighbors
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.utilities._coverage import BestOffers

PICKS_IN_VIEW = 4  # The number of picks that a row's neighbours hold at the end, on average.
ROWS_PER_PICK = 32  # A sample has at least this many, if the memory budget allows.
FEWEST_OFFERS = 2**23  # Small budgets get a sample large enough to make this many.
BYTES_PER_OFFER = 32


def _sample(budget: Budget, offers: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Ascending rows that can fill the budget, and a mask of those among them that were drawn uniformly."""
    size, picks = len(budget.classes), budget.k + len(budget.preselected)
    per_pick = np.sqrt(min(offers, FEWEST_OFFERS) / PICKS_IN_VIEW / picks)
    per_pick = max(per_pick, min(ROWS_PER_PICK, np.sqrt(offers / PICKS_IN_VIEW / picks)), 1)
    order = rng.permutation(size)
    drawn = order[: int(per_pick * picks)]
    for_quotas = replace(budget, caps=budget.caps * int(per_pick)).first_in(order)
    rows = np.unique(np.concatenate([drawn, for_quotas, budget.preselected]))
    return rows, np.isin(rows, drawn)


def sparse_facilities(space: EmbeddingSpace, weights: Array, budget: Budget, rng: np.random.Generator) -> BestOffers:
    """A utility whose greedy picks come near those of `FacilityLocation(weights)`."""
    most_offers = space.memory // BYTES_PER_OFFER
    rows, drawn = _sample(budget, most_offers, rng)
    require_memory(2 * BYTES_PER_OFFER * len(rows), space.memory, f"facility location on {len(rows):,} rows")
    wanted = math.ceil(PICKS_IN_VIEW * drawn.sum() / (budget.k + len(budget.preselected)))
    count = min(wanted, len(rows), most_offers // len(rows))
    places, distances = cell_neighbors(space.rows, rows, count)
    own = places == np.arange(len(rows))[:, None]
    # A row gains what a pick saves it on the way to its farthest neighbour. That way has a least length, so that
    # a burst of copies still asks for a pick, even where most rows are copies.
    farthest = distances.max(1, where=np.isfinite(distances), initial=0)
    np.maximum(farthest, max(np.median(farthest), np.quantile(farthest, 0.99) / 4), out=farthest)
    offers = np.subtract(farthest[:, None], distances, out=distances)
    np.maximum(offers, 0, out=offers)
    # Other rows of a sample stand for several rows of the pool; a pick's own row only for itself.
    offers[own] *= drawn.sum() / space.size
    offers *= (weights[rows] * drawn).astype(np.float32)[:, None]
    index_type = np.int32 if max(offers.size, space.size) < 2**31 else np.int64
    makers, starts = rows.astype(index_type)[places.ravel()], np.arange(len(rows) + 1, dtype=index_type) * count
    return BestOffers(sparse.csc_array((offers.ravel(), makers, starts), (space.size, len(rows))).tocsr())
