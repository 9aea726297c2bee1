"""CUDA without a GPU: fake tensors catch mixed devices, and the waits for the device are counted."""

import numpy as np
import pytest
import reference as ref
import torch
from pretend_gpu import PretendGpu, on_gpu
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv

import gist_select as gs
from gist_select.selectors import _farthest_first, _packing
from gist_select.spaces import _borders, _embedding, _index, _kernels, _sketch
from gist_select.spaces._frame import Frame


@pytest.mark.parametrize("cosine", [False, True])
def test_block_kernels_stay_on_a_cuda_device_at_full_size(cosine):
    frame = Frame(cosine, np.zeros(2048), 2.0)
    with FakeTensorMode(shape_env=ShapeEnv(), allow_non_fake_inputs=True):
        raw = torch.empty(50_001, 2048, dtype=torch.float16, device="cuda")
        vectors = frame.place(raw, torch.float32)
        norms = vectors.square().sum(1)
        rows, halves = _kernels.padded(vectors, norms, 128)
        tile = _kernels.squared_distances(vectors.narrow(0, 0, 8), norms.narrow(0, 0, 8), vectors, norms)
        results = [
            _kernels.closeness(rows, halves, vectors),
            _kernels.product(rows, vectors, rows.new_empty(len(rows) * len(vectors))),
            _kernels.running_best(frame.finish(tile), norms, 0.5),
            _sketch.nearest_centre(vectors, vectors.narrow(0, 0, 100)),
            frame.squared_gap(raw, raw),
        ]
    assert {result.device.type for result in results} == {"cuda"}


@pytest.mark.parametrize("method", ["auto", "gist", "max_min", "max_sum", "mmr", "top_k", "random"])
def test_the_host_is_crossed_by_the_block_not_by_the_pick(method):
    points, scores = ref.clustered(8000, 32)
    with PretendGpu() as gpu:
        gs.select(on_gpu(points), 4000, scores=scores, method=method, diversity=0.1)
    assert 0 < gpu.crossings < 4000 / 8


@pytest.mark.parametrize("method", ["gist", "max_min"])
@pytest.mark.parametrize("gather_cost", [1e-9, 1e9])
def test_the_filter_runs_on_fake_cuda_tensors_with_and_without_cells(monkeypatch, method, gather_cost):
    points, scores = ref.clustered(1500, 256)
    for name in ("SKETCH_WORK", "FILTER_PAIRS", "FILTER_WORK"):
        monkeypatch.setattr(_index, name, 0)
    monkeypatch.setattr(_borders, "GATHER_COST", gather_cost)
    monkeypatch.setattr(_sketch, "pair_cost", lambda dimensions: 1000)
    monkeypatch.setattr(_farthest_first, "LEAST_PAIRS", 0)
    expected = gs.select(points, 0.7, scores=scores, method=method)
    with PretendGpu() as gpu:
        assert gs.select(on_gpu(points), 0.7, scores=scores, method=method) == expected
    assert "sparse_sampled_addmm" in gpu.called


def test_the_projected_scan_matrices_graphs_and_scores_run_on_fake_cuda_tensors(monkeypatch):
    points, scores = ref.clustered(2500, 256)
    matrix = ref.distances(points[:300])
    monkeypatch.setenv("GIST_SELECT_KERNEL", "float32")  # As on the fake card, so that both bound the same thresholds.
    for module, name in (
        (_index, "SKETCH_WORK"),
        (_index, "FILTER_PAIRS"),
        (_index, "FILTER_WORK"),
        (_packing, "LEAST_WORK"),
        (_embedding, "EXACT_DIAMETER_ROWS"),
    ):
        monkeypatch.setattr(module, name, 1)

    def results(place):
        return [
            gs.select(place(points), 0.3, scores=place(scores), method="gist", memory="44MB"),
            gs.select(place(points), 0.01, scores=scores, metric="cosine"),
            gs.select(place(points), 50, method="max_min", partition=3),
            gs.gist(place(points), gs.FacilityLocation(), 40, algorithm="lazy_greedy", memory="44MB"),
            gs.gist(place(matrix), None, 9, metric="precomputed"),
            gs.max_sum(place(matrix), None, 9, metric="precomputed"),
            *(gs.knn_graph(place(points[:500]), 3, backend=name).indices.tolist() for name in ("torch", "approximate")),
        ]

    expected = results(lambda array: array)
    with PretendGpu():
        assert results(on_gpu) == expected
        assert gs.margin(on_gpu(points)).is_cuda
        with pytest.raises(RuntimeError, match="mixes"):
            on_gpu(points) + torch.ones(256)


@pytest.mark.parametrize("dimensions", [2, 64, 2048])
@pytest.mark.parametrize("kind", ["normal", "positive", "constant"])
def test_the_rounding_bound_covers_float32_products(dimensions, kind):
    rng = np.random.default_rng(0)
    points = {"normal": rng.standard_normal, "positive": rng.random, "constant": np.ones}[kind]((256, dimensions))
    points = torch.from_numpy(points * rng.uniform(0.9, 1.1, (256, 1))).float()
    norms = points.square().sum(1)
    error = _kernels.squared_distances(points, norms, points, norms).numpy() - ref.distances(points) ** 2
    assert (
        np.abs(error) <= _kernels.rounding_factor(dimensions, points.device) * (norms[:, None] + norms).numpy()
    ).all()


def test_a_sum_in_one_chain_stays_within_the_bound_of_a_gpu():
    row = np.float32(np.arange(16_384) % 3 > 0) / np.float32(104.5)
    exact = np.square(row.astype(np.float64)).sum()
    error = 2 * abs(np.cumsum(row * row, dtype=np.float32)[-1] - exact)
    bounds = [2 * exact * _kernels.rounding_factor(len(row), torch.device(name)) for name in ("cpu", "cuda")]
    assert bounds[0] / 10 < error < bounds[1] / 2


def test_a_card_that_is_counted_but_unusable_is_refused(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(gs.InputError, match="cannot use"):
        gs.select(np.eye(3), 2, device="cuda")


@pytest.mark.parametrize("size", [1, 9])
def test_reversed_rows_are_read(size):
    points = np.random.default_rng(0).random((size, 3))[::-1]
    assert gs.max_min(points, 1) == gs.max_min(points.copy(), 1)
