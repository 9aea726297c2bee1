import pickle

import numpy as np
import pytest
import torch
from plain_dynamics import SCORES, plain_scores
from pretend_gpu import PretendGpu, on_gpu
from scipy import special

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


@pytest.mark.parametrize("kind", ["auto", "probabilities"])
def test_probabilities_score_as_their_logits(kind):
    batches, dynamics = random_batches(300), gs.Dynamics(30, logits_kind=kind)
    for rows, logits, labels in batches:
        dynamics.record(rows, special.softmax(logits, 1), labels)
    assert_plain(dynamics, batches)


@pytest.mark.parametrize("shape, squash", [((-1,), np.asarray), ((-1, 1), np.asarray), ((-1,), special.expit)])
def test_a_binary_classifier_has_one_output_and_float_labels(shape, squash):
    batches, dynamics = random_batches(300, classes=2), gs.Dynamics(30)
    for rows, logits, labels in batches:
        dynamics.record(rows, squash(np.diff(logits.astype(float) / 2)).reshape(shape), labels.reshape(shape) * 1.0)
    assert_plain(dynamics, [(rows, logits / 2, labels) for rows, logits, labels in batches])


def test_logits_that_look_like_probabilities():
    told, guessing, misled = gs.Dynamics(1, logits_kind="logits"), gs.Dynamics(1), gs.Dynamics(1)
    for dynamics, logits in ((told, [0.25, 0.75]), (guessing, [-1, 2])):
        for logit in logits:
            dynamics.record([0], [logit], [1]), dynamics.merge()
    guessing.record([0], [0.5], [1])
    assert told.aum() == guessing.aum() == 0.5
    misled.record([0], [0.5], [1]), misled.merge(), misled.record([0], [3], [1])
    with pytest.warns(UserWarning, match="later ones are logits"):
        misled.merge()
    wrongly_told = gs.Dynamics(1, logits_kind="probabilities")
    with pytest.raises(gs.InputError, match="logits_kind is 'probabilities', but"):
        wrongly_told.record([0], [[2, -1]], [0]), wrongly_told.merge()


def test_losses_equal_a_plain_mean_also_across_a_saved_state():
    rng, dynamics, seen = np.random.default_rng(0), gs.Dynamics(30), [[] for _ in range(30)]
    for step, (rows, losses, _) in enumerate(random_batches(400)):
        mask = rng.random(losses.shape) < 0.4
        dynamics.record_loss(rows, np.where(mask, losses, np.nan), mask=mask)
        for row, own, counted in zip(rows, losses, mask, strict=True):
            seen[row] += [own[counted].mean()] if counted.any() else []
        if step == 123:
            state, dynamics = dynamics.state_dict(), gs.Dynamics(30)
            dynamics.load_state_dict(state)
    assert dynamics.visits().tolist() == list(map(len, seen))
    np.testing.assert_allclose(dynamics.loss(), [np.mean(own) if own else np.nan for own in seen], atol=1e-5)


def test_losses_and_predictions_are_not_mixed():
    losses, predictions = gs.Dynamics(2), gs.Dynamics(2)
    losses.record_loss([0, 1], [1.0, 2.0]), predictions.record([0], [[0, 2]], [1])
    for call, message in (
        (losses.aum, "holds losses"),
        (lambda: gs.select([[0], [1]], 1, dynamics=losses), "holds losses"),
        (predictions.loss, "not losses"),
        (lambda: losses.record([0], [[0, 2]], [1]), "either record or record_loss"),
        (lambda: predictions.record_loss([0], [1.0]), "either record or record_loss"),
        (lambda: losses.record_loss([0, 1], torch.tensor(1.5)), "not their mean"),
        (lambda: losses.record_loss([0], [[1.0, 2.0]], mask=[True]), "mask must have the shape"),
    ):
        with pytest.raises(gs.InputError, match=message):
            call()
    assert losses.loss().tolist() == [1, 2]


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_the_guided_sampler_turns_from_losses_that_stand_out_in_any_unit(unit):
    losses = unit * np.random.default_rng(0).uniform(1, 2, 200) * np.where(np.arange(200) < 20, 10, 1)
    sampler = gs.RedrawSampler(200, 0.5, dynamics=gs.Dynamics(200))
    for epoch in range(20):
        sampler.set_epoch(epoch)
        sampler.dynamics.record_loss(rows := list(sampler), losses[rows])
    visits = sampler.dynamics.visits()
    assert visits[:20].min() >= 1 and visits[:20].max() <= 3 and visits[20:].min() >= 7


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
    losses = gs.Dynamics(30)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: stream)
    with WithBackgroundCopies() as gpu:
        for rows, logits, labels in batches:
            dynamics.record(rows, on_gpu(logits), on_gpu(labels))
            losses.record_loss(rows, on_gpu(logits), mask=on_gpu(logits > 0))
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
        ([0], [0.3], [0.7], "some are fractions. For regression"),
        ([0], [0.3], [25.0], "class numbers from 0 to 1 .for regression, use record_loss"),
        ([0], [[[0, 1]]], [[0]], "a label for each token, record a loss"),
        ([0], [[0, 1]], ["cat"], "labels must be an array of real numbers"),
    ],
)
def test_a_bad_batch_is_refused_whole(rows, logits, labels, message):
    dynamics = gs.Dynamics(5)
    with pytest.raises(gs.InputError, match=message):
        dynamics.record(rows, logits, labels)
    assert all(np.isnan(getattr(dynamics, name)()).all() for name in SCORES)
