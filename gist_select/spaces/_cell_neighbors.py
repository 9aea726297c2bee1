"""Approximate nearest neighbours: each row meets the rows of the few k-means cells nearest to it."""

from collections.abc import Iterator

import numpy as np
import torch

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.spaces import _kernels
from gist_select.spaces._rows import FramedRows
from gist_select.spaces._sketch import cluster_centres, principal_basis, project, sample_rows
from gist_select.spaces._source import joined, spans
from gist_select.spaces._workspace import retried_smaller

CELL_ROWS = 512
CELLS_VISITED = 6
WIDTH = 64  # Of the projection in which cells are found.


def _nearest_cells(pool: FramedRows, rows: Array, cells: int) -> Array:
    """(rows, cells visited), with each row's own cell first."""
    if cells <= CELLS_VISITED:
        return np.zeros((len(rows), 1), np.int64)
    with pool.workspace.monitor.task("Clustering"):
        basis = principal_basis(pool.vectors(rows[sample_rows(len(rows), 4096)]), min(WIDTH, pool.dimensions))
        centres = cluster_centres(project(pool.vectors, rows[sample_rows(len(rows), 64 * cells)], basis), cells)
    halves = centres.square().sum(1) / 2
    steps = pool.workspace.steps("Clustering", len(rows), min(pool.per_fetch, pool.workspace.tile // cells))
    nearness = (torch.addmm(-halves, pool.vectors(rows[span]) @ basis, centres.T) for span in steps)
    return to_host(joined((part.topk(CELLS_VISITED).indices for part in nearness), len(rows)))


def _meetings(visits: Array, cell_rows: int) -> Iterator[tuple[Array, Array]]:
    """The visitors and the members of each cell. A crowded cell is cut, with its visitors, by row number."""
    order = np.argsort(visits, axis=None, kind="stable")
    for entries in np.split(order, np.flatnonzero(np.diff(visits.ravel()[order])) + 1):
        visitors, rank = np.divmod(entries, visits.shape[1])
        members = visitors[rank == 0]
        if len(members):
            pieces = np.array_split(members, -(-len(members) // (8 * cell_rows)))
            cuts = np.searchsorted(visitors, [piece[0] for piece in pieces[1:]])
            yield from zip(np.split(visitors, cuts), pieces, strict=True)


@retried_smaller
def cell_neighbors(pool: FramedRows, rows: Array, count: int) -> tuple[Array, Array]:
    """(rows, count) places in `rows` and float32 distances in the frame's unit, unsorted; infinite where missing.

    A row counts among its own neighbours.
    """
    workspace, cell_rows = pool.workspace, max(CELL_ROWS, count)
    visits = _nearest_cells(pool, rows, len(rows) // cell_rows)
    squared = torch.full((len(rows), count), torch.inf, dtype=torch.float32, device=workspace.device)
    places, done = torch.zeros_like(squared, dtype=torch.int32), 0
    with workspace.monitor.task("Neighbours", visits.size) as advance:
        for visitors, members in _meetings(visits, cell_rows):
            for across in spans(len(members), pool.per_fetch):
                targets = pool.operands(rows[members[across]])
                target_places = to_device(members[across], workspace.device, torch.int32)
                for down in spans(len(visitors), min(pool.per_fetch, workspace.tile // (count + len(target_places)))):
                    tile = _kernels.squared_distances(*pool.operands(rows[visitors[down]]), *targets)
                    mine = to_device(visitors[down], workspace.device)
                    best = torch.cat([squared[mine], tile], 1).topk(count, largest=False, sorted=False)
                    known = torch.cat([places[mine], target_places.expand(len(mine), -1)], 1)
                    squared[mine], places[mine] = best.values, known.gather(1, best.indices)
            done += len(visitors)
            advance(done)
    return to_host(places), to_host(pool.frame.finish(squared.clamp_min_(0)))
