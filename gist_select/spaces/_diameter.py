"""The farthest pair of a set of embeddings, exactly or by a few sweeps."""

import numpy as np
import torch

from gist_select._device import to_host
from gist_select._typing import Array
from gist_select.spaces import _kernels
from gist_select.spaces._rows import FramedRows
from gist_select.spaces._space import Diameter, Space
from gist_select.spaces._workspace import retried_smaller

PROBES = 32
SWEEPS = 2


@retried_smaller
def _farthest_bounds(pool: FramedRows, rows: Array, triangle: bool) -> Array:
    """For every row of the pool, at least its squared distance to the farthest of `rows`.

    With `triangle`, `rows` lists all rows, and a row may ignore those after it.
    """
    workspace = pool.workspace
    best = torch.zeros(pool.size, dtype=torch.float32, device=workspace.device)
    for down in workspace.steps("Diameter", len(rows), min(pool.per_fetch, 512)):
        vectors, norms = pool.upper_operands(rows[down])
        for span in workspace.steps("Diameter", pool.size, min(pool.per_pass, workspace.tile // len(vectors))):
            if not triangle or span.stop > down.start:
                others, other_norms = pool.upper_operands(span)
                farthest = other_norms - 2 * _kernels.closeness(vectors, norms / 2, others).amin(0)
                best[span] = torch.maximum(best[span], farthest)
    return to_host(best)


def _farthest_pair(space: Space, pool: FramedRows, rows: Array, bounds: Array) -> tuple[float, tuple[int, int]]:
    """Settle the rows whose bound is within rounding of the best; ties go to the lowest pair."""
    finalists = np.flatnonzero(bounds >= bounds.max() - 4 * pool.slack.max())
    best, most = (0.0, 0, min(1, space.size - 1)), min(4096, 2**23 // pool.dimensions + 1)
    for down, across, block in space.blocks(finalists, rows):
        distances = to_host(block)
        if distances.max() > 0 and distances.max() >= -best[0] * (1 - 1e-11):
            row, column = np.nonzero(distances >= distances.max() * (1 - 1e-11))
            low, high = np.sort([finalists[down][row], rows[across][column]], axis=0)
            order = np.lexsort((high, low))[:most]  # More can only be copies or exact ties.
            exact = space.paired(low[order], high[order])
            winner = order[exact.argmax()]
            best = min(best, (-float(exact.max()), int(low[winner]), int(high[winner])))
    return abs(best[0]), best[1:]


def exact_diameter(space: Space, pool: FramedRows) -> Diameter:
    if pool.norms.max() == 0:
        return Diameter(0.0, (0, min(1, space.size - 1)), 0.0)
    rows = np.arange(space.size)
    value, pair = _farthest_pair(space, pool, rows, _farthest_bounds(pool, rows, True))
    return Diameter(value, pair, value)


def estimated_diameter(space: Space, pool: FramedRows) -> Diameter:
    """Start at the outermost rows and hop to those farthest from them. Finds at least half the diameter."""
    bounds = pool.norms
    if bounds.max() == 0:
        return exact_diameter(space, pool)
    for _ in range(SWEEPS):
        probes = np.argsort(-bounds, kind="stable")[:PROBES]
        bounds = _farthest_bounds(pool, probes, False)
    value, pair = _farthest_pair(space, pool, probes, bounds)
    squared_radius = min(float((pool.norms + pool.slack).max()), float(bounds.max()))
    return Diameter(value, pair, max(value, float(pool.frame.distance(np.array(4 * squared_radius)))))
