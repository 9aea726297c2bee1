import inspect
import logging
from concurrent.futures import ThreadPoolExecutor

import faiss
import numpy as np
import pytest
import reference as ref
import torch
from pytest import approx

import gist_select as gs
from gist_select.api import _graphs
from gist_select.neighbors import _builder, _indexes


def awkward(kind):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((300, 8))
    return {
        "plain": points,
        "copies": points[np.arange(300) % 6],
        "few": points[:4],
        "single": points[:1],
        "far": (points + 1e5).astype(np.float32),
        "far clusters": points * 1e-3 + 1e3 * (np.arange(300) % 2)[:, None],
    }[kind]


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("backend", ["auto", "exact", "torch", "approximate"])
@pytest.mark.parametrize("kind", ["plain", "copies", "few", "single", "far", "far clusters"])
def test_graphs_hold_the_nearest_other_rows(kind, backend, metric):
    points = awkward(kind)
    graph, matrix = gs.knn_graph(points, 10, backend=backend, metric=metric), ref.distances(points, metric)
    np.fill_diagonal(matrix, np.inf)
    true = np.sort(matrix, axis=1)[:, : min(10, len(points) - 1)]
    assert graph.distances == approx(np.take_along_axis(matrix, graph.indices, 1), rel=1e-4, abs=1e-24)
    assert (np.diff(graph.distances) >= 0).all() and all(len(set(row)) == len(row) for row in graph.indices)
    if graph.backend == "approximate":
        assert true.size == 0 or (graph.distances <= true[:, -1:] * 1.001).mean() >= 0.95
    else:
        assert graph.distances == approx(true, rel=1e-4, abs=1e-24)


def test_auto_measures_the_recall_of_a_projected_index(monkeypatch):
    monkeypatch.setattr(_builder, "EXACT_WORK", 0)
    points = ref.clustered(4000, 512)[0]
    graph, exact = gs.knn_graph(points, 10), gs.knn_graph(points, 10, backend="exact", memory="40MB")
    recall = (graph.distances <= exact.distances[:, -1:] * (1 + 1e-5)).mean()
    assert graph.backend == "approximate" and 0.95 <= recall == approx(graph.recall, abs=0.02)


def test_torch_stands_in_where_faiss_is_missing(monkeypatch):
    monkeypatch.setattr(_indexes, "has_faiss", lambda: False)
    assert gs.knn_graph(awkward("plain"), 3).backend == "torch"
    with pytest.raises(ValueError, match="FAISS is not installed"):
        gs.knn_graph(awkward("plain"), 3, backend="exact")


def test_gpu_indexes_are_sharded_share_resources_and_respect_the_limit(monkeypatch):
    calls, wrapper = [], inspect.signature(faiss.index_cpu_to_gpu_multiple_py)
    monkeypatch.setattr(_indexes, "_resources", {})
    monkeypatch.setattr(faiss, "get_num_gpus", lambda: 2)
    monkeypatch.setattr(faiss, "StandardGpuResources", object, raising=False)
    monkeypatch.setattr(faiss, "GpuMultipleClonerOptions", type("Options", (), {}), raising=False)
    monkeypatch.setattr(
        faiss, "index_cpu_to_gpu_multiple_py", lambda *given: calls.append(wrapper.bind(*given).arguments)
    )
    assert [_indexes.faiss_gpus(torch.device(name)) for name in ("cpu", "cuda", "cuda:1")] == [[], [0, 1], [1]]
    for count in (2048, 10, 2049):
        _indexes.placed_index("index", [0, 1], count)
    assert len(calls) == 2 and calls[0]["resources"] == calls[1]["resources"]
    assert (calls[0]["index"], calls[0]["gpus"], calls[0]["co"].shard) == ("index", [0, 1], True)


@pytest.mark.cuda
@pytest.mark.parametrize("backend", ["exact", "torch"])
def test_cuda_builds_the_same_graph(backend):
    graphs = [gs.knn_graph(awkward("plain"), 10, backend=backend, device=device) for device in ("cpu", "cuda")]
    assert np.array_equal(graphs[0].indices, graphs[1].indices)


def test_the_cache_builds_once_and_rebuilds_what_is_damaged_or_foreign(tmp_path, monkeypatch, caplog):
    points, builds, build = awkward("plain"), [], _graphs.build_graph
    monkeypatch.setattr(_graphs, "build_graph", lambda *given: builds.append(1) or build(*given))
    with ThreadPoolExecutor(2) as jobs:
        first, _ = jobs.map(lambda _: gs.knn_graph(points, 5, cache=tmp_path), range(2))
    [path] = tmp_path.glob("*.npz")
    assert len(builds) == 1
    for spoil in (lambda: path.write_bytes(path.read_bytes()[:900]), lambda: gs.knn_graph(points[::-1], 5).save(path)):
        spoil()
        with caplog.at_level(logging.WARNING, "gist_select"):
            assert np.array_equal(gs.knn_graph(points, 5, cache=tmp_path).indices, first.indices)
    assert caplog.text.count("Rebuilding") == 2
    np.savez(path, format=2)
    with pytest.raises(gs.FormatError, match="format 2.*upgrade"):
        gs.NeighborGraph.load(path)


@pytest.mark.parametrize("seed", range(6))
def test_selectors_on_a_graph_see_its_edges_and_nothing_else(seed):
    points, scores = ref.clustered(700, 5, seed)
    graph = gs.knn_graph(points, 6)
    matrix = np.full((700, 700), graph.diameter)
    np.put_along_axis(matrix, graph.indices, graph.distances, 1)
    matrix = np.minimum(matrix, matrix.T) * ~np.eye(700, dtype=bool)
    utility = gs.BudgetAdditive(scores, 50) if seed % 2 else scores
    for run in (
        lambda given, **metric: gs.gist(given, utility, 150, lam=30, eps=0.2, exact_k=True, **metric),
        lambda given, **metric: gs.max_min(given, 300, **metric),
        lambda given, **metric: gs.max_sum(given, scores, 100, **metric),
    ):
        result, expected = run(graph), run(matrix, metric="precomputed")
        assert result.indices.tolist() == expected.indices.tolist() and result.objective == approx(expected.objective)
        assert (result.route, result.diversity_exact, result.guarantee) == ("graph", False, None)


def test_verification_shows_the_copies_that_a_graph_lets_through():
    points, scores = ref.clustered(600, 8, copies=0.5)
    graph = gs.knn_graph(points, 3)
    unverified = gs.select(graph, 200, scores=scores, method="gist")
    true = ref.min_distance(ref.distances(points), unverified.indices)
    assert not unverified.diversity_exact and unverified.diversity > 10 * true
    verified = gs.select(points, 200, scores=scores, method="gist", graph=graph)
    assert verified.diversity_exact and verified.diversity == approx(true)
    spread = gs.max_min(graph, 200, verify=points)
    assert spread.diversity_exact and spread.objective == approx(
        ref.min_distance(ref.distances(points), spread.indices)
    )


@pytest.mark.parametrize("scale", [1e-3, 1, 1000])
def test_rows_beyond_the_range_of_float16_keep_their_neighbours(scale):
    points = scale * np.random.default_rng(0).standard_normal((3000, 8))
    points[1:6] = scale * 1e7 * (1 + np.random.default_rng(1).random((5, 8)))
    graph, exact = (gs.knn_graph(points, 3, backend=name) for name in ("approximate", "torch"))
    assert (graph.distances <= exact.distances[:, -1:] * 1.001).mean() >= 0.95
    assert graph.indices[1:6].tolist() == exact.indices[1:6].tolist()
