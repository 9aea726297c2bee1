"""A real cluster of two nodes, on loopback."""

import os
import signal

import numpy as np
import pytest
import ray
import reference as ref
import torch
from ray.cluster_utils import Cluster

import gist_select as gs
from gist_select.engines import _ray
from gist_select.engines._local_ray import LOOPBACK, private_nodes
from gist_select.engines._worker import FileRows, shard_parts
from gist_select.spaces import _index
from gist_select.spaces._source import Source

pytestmark = pytest.mark.xdist_group("ray")
POINTS, SCORES = ref.clustered(4000, 128)


@pytest.fixture(scope="module")
def engine():
    node = {"num_cpus": 1, "node_ip_address": LOOPBACK, "object_store_memory": 10**8, "include_dashboard": False}
    with private_nodes():
        cluster = Cluster(initialize_head=True, head_node_args=node)
        cluster.add_node(**node)
    try:
        with gs.RayEngine(cluster.address) as engine:
            yield engine
    finally:
        cluster.shutdown()


@pytest.fixture
def shards(tmp_path, monkeypatch):
    for number, part in enumerate(np.array_split(POINTS.astype(np.float16), 11)):
        np.save(tmp_path / f"part{number}.npy", part)
    monkeypatch.setattr(_ray, "REMOTE_WORK", 0)
    monkeypatch.setattr(_index, "SKETCH_WORK", 0)
    monkeypatch.setattr(_index, "FILTER_WORK", 0)
    return gs.read_embeddings(tmp_path)[0]


def on_each_worker(engine, function):
    return list(engine._map(function, [(), ()], torch.device("cpu")))


def test_workers_sit_on_both_nodes_and_open_their_own_files(engine, shards):
    assert len(set(on_each_worker(engine, lambda _: ray.get_runtime_context().get_node_id()))) == 2
    assert {node["NodeManagerAddress"] for node in ray.nodes()} == {LOOPBACK}
    assert all(isinstance(part, FileRows) for part in shard_parts(Source(shards, "points"), slice(100, 2000)))
    assert isinstance(shard_parts(Source(shards.parts[0][5:], "points"), slice(0, 9))[0], np.ndarray)


def test_the_exact_scan_gives_the_same_result_when_a_worker_is_killed(engine, shards, monkeypatch):
    expected, pids = (
        gs.select(shards, 0.3, scores=SCORES, method="gist"),
        on_each_worker(engine, lambda _: os.getpid()),
    )
    on_each_worker(engine, lambda _: setattr(_index, "FILTER_WORK", 0))
    get, answers = engine._get, []

    def get_and_kill(reference):
        answers.append(1)
        if len(answers) == 9:
            os.kill(pids[1], signal.SIGKILL)
        return get(reference)

    monkeypatch.setattr(engine, "_get", get_and_kill)
    assert gs.select(shards, 0.3, scores=SCORES, method="gist", engine=engine) == expected
    assert on_each_worker(engine, lambda _: os.getpid())[1] != pids[1]


def test_graphs_and_the_partitioned_route(engine, shards):
    exact = gs.knn_graph(shards, 10, backend="exact")
    assert np.array_equal(gs.knn_graph(shards, 10, backend="exact", engine=engine).indices, exact.indices)
    approximate = gs.knn_graph(POINTS.astype(np.float16), 10, backend="approximate", engine=engine)
    assert (approximate.distances <= exact.distances[:, -1:] * (1 + 1e-5)).mean() >= 0.95
    settings = {"scores": SCORES, "method": "max_sum", "partition": 5}
    assert gs.select(shards, 300, engine=engine, **settings) == gs.select(shards, 300, **settings)


def test_embedding_is_sharded(engine, tmp_path):
    images = torch.utils.data.TensorDataset(torch.from_numpy(POINTS[:300]))
    model = torch.nn.Sequential(torch.nn.Linear(128, 8), torch.nn.Linear(8, 3))
    results = [
        gs.embed(images, model, tmp_path / str(n), batch_size=2, engine=used) for n, used in enumerate((None, engine))
    ]
    assert np.allclose(results[0].logits, results[1].logits, atol=1e-6)


def test_a_worker_unpacks_shared_values_once_and_keeps_their_state(engine):
    def count(device, visits, model, number):
        visits.append(number)
        return list(visits), model.weight.device.type

    for _ in range(2):
        answers = engine._map(count, [(n,) for n in range(5)], torch.device("cpu"), ([], torch.nn.Linear(2, 2)))
        assert list(answers) == [(seen, "cpu") for seen in ([0], [1], [0, 2], [1, 3], [0, 2, 4])]
