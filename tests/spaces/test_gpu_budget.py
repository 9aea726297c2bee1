"""What a run asks of a GPU: waits, uploads and memory, counted on a pretend card."""

import sys
from pathlib import Path

import numpy as np
import pytest
import reference as ref
import torch
from pretend_gpu import PretendCard

import gist_select as gs
from gist_select.api._methods import METHODS
from gist_select.selectors import _farthest_first, _packing
from gist_select.spaces import _index


@pytest.fixture(scope="module")
def large_pool(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", [str(Path(__file__).parents[2] / "scripts"), *sys.path])
        from make_pool import write_pool
    folder = tmp_path_factory.mktemp("pool")
    write_pool(folder, 32_000, 2048, 1000, 0)
    return np.load(folder / "embeddings.npy"), np.load(folder / "scores.npy")


@pytest.fixture
def projected(monkeypatch):
    for name in ("SKETCH_WORK", "FILTER_PAIRS", "FILTER_WORK"):
        monkeypatch.setattr(_index, name, 0)
    monkeypatch.setattr(_packing, "LEAST_WORK", 0)
    monkeypatch.setattr(_farthest_first, "LEAST_PAIRS", 0)


@pytest.mark.slow
@pytest.mark.xdist_group("large pool")
@pytest.mark.parametrize("method", ["gist", "max_min"])
def test_the_pool_is_uploaded_once_and_the_host_seldom_waits(large_pool, method):
    points, scores = large_pool
    with PretendCard() as card:
        gs.select(points, 0.3, scores=scores, method=method, memory="300MB", device="cuda")
    assert card.crossings <= 500
    assert points.nbytes <= card.uploaded <= 1.2 * points.nbytes
    assert card.peak <= 300e6


@pytest.mark.parametrize("method", ["gist", "max_min", "mmr", "max_sum"])
@pytest.mark.parametrize(("capacity", "kept"), [(16e9, True), (9e6, False)])
def test_without_a_budget_the_free_memory_decides_whether_rows_are_streamed(method, capacity, kept):
    points, scores = ref.clustered(600, 2048)
    expected = gs.select(points, 4, scores=scores, method=method)
    with PretendCard(int(capacity)) as card:
        assert gs.select(points, 4, scores=scores, method=method).indices.tolist() == expected.indices.tolist()
    assert (card.uploaded < 1.2 * points.nbytes) == kept
    working = card.streams.current_stream()
    assert working.wait_stream.call_count == working.uses.call_count == working.record_event.call_count > 0
    assert working.record_event().synchronize.call_count == max(0, working.uses.call_count - 2)


class WatchedCard(PretendCard):
    """Notes the strides of what is pinned, and the shapes of float16 products."""

    def __init__(self):
        super().__init__()
        self.pinned_in_order, self.sides = [], []

    def __torch_function__(self, function, types, arguments=(), options=None):
        name = getattr(function, "__name__", "")
        if name == "pin_memory":
            self.pinned_in_order.append(arguments[0].is_contiguous())
        if name == "mm" and arguments[0].dtype == torch.float16:
            self.sides += [*arguments[0].shape, arguments[1].shape[1]]
        return super().__torch_function__(function, types, arguments, options)


@pytest.mark.parametrize("strided", [np.asfortranarray, lambda points: np.stack([points] * 4, 1)[:, 0]])
def test_a_piece_of_a_strided_pool_pins_only_itself(strided):
    points = ref.clustered(300, 32)[0]
    with WatchedCard() as card:
        picks = gs.select(strided(points), 4, method="max_min")
    assert picks == gs.select(points, 4, method="max_min") and set(card.pinned_in_order) == {True}


def test_float16_products_suit_tensor_cores(projected):
    points, scores = ref.clustered(1501, 256)
    with WatchedCard() as card:
        picks = gs.select(points, 0.3, scores=scores, method="gist")
    assert {side % 8 for side in card.sides} == {0}
    assert picks.indices.tolist() == gs.select(points, 0.3, scores=scores, method="gist").indices.tolist()


def test_a_card_too_small_for_the_projection_is_named(projected):
    points, scores = ref.clustered(3000, 256)
    with PretendCard(20 * 10**6), pytest.raises(gs.BudgetError, match="cuda has room for 16MB"):
        gs.select(points, 900, scores=scores, method="gist")


@pytest.mark.parametrize("method", METHODS)
def test_running_out_of_memory_at_any_allocation_leaves_the_picks(projected, monkeypatch, request, method):
    points, scores = ref.clustered(96, 96)
    monkeypatch.setattr("gc.collect", lambda: 0)  # It takes longer than such a run.

    def picks(card):
        with card:
            return gs.select(points, 6, scores=scores, labels=np.arange(96) % 3, method=method, eps=0.4).indices

    whole = PretendCard()
    expected = picks(whole)
    step = 1 if request.config.getoption("--every-allocation") else 1 + whole.allocations // 12
    for number in range(1, whole.allocations + 1, step):
        assert picks(PretendCard(fail_at=number)).tolist() == expected.tolist(), number


@pytest.mark.parametrize("error", [torch.OutOfMemoryError("full"), RuntimeError("CUBLAS_STATUS_ALLOC_FAILED")])
def test_a_card_that_stays_full_gives_a_clear_refusal(monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(PretendCard, "_allocate", fail)
    with PretendCard(), pytest.raises(gs.BudgetError, match="ran out of memory.*device='cpu'"):
        gs.select(np.eye(5), 2)
