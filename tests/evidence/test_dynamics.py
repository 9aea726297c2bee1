import pickle

import numpy as np
import pytest
import torch
from plain_dynamics import SCORES, plain_scores
from pretend_gpu import PretendGpu, on_gpu

import gist_select as gs

CPU = torch.device("cpu")


def random_batches(count, size=30, classes=4):
    """Rows repeat within a batch, some are rare, and the last is never seen."""
    rng = np.random.default_rng(0)
    labels, odds = rng.integers(0, classes, size), 0.75 ** np.arange(size - 1)
    draws = (rng.choice(size - 1, rng.integers(1, 9), p=odds / odds.sum()) for _ in range(count))
    return [(rows, rng.normal(0, 2, (len(rows), classes)).astype(np.float32), labels[rows]) for rows in draws]


def assert_plain(dynamics, batches, window=10):
    for name, expected in plain_scores(batches, dynamics.size, window).items():
        np.testing.assert_allclose(getattr(dynamics, name)(), expected, rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("window, convert", [(10, torch.from_numpy), (2, np.asarray), (5, np.ndarray.tolist)])
def test_each_score_equals_a_plain_loop(window, convert):
    batches, dynamics = random_batches(600), gs.Dynamics(30, window=window)
    for batch in batches:
        dynamics.record(*map(convert, batch))
    assert_plain(dynamics, batches, window)
    assert (
        dynamics.visits().tolist()
        == np.bincount(np.concatenate([batch[0] for batch in batches]), minlength=30).tolist()
    )


def test_scores_that_a_reader_can_check():
    dynamics = gs.Dynamics(3)
    for first in ([2, 0], [0, 2], [3, 0]):
        dynamics.record([0, 1], [first, [0, 1]], [0, 0])
    np.testing.assert_equal(dynamics.aum(), [1, -1, np.nan])
    np.testing.assert_equal(dynamics.forgetting(), [1, 3, np.nan])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16])
def test_recording_leaves_its_inputs_alone_and_does_not_hold_them(dtype):
    rows, labels, dynamics = torch.tensor([1, 0], dtype=torch.int32), torch.tensor([0, 1]), gs.Dynamics(2)
    logits = torch.tensor([[3.0, 1.0], [1.0, 0.0]], dtype=dtype, requires_grad=True)
    with torch.autocast("cpu"):
        dynamics.record(rows, logits, labels)
    assert logits.tolist() == [[3, 1], [1, 0]]
    rows.zero_(), labels.zero_(), logits.detach().zero_()
    assert dynamics.aum().tolist() == [-1, 2]


def test_a_saved_state_goes_on_as_the_whole_run(tmp_path):
    batches, first, second = random_batches(200), gs.Dynamics(30), gs.Dynamics(30)
    for batch in batches[:77]:
        first.record(*batch)
    state = first.state_dict()
    first.record(*batches[0]), first.merge(), second.record(*batches[0])
    torch.save(state, tmp_path / "state.pt")
    second.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    for batch in batches[77:]:
        second.record(*batch)
    assert_plain(pickle.loads(pickle.dumps(second)), batches)
    for bad, message in (
        (state | {"format": 2}, "upgrade"),
        ({"format": 1}, "lacks"),
        (gs.Dynamics(9).state_dict(), "shape"),
    ):
        with pytest.raises(gs.InputError, match=message):
            second.load_state_dict(bad)
    assert_plain(second, batches)


def test_the_state_holds_a_few_numbers_a_row():
    dynamics = gs.Dynamics(1000)
    dynamics.record(range(1000), torch.randn(1000, 500), [3] * 1000)
    assert sum(getattr(values, "nbytes", 0) for values in dynamics.state_dict().values()) < 1000 * 75


def test_recording_never_waits_for_a_gpu(monkeypatch):
    class Stream:
        waits, done = 0, False

        def record_event(self):
            return self

        def query(self):
            return self.done

        def synchronize(self):
            self.waits, self.done = self.waits + 1, True

    class WithBackgroundCopies(PretendGpu):
        def __torch_function__(self, function, types, arguments=(), options=None):
            self.crossings -= bool(
                (options or {}).get("non_blocking") and arguments[0].is_cuda and CPU in arguments[1:]
            )
            return super().__torch_function__(function, types, arguments, options)

    batches, dynamics, stream = random_batches(300), gs.Dynamics(30), Stream()
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: stream)
    with WithBackgroundCopies() as gpu:
        for rows, logits, labels in batches:
            dynamics.record(rows, on_gpu(logits), on_gpu(labels))
    assert gpu.crossings == stream.waits == 0
    assert_plain(dynamics, batches)
    assert stream.waits > 0, "scores must wait for the copies"
    with PretendGpu():
        dynamics.record(on_gpu(np.array([30])), on_gpu(np.ones((1, 4))), on_gpu(np.array([0])))
    with pytest.raises(gs.InputError, match="rows must hold row numbers from 0 to 29"):
        dynamics.aum()


@pytest.mark.cuda
def test_a_real_gpu_gives_the_same_scores_without_a_wait():
    batches, dynamics = random_batches(600), gs.Dynamics(30)
    moved = [[torch.from_numpy(values).cuda() for values in batch] for batch in batches]
    torch.cuda.set_sync_debug_mode("error")
    try:
        for batch in moved:
            dynamics.record(*batch)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert_plain(dynamics, batches)


def test_unlabelled_rows_and_overflows_are_no_visits():
    dynamics = gs.Dynamics(4)
    dynamics.record([0, 1, 2, 3], [[1, 0, -np.inf], [1, 0, 0], [np.nan, 0, 0], [np.inf, 0, 0]], [0, -100, 0, 0])
    dynamics.record([], np.empty((0, 3)), [])
    with pytest.warns(UserWarning, match="2 visits whose logits were not finite, the first of row 2"):
        assert dynamics.visits().tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(
    "rows, logits, labels, message",
    [
        ([0, 5], [[0, 1]] * 2, [0, 1], "rows must hold row numbers from 0 to 4, but row 1 holds 5"),
        ([-1], [[0, 1]], [0], "rows must hold"),
        ([0], [[0, 1]], [2], "labels must hold class numbers from 0 to 1"),
        ([0], [[0, 1]], [[0.2, 0.8]], "labels must hold one integer"),
        ([0.5], [[0, 1]], [0], "rows must hold one integer"),
        ([0, 1], [[0, 1]], [0], "rows must hold one integer"),
        ([0], [0.3], [0], "two classes or more"),
        ([0], [[0, 1]], ["cat"], "labels must be an array of real numbers"),
    ],
)
def test_a_bad_batch_is_refused_whole(rows, logits, labels, message):
    dynamics = gs.Dynamics(5)
    with pytest.raises(gs.InputError, match=message):
        dynamics.record(rows, logits, labels)
    assert all(np.isnan(getattr(dynamics, name)()).all() for name in SCORES)
