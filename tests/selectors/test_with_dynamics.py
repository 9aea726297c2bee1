import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

import gist_select as gs

PIXELS, TRUTH = load_digits(return_X_y=True)
SIZE, RNG = len(TRUTH), np.random.default_rng(0)
WRONG = RNG.random(SIZE) < 0.2
NOISY = np.where(WRONG, (TRUTH + RNG.integers(1, 10, SIZE)) % 10, TRUTH)
BLANK = RNG.normal(size=(SIZE, 8))  # Embeddings from which no probe can learn.


def trained(labels, epochs=8, rows=SIZE):
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(64, 128), torch.nn.ReLU(), torch.nn.Linear(128, 10))
    optimiser, dynamics = torch.optim.Adam(model.parameters(), 0.01), gs.Dynamics(SIZE)
    inputs, targets = torch.from_numpy(PIXELS / 16).float(), torch.from_numpy(labels)
    for _ in range(epochs):
        for batch in torch.randperm(rows).split(64):
            logits = model(inputs[batch])
            dynamics.record(batch, logits, targets[batch])
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(logits, targets[batch]).backward()
            optimiser.step()
    return dynamics


@pytest.mark.parametrize("epochs", [3, 60])
@pytest.mark.parametrize("options", [{}, {"partition": 3}])
def test_a_run_alone_keeps_wrong_labels_out_and_names_them(epochs, options):
    dynamics = trained(NOISY, epochs)
    picks = gs.select(BLANK, 0.3, dynamics=dynamics, **options)
    assert WRONG[picks.indices].mean() < 0.03
    if not options:
        doubtful = list(picks.details.doubtful)
        assert WRONG[doubtful].mean() > 0.9 and len(doubtful) > 0.85 * WRONG.sum()
        assert "The training run agreed" in picks.details.rule
        assert WRONG[gs.select(BLANK, 0.3, labels=NOISY).indices].mean() > 0.15


def test_clean_labels_raise_little_doubt_and_each_class_keeps_its_share():
    picks = gs.select(PIXELS, 0.3, labels=[f"digit {9 - label}" for label in TRUTH], dynamics=trained(TRUTH))
    assert len(picks.details.doubtful) < 0.02 * SIZE
    assert np.abs(np.bincount(TRUTH[picks.indices]) - 0.3 * np.bincount(TRUTH)).max() < 12


def test_the_probe_judges_the_rows_that_the_run_never_saw_and_they_keep_their_share():
    rows = gs.select(PIXELS, 0.3, labels=NOISY, dynamics=trained(NOISY, 20, SIZE // 2)).indices
    assert WRONG[rows].mean() < 0.03 and 0.4 < np.mean(rows < SIZE // 2) < 0.6


def test_a_label_that_was_corrected_after_the_run_is_not_held_against_its_row():
    picks = gs.select(PIXELS, 0.3, labels=TRUTH, dynamics=trained(NOISY))
    assert WRONG[picks.indices].mean() > 0.12


def test_a_class_that_the_run_never_learnt_keeps_its_share():
    dynamics, margins = gs.Dynamics(SIZE), np.where(TRUTH == 0, -3, 4) + RNG.normal(0, 0.5, SIZE)
    dynamics.record(range(SIZE), np.eye(10)[TRUTH] * margins[:, None], TRUTH)
    assert np.mean(TRUTH[gs.select(BLANK, 0.1, dynamics=dynamics).indices] == 0) > 0.08


def test_dynamics_that_do_not_belong_to_the_rows_are_refused():
    for dynamics, labels, message in (
        (gs.Dynamics(5), None, "dynamics has 5 entries"),
        (gs.Dynamics(SIZE), None, "recorded nothing"),
        (np.ones(SIZE), None, "dynamics must be a Dynamics"),
        (trained(TRUTH, 1), RNG.permutation(TRUTH), "must number the rows alike"),
    ):
        with pytest.raises(gs.InputError, match=message):
            gs.select(PIXELS, 0.1, labels=labels, dynamics=dynamics)
