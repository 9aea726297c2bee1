import numpy as np
from pytest import approx
from scipy import sparse
from sklearn.metrics import pairwise_distances

from gist_select.api._inputs import Points
from gist_select.api._runtime import Runtime
from gist_select.spaces._source import SparseRows


def test_a_wide_sparse_matrix_is_made_dense_a_few_rows_at_a_time(monkeypatch):
    matrix, rows = sparse.random(300, 20_000, 0.002, "csr", random_state=0), np.arange(300)
    space, take, heights = (
        Points(matrix, "points", "euclidean", Runtime.checked(None, "cpu", "40MB")).space(),
        SparseRows.__getitem__,
        [],
    )

    def watched(self, rows):
        heights.append(len(dense := take(self, rows)))
        return dense

    monkeypatch.setattr(SparseRows, "__getitem__", watched)
    assert space.matrix(rows[:20], rows) == approx(pairwise_distances(matrix[:20], matrix), abs=1e-6)
    assert 8 * 20_000 * max(heights) < 20e6
