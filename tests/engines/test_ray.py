"""A real cluster of two nodes, on loopback. Each has three CPUs, and a GPU that exists only in Ray's books."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import ray
import reference as ref
import torch
import torchvision
from omegaconf import OmegaConf
from PIL import Image
from ray.cluster_utils import Cluster
from stored_images import network, samples, write_tars

import gist_select as gs
from gist_select.embedding._cache import VectorCache
from gist_select.engines import _placement, _ray
from gist_select.engines._local_ray import LOOPBACK, connect, private_nodes
from gist_select.engines._worker import FileRows, shard_parts
from gist_select.jobs import _parallel
from gist_select.spaces import _index
from gist_select.spaces._source import RowReader

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ray")]
POINTS, SCORES = ref.clustered(4000, 128)
NODE = {"node_ip_address": LOOPBACK, "object_store_memory": 10**8, "include_dashboard": False}


@pytest.fixture(scope="module")
def cluster():
    node = {"num_cpus": 3, "num_gpus": 1, **NODE}
    with private_nodes():
        cluster = Cluster(initialize_head=True, head_node_args=node)
        cluster.add_node(**node)
    try:
        connect(cluster.address)
        yield cluster
    finally:
        ray.shutdown()
        cluster.shutdown()


@pytest.fixture(scope="module")
def engine(cluster):
    with gs.RayEngine(cluster.address) as engine:
        yield engine


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(_placement, "PATIENCE", 1)
    monkeypatch.setattr(_placement, "SETTLING", 0)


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
    assert all(isinstance(part, FileRows) for part in shard_parts(RowReader(shards, "points"), slice(100, 2000)))
    assert isinstance(shard_parts(RowReader(shards.parts[0][5:], "points"), slice(0, 9))[0], np.ndarray)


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


def test_workers_find_a_relative_folder_and_a_missing_mount_is_not_stored(engine, workdir):
    Path("images/class").mkdir(parents=True)
    for row in range(40):
        Image.new("RGB", (8, 8), (row, 0, 0)).save(f"images/class/{row:02}.png")
    Path("images/class/07.png").write_text("damaged")
    caller, options = os.getpid(), {"image_size": 8, "batch_size": 1, "skip_unreadable": True}
    assert gs.embed("images", torch.nn.Flatten(), engine=engine, **options).skipped.tolist() == [7]

    def unmounted(path):
        return Image.open(path if os.getpid() == caller or path < "images/class/35" else f"absent/{path}")

    images = torchvision.datasets.ImageFolder("images", loader=unmounted)
    with pytest.raises(gs.FormatError, match=f"a worker cannot read image {workdir}/images/class/35.png"):
        gs.embed(images, torch.nn.Flatten(), "out", engine=engine, **options)
    assert gs.embed(images, torch.nn.Flatten(), "out", **options).skipped.tolist() == [7]


def test_a_worker_gets_the_images_and_starts_its_loader_once(engine, tmp_path):
    class Telling:
        def __len__(self):
            return 100

        def __getitem__(self, row):
            return torch.tensor([row, os.getpid()]).float()

        def __reduce__(self):
            return unpacked, (type(self),)

    def unpacked(kind):
        with open(tmp_path / "unpacked", "a") as file:
            file.write("+")
        return kind()

    rows, loaders = gs.embed(Telling(), torch.nn.Flatten(), batch_size=1, workers=1, engine=engine).embeddings.T
    assert rows.tolist() == list(range(100)) and len(set(loaders)) == 2
    assert (tmp_path / "unpacked").read_text() == "++"


def test_a_stopped_run_loses_one_batch_of_each_worker(engine, workdir, monkeypatch):
    def noted(module, given):
        with open(workdir / "embedded", "a") as file:
            file.write("+" * len(given[0]))

    def stopped(cache, *batch):
        if len(stored) == 5:
            raise KeyboardInterrupt
        stored.append(add(cache, *batch))

    write_tars("tars", samples(48), 2)
    model, stored, add = network(), [], VectorCache.add
    options = {"image_size": 8, "batch_size": 2, "cache": "cache", "engine": engine}
    expected = gs.embed("tars", model, image_size=8)
    model.register_forward_pre_hook(noted)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(VectorCache, "add", stopped)
        gs.embed("tars", model, **options)
    resumed = gs.embed("tars", model, **options)
    assert np.allclose(resumed.embeddings, expected.embeddings, atol=1e-6) and resumed.ids == expected.ids
    assert 48 < len(Path("embedded").read_text()) <= 48 + 2 * 2


def test_a_stream_goes_on_where_a_worker_forgot_it(engine):
    def count(device, start):
        yield from range(start, start + 4)

    values = []
    for value in engine._stream(count, [(0,), (10,), (20,)], torch.device("cpu")):
        values.append(value)
        if value in (1, 11):  # As after a restart.
            ray.get([one.__ray_call__.remote(lambda host: host.worker.streams.clear()) for one in engine._workers])
    assert sorted(values) == [*range(4), *range(10, 14), *range(20, 24)]


def test_a_worker_unpacks_shared_values_once_and_keeps_their_state(engine):
    def count(device, visits, model, number):
        visits.append(number)
        yield os.getpid(), list(visits), model.weight.device.type

    for _ in range(2):
        jobs, seen = [(n,) for n in range(5)], {}
        for worker, visits, kind in engine._stream(count, jobs, torch.device("cpu"), ([], torch.nn.Linear(2, 2))):
            assert (visits[:-1], kind) == (seen.get(worker, []), "cpu")
            seen[worker] = visits
        assert len(seen) == 2 and sorted(sum(seen.values(), [])) == list(range(5))


def test_each_worker_holds_a_gpu_and_obeys_the_device(engine, monkeypatch, caplog):
    def devices(asked):
        return on_each_worker(engine._on(asked), lambda device: device.type)

    def pretend(usable):
        from gist_select.engines import _worker

        _worker.real = getattr(_worker, "real", _worker.resolve_device)
        _worker.resolve_device = (lambda device: torch.device(device or "cuda")) if usable else _worker.real

    assert on_each_worker(engine, lambda _: len(ray.get_gpu_ids())) == [1, 1]
    if not torch.cuda.is_available():
        assert devices(None) == ["cpu", "cpu"] and "cannot use the GPUs" in caplog.text
        with pytest.raises(gs.InputError, match="device is 'cuda', but PyTorch cannot use.*gist-select check"):
            devices("cuda")
    on_each_worker(engine, lambda _: pretend(True))
    try:
        assert (devices(None), devices("cpu")) == (["cuda", "cuda"], ["cpu", "cpu"])
        monkeypatch.setattr(_ray, "REMOTE_WORK", 0)
        for settings in ({"method": "gist"}, {"method": "max_min", "partition": 2}):
            expected = gs.select(POINTS[:300], 60, device="cpu", **settings)
            assert gs.select(POINTS[:300], 60, device="cpu", engine=engine, **settings) == expected
    finally:
        on_each_worker(engine, lambda _: pretend(False))


@pytest.mark.parametrize("fault", ["one value", "longer", "other type", "cut short", "missing"])
def test_a_worker_refuses_a_file_that_is_not_the_callers(engine, tmp_path, fault):
    path, stale = tmp_path / "pool.npy", POINTS[:600].astype(np.float16)
    np.save(path, stale)
    pool = np.load(path, mmap_mode="r")
    path.unlink()  # The caller keeps its own copy, and the path now shows what another node would see.
    if fault == "one value":
        stale[437, 5] += 1
    if fault != "missing":
        np.save(path, {"longer": np.vstack([stale, stale]), "other type": stale.view(np.int16)}.get(fault, stale))
    if fault == "cut short":
        os.truncate(path, 1000)
    with pytest.raises(gs.FormatError, match="pool.npy on .*every node"):
        gs.knn_graph(pool, 3, backend="torch", engine=engine)


@pytest.mark.parametrize(
    "settings, problem",
    [
        ({"workers": 3, "cpus_per_worker": 2, "gpus_per_worker": 0}, "2 CPUs and 0 GPUs on one node.*room for 2 "),
        ({"workers": 3, "gpus_per_worker": 0.6}, "0.6 GPUs on one node.*room for 2 "),
        ({"gpus_per_worker": 2}, "room for 0 "),
        ({"gpus_per_worker": 1.5}, "whole number"),
        ({}, "1 of 1 workers found no place.* 0 of 2 GPUs free"),
        ({"workers": 2}, "2 of 2 workers found no place"),
    ],
)
def test_workers_that_cannot_be_placed_say_what_is_missing(engine, impatient, settings, problem):
    with pytest.raises(gs.InputError, match=problem):
        gs.RayEngine(**settings)


def test_parts_of_a_gpu_are_counted_without_rounding_errors():
    assert [_placement.Share(1, part).room({"CPU": 64, "GPU": 2}) for part in (0.1, 0.2, 0.6, 1, 2)] == [
        20,
        10,
        2,
        2,
        1,
    ]


def test_a_node_with_another_version_or_without_the_package_is_named(cluster):
    with pytest.raises(gs.InputError, match="runs gist_select 0.0.1: install"):
        _placement.require_this_package([ray.put(gs.__version__), ray.put("0.0.1")])
    with pytest.raises(gs.InputError, match="No module named 'absent'.*on every node"):
        _placement.require_this_package([ray.remote(lambda: __import__("absent")).remote()])


def test_a_worker_without_a_gpu_sees_none_and_a_lost_node_ends_the_job(cluster, monkeypatch):
    with private_nodes():
        node = cluster.add_node(num_cpus=4, num_gpus=0, **NODE)
    with gs.RayEngine(cpus_per_worker=4, gpus_per_worker=0) as engine:
        seen = on_each_worker(engine, lambda device: (device.type, os.environ["CUDA_VISIBLE_DEVICES"]))
        assert seen == [("cpu", "")] * 2
        cluster.remove_node(node)
        monkeypatch.setattr(_placement, "PATIENCE", 1)
        with pytest.raises(gs.InputError, match="has lost 127.0.0.1.* found no new place.*4 CPUs.*checkpoint"):
            on_each_worker(engine, lambda _: None)


def test_a_worker_that_is_gone_for_good_ends_the_job_in_a_message(cluster):
    with gs.RayEngine(workers=1, gpus_per_worker=0) as engine:
        ray.kill(engine._workers[0])
        with pytest.raises(gs.InputError, match="Ray has lost a worker .*checkpoint"):
            on_each_worker(engine, lambda _: None)


def test_a_sweep_that_cannot_be_placed_says_what_is_missing(engine, impatient, cli):
    sweep = ("-m", "k=5,6", "hydra/launcher=ray")
    assert "0 of 2 GPUs free" in cli(*sweep)
    assert "room for 0 " in cli(*sweep, "+hydra.launcher.ray.remote.num_cpus=9")


@pytest.mark.parametrize("workers, asked", [(None, {"num_cpus": 0, "resources": {f"node:{LOOPBACK}": 1}}), (1, {})])
def test_jobs_with_workers_leave_them_the_gpus_and_take_turns_at_the_whole_cluster(engine, workers, asked):
    launcher = {"_target_": "plugin.RayLauncher", "ray": {"init": {}, "remote": {}}}
    sweep = OmegaConf.create({"hydra": {"launcher": launcher, "sweep": {"dir": "/shared"}}})
    job = {"job": {"name": "select"}, "device": None, "engine": {"name": "ray", "workers": workers}}
    _parallel.prepare(sweep, [OmegaConf.create(job)])
    assert sweep.hydra.launcher.ray.remote == asked


def test_texts_reach_the_workers_without_their_file(engine, workdir):
    """Late, since the library that a worker loads for it slows every garbage collection."""
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device="cpu")
    texts = [f"text {row % 20}" for row in range(30)]
    Path("texts.txt").write_text("\n".join(texts))
    embedded = gs.embed("texts.txt", model, engine=engine)
    assert np.allclose(embedded.embeddings, model.encode(texts), atol=1e-5) and set(embedded.tokens) == {2}


def test_each_job_of_a_sweep_holds_a_gpu_and_works_in_the_callers_folder(cluster, engine, cli, witness):
    engine.close()  # So this test comes last.
    np.save("pool.npy", POINTS[:50])
    launcher = ("hydra/launcher=ray", f"hydra.launcher.ray.init.address='{cluster.address}'")
    assert cli("-m", "data.embeddings=pool.npy", "selector=random", "k=5", "out=sweep", *launcher, witness) is None
    assert len(gs.load_run("sweep/0")) == 5 and Path("sweep/0/gpus").read_text().isdigit()
