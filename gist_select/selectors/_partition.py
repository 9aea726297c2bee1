"""Split a pool into parts that are solved one by one, for jobs whose exact route takes too long."""

import numpy as np

from gist_select._device import to_host
from gist_select._typing import Array
from gist_select.constraints._budget import Budget, apportion
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._sketch import cluster_centres, nearest_centre, principal_basis, project, sample_rows
from gist_select.spaces._source import joined

ROWS_PER_PART = 8192


def cluster_rows(space: EmbeddingSpace, count: int) -> Array:
    """Each row's k-means cluster, found in a projection."""
    with space.workspace.monitor.task("Clustering"):
        basis = principal_basis(space.vectors(sample_rows(space.size, 4096)), min(64, space.dimensions))
        centres = cluster_centres(project(space.vectors, sample_rows(space.size, 64 * count), basis), count, rounds=8)
    pieces = space.workspace.steps("Clustering", space.size, space.rows_per_fetch)
    return to_host(joined((nearest_centre(space.vectors(piece) @ basis, centres) for piece in pieces), space.size))


def split_by(keys: Array) -> list[Array]:
    """The ascending positions of each distinct key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def part_budgets(parts: Array, budget: Budget) -> list[tuple[Array, Budget]]:
    """The rows and the budget of each part with picks to make. Each class spreads its quota by its rows."""
    classes = len(budget.caps)
    cells, available = np.unique((parts * classes + budget.classes)[budget.open_rows()], return_counts=True)
    counts = np.zeros(len(cells), np.int64)
    for number in np.flatnonzero(budget.caps):
        mine = cells % classes == number
        counts[mine] = apportion(available[mine], int(budget.caps[number]))
    preselected = np.zeros(len(parts), bool)
    preselected[budget.preselected] = True
    result = []
    for rows in split_by(parts):
        mine = cells // classes == parts[rows[0]]
        caps = np.zeros(classes, np.int64)
        caps[cells[mine] % classes] = counts[mine]
        if caps.any():
            result.append(
                (rows, Budget(int(caps.sum()), np.flatnonzero(preselected[rows]), budget.classes[rows], caps))
            )
    return result
