"""The stated approximations, against the exact methods that they stand in for."""

import numpy as np
import pytest
import reference as ref
from pretend_gpu import PretendGpu, on_gpu

import gist_select as gs
from gist_select.api import _methods
from gist_select.api._inputs import Points
from gist_select.api._runtime import Runtime
from gist_select.selectors import _sparse_facilities
from gist_select.spaces import _cell_neighbors

POINTS, SCORES = ref.clustered(2000, 32, copies=0.2)
SPARSE = {"scores": SCORES, "method": "sparse_facility_location"}


@pytest.fixture(autouse=True)
def small_cells_and_samples(monkeypatch):
    monkeypatch.setattr(_cell_neighbors, "CELL_ROWS", 32)
    monkeypatch.setattr(_sparse_facilities, "FEWEST_OFFERS", 2**17)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("k", [10, 100, 600])
@pytest.mark.parametrize("preselected", [[], range(50)])
def test_sparse_facility_location_comes_within_a_percent_of_the_dense(metric, k, preselected):
    matrix, settings = ref.distances(POINTS, metric), {"metric": metric, "preselected": preselected}
    weights = (SCORES - SCORES.min()) / np.ptp(SCORES) + _methods.SCORE_FLOOR

    def shortfall(method):
        picks = gs.select(POINTS, k, scores=SCORES, method=method, **settings).indices
        return weights @ matrix[[*picks, *preselected]].min(0) / matrix.max() / weights.sum()

    sparse, dense = shortfall("sparse_facility_location"), shortfall("facility_location")
    assert 1 - sparse >= 0.99 * (1 - dense)
    assert sparse - dense < (shortfall("random") - dense) / 3


def test_a_sample_still_fills_the_quota_of_a_rare_class():
    labels = np.arange(2000) < 5
    picks = gs.select(POINTS, 10, labels=labels, quota={True: 5, False: 5}, **SPARSE).indices
    assert sorted(picks)[:5] == [0, 1, 2, 3, 4] and len(set(picks)) == 10


def test_every_burst_of_copies_gets_a_pick():
    centres = np.random.default_rng(0).standard_normal((8, 32)) + 3
    points = np.vstack([POINTS[:1200], centres.repeat(100, 0)])
    picks = gs.select(points, 300, **SPARSE).indices
    assert set((picks[picks >= 1200] - 1200) // 100) == set(range(8))


def test_only_a_pool_beyond_the_exact_route_is_approximated_and_the_result_says_so(monkeypatch, caplog):
    exact = gs.select(POINTS, 50, scores=SCORES, method="facility_location")
    assert exact.route == "exact" and exact.guarantee and not caplog.records
    monkeypatch.setattr(_methods, "DENSE_FACILITY_WORK", 1e6)
    result = gs.select(POINTS, 50, scores=SCORES, method="facility_location")
    assert (result.route, result.guarantee) == ("graph", None)
    assert "approximation" in result.guarantee_reason and "approximation" in caplog.text
    assert result.indices.tolist() == gs.select(POINTS, 50, **SPARSE).indices.tolist()


def test_sparse_facility_location_runs_on_fake_cuda_tensors():
    expected = gs.select(POINTS, 600, memory="33MB", **SPARSE)
    with PretendGpu():
        assert gs.select(on_gpu(POINTS), 600, memory="33MB", **SPARSE) == expected


@pytest.mark.parametrize("copies", [0, 1200])
def test_cells_find_most_true_neighbours_and_their_distances(copies):
    points = np.vstack([POINTS[copies:], POINTS[:1].repeat(copies, 0)])
    matrix, space = ref.distances(points), Points(points, "points", "euclidean", Runtime.checked()).space()
    places, distances = _cell_neighbors.cell_neighbors(space.rows, np.arange(2000), 8)
    true = np.take_along_axis(matrix, places, 1)
    assert np.allclose(distances * space.unit, true, atol=2e-3)
    assert (np.diff(np.sort(places)) > 0).all()
    assert (true <= np.sort(matrix)[:, 7:8] + 2e-3).mean() > 0.95


def test_max_sum_in_random_parts_comes_within_a_percent_of_the_whole(monkeypatch):
    monkeypatch.setattr("gist_select.api._partitioned.ROWS_PER_PART", 500)
    whole, parts, again, other = (
        gs.select(POINTS, 600, scores=SCORES, method="max_sum", partition=partition, seed=seed)
        for partition, seed in ((None, 0), ("random", 0), ("random", 0), ("random", 1))
    )
    assert parts.objective >= 0.99 * whole.objective
    assert (parts.route, parts.details.by, parts.details.sizes) == ("partitioned", "random", (500,) * 4)
    assert parts == again != other
