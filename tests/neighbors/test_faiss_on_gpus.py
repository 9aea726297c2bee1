"""FAISS's GPU calls, against a stand-in that searches on the CPU and keeps a card's accounts."""

import faiss
import numpy as np
import pytest
import reference as ref
import torch
from pretend_gpu import PretendCard, PretendGpu, on_gpu

import gist_select as gs
from gist_select.neighbors import _builder, _indexes

POINTS = ref.clustered(1500, 16)[0]
FULL = "StandardGpuResources: alloc fail type TemporaryMemoryOverflow (cudaMalloc error out of memory [2])"


class Card:
    def __init__(self):
        self.room, self.failing = np.inf, {}
        self.originals, self.scratch = [], []

    def clone(self, resources, index, options, gpus):
        self.attempt("clone")
        self.originals.append(index)
        return OnCard(self, faiss.clone_index(index))

    def attempt(self, step):
        if step in self.failing:
            raise RuntimeError(self.failing[step])


class OnCard:
    def __init__(self, card, index):
        self.card, self.index = card, index

    def __getattr__(self, name):
        self.card.attempt(name)
        return getattr(self.index, name)

    def search(self, queries, count, params):
        probes = params.nprobe if params else 1
        assert max(count, probes) <= 2048
        needed = len(queries) * probes * (4 * self.index.d + 12 * count)  # As in IVFFlat::search and its scan.
        if needed > self.card.room:
            raise RuntimeError(FULL)
        self.card.scratch.append(needed)
        return self.index.search(queries, count, params=params)


@pytest.fixture
def card(monkeypatch):
    card = Card()
    monkeypatch.setattr(faiss, "get_num_gpus", lambda: 1)
    monkeypatch.setattr(faiss, "GpuMultipleClonerOptions", type("Options", (), {}), raising=False)
    monkeypatch.setattr(faiss, "index_cpu_to_gpu_multiple_py", card.clone)
    monkeypatch.setattr(_indexes, "_gpu_resources", str)
    return card


def same_as_the_cpus(backend):
    expected = gs.knn_graph(POINTS, 5, backend=backend, device="cpu")
    with PretendGpu():
        graph = gs.knn_graph(on_gpu(POINTS), 5, backend=backend)
    return graph.backend == backend and np.array_equal(graph.indices, expected.indices)


def test_the_approximate_index_is_cloned_once_and_built_on_the_gpu(card, monkeypatch):
    monkeypatch.setattr(_builder, "ROWS_AT_ONCE", 400)
    assert same_as_the_cpus("approximate") and len(card.scratch) > 4
    assert [(index.is_trained, index.ntotal) for index in card.originals] == [(False, 0)]


@pytest.mark.parametrize("count, probes", [(28, 256), (208, 64)])
def test_a_search_stays_within_the_scratch_that_faiss_reserves(card, monkeypatch, count, probes):
    class Blank(faiss.IndexFlatL2):
        def search(self, queries, count, params):
            return np.zeros((len(queries), count), np.float32), np.zeros((len(queries), count), np.int32)

    monkeypatch.setattr(faiss, "clone_index", lambda index: index)
    queries = np.zeros((65_536, 256), np.float32)
    assert len(_indexes.FilledIndex(Blank(256), queries[:1], [0]).search(queries, count, probes).rows) == 65_536
    assert sum(card.scratch) > 14e9 and 0.9e9 < max(card.scratch) <= 1e9


@pytest.mark.parametrize("backend", ["exact", "approximate"])
def test_a_crowded_card_gets_smaller_batches(card, caplog, backend):
    card.room = 100_000
    assert same_as_the_cpus(backend) and max(card.scratch) > 25_000 and "on the CPU" not in caplog.text


@pytest.mark.parametrize("backend", ["exact", "approximate"])
@pytest.mark.parametrize("step", ["clone", "add", "search"])
def test_a_full_card_hands_over_to_the_cpu_and_says_so(card, caplog, backend, step):
    card.room, card.failing = 0, {step: FULL}
    assert same_as_the_cpus(backend) and caplog.text.count("searches on the CPU") == 1


def test_other_errors_of_faiss_are_not_hidden(card):
    card.failing = {"add": "an illegal memory access"}
    with pytest.raises(RuntimeError, match="illegal"):
        same_as_the_cpus("exact")


def test_searches_past_the_gpus_limit_use_the_cpu(card):
    points = POINTS.astype(np.float32)
    index = _indexes.FilledIndex(faiss.IndexFlatL2(16), points, [0])
    found = [index.search(points[:3], count).rows[:, :5].tolist() for count in (5, 2049, 6)]
    assert found[0] == found[1] == found[2] and len(card.scratch) == 2


def test_faiss_is_kept_off_cards_for_which_it_has_no_kernels(monkeypatch):
    monkeypatch.setattr(faiss, "get_num_gpus", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", [(6, 0), (7, 0)].__getitem__)
    assert _indexes.faiss_gpus(torch.device("cuda")) == [1]


def test_faiss_does_not_start_on_cards_that_others_have_filled(monkeypatch, caplog):
    def free_memory(device):
        if device.index == 3:
            raise RuntimeError("CUDA error: out of memory")
        return [10**9, 3 * 10**9, 10**9][device.index]

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(_indexes, "free_memory", free_memory)
    monkeypatch.setattr(_indexes, "_resources", {2: "its scratch is what fills this card"})
    assert _indexes.FilledIndex(None, POINTS, [0, 1, 2, 3]).gpus == [1, 2] and "cuda:0, cuda:3" in caplog.text
    assert not _indexes.FilledIndex(None, POINTS, [0]).fits_gpus(5) and "searches on the CPU" in caplog.text


@pytest.mark.parametrize("backend", ["torch", "exact", "approximate"])
def test_a_graph_survives_running_out_of_memory_in_pytorch(monkeypatch, request, backend):
    def neighbours(card):
        with card:
            return gs.knn_graph(POINTS[:100], 3, backend=backend).indices.tolist()

    monkeypatch.setattr("gc.collect", lambda: 0)
    expected = neighbours(whole := PretendCard())
    step = 1 if request.config.getoption("--every-allocation") else 1 + whole.allocations // 12
    for number in range(1, whole.allocations + 1, step):
        assert neighbours(PretendCard(fail_at=number)) == expected, number
