"""One typical row from each cell of a short k-means run."""

import numpy as np
from scipy import sparse

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._sketch import nearest_centre, principal_basis, project, sample_rows

ROWS_PER_SEED = 32
ROUNDS = 3
WIDTH = 64


def typical_rows(space: EmbeddingSpace, seeds: Array, shuffled: Array, fixed: Array, bonus: Array) -> Array:
    """The row of each cell with the least squared distance to its mean, in units of the cell's average, less `bonus`.

    Cells grow from `seeds` over the first of the `shuffled` rows. The `fixed` rows keep cells of their own,
    which give no row.
    """
    rows = np.union1d(seeds, shuffled[: ROWS_PER_SEED * len(seeds)])
    basis = principal_basis(space.vectors(sample_rows(space.size, 4096)), min(WIDTH, space.dimensions))
    centres = to_host(project(space.vectors, np.concatenate([seeds, fixed]), basis)).copy()
    projected = project(space.vectors, rows, basis)
    points = to_host(projected)
    for _ in range(ROUNDS):
        cells = to_host(nearest_centre(projected, to_device(centres, space.device)))
        sizes = np.bincount(cells, minlength=len(centres))
        # Summed on the host, since a GPU adds in no fixed order.
        members = sparse.csr_array(
            (np.ones(len(rows), np.float32), (cells, np.arange(len(rows)))), (len(centres), len(rows))
        )
        moving = np.flatnonzero(sizes[: len(seeds)])
        centres[moving] = (members @ points)[moving] / sizes[moving, None]
    offsets = centres[cells]
    offsets -= points
    gaps = np.einsum("ij,ij->i", offsets, offsets).astype(np.float64)
    gaps /= np.bincount(cells, gaps)[cells] / sizes[cells] + 1e-9 * gaps.mean() + 1e-300
    # Rounded, because the two rows of a cell of two are tied.
    by_cell = np.lexsort((np.round(gaps, 2) - bonus[rows], cells))
    first = by_cell[np.diff(cells[by_cell], prepend=-1) > 0]
    return rows[first[cells[first] < len(seeds)]]
