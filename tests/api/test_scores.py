import tracemalloc

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import special, stats

import gist_select as gs
from gist_select.api._scores import SCORES, bald, predictions
from gist_select.spaces._source import Shards

STACK = np.random.default_rng(0).normal(size=(4, 30, 5)) * 2
SINGLE = [gs.margin, gs.entropy, gs.least_confidence]


def test_independent_labels_are_asked_about_and_scored_label_by_label():
    probabilities = np.array([[0.99, 0.99, 0.01], [0.5, 0.02, 0.02], [0.9, 0.3, 0.01]])
    with pytest.raises(gs.InputError, match="row 0 does not sum to 1.*multilabel_probabilities"):
        gs.margin(probabilities)
    for kind, outputs in (("probabilities", probabilities), ("logits", special.logit(probabilities))):
        kind = f"multilabel_{kind}"
        assert gs.margin(outputs, kind=kind) == approx([0.02, 1, 0.6])
        assert gs.least_confidence(outputs, kind=kind) == approx([0.01, 0.5, 0.3])
        assert gs.entropy(outputs, kind=kind) == approx(stats.bernoulli(probabilities).entropy().sum(1))
        assert predictions(outputs, "logits", kind)[1] is None


@pytest.mark.parametrize("score", SINGLE)
def test_one_column_is_a_binary_classifier(score):
    logits = STACK[0, :, 0]
    expected = score(np.stack([0 * logits, logits], 1))
    for outputs in (logits, logits[:, None], logits.tolist(), special.expit(logits), torch.tensor(logits)):
        assert np.asarray(score(outputs)) == approx(expected)
        assert predictions(outputs, "logits")[1].tolist() == (logits > 0).tolist()


def test_a_stack_is_scored_by_its_mean_probabilities():
    probabilities = special.softmax(STACK, 2)
    mean = probabilities.mean(0)
    disagreement = stats.entropy(mean, axis=1) - stats.entropy(probabilities, axis=2).mean(0)
    forms = [STACK, probabilities, STACK.tolist(), list(torch.tensor(STACK)), Shards([STACK[:1], STACK[1:]])]
    for outputs in forms:
        for score in SINGLE:
            assert np.asarray(score(outputs)) == approx(score(mean))
        assert np.asarray(SCORES["bald"](outputs)) == approx(disagreement)
        margins, classes = predictions(outputs, "logits")
        assert margins == approx(gs.margin(mean)) and classes.tolist() == mean.argmax(1).tolist()
    assert bald([[[1], [0.5]], [[0], [0.5]]]) == approx([np.log(2), 0])
    assert bald(torch.tensor(STACK).half()).dtype == torch.float32


def test_rounding_does_not_turn_probabilities_into_logits():
    assert gs.margin([[0.7, 0.3, -1e-9], [0.33, 0.33, 0.33]]) == approx([0.6, 1])


@pytest.mark.parametrize(
    ("outputs", "kind", "message"),
    [
        ([0, 2, 1], "auto", "logits holds one whole number a row"),
        ([[70, 30], [1, 99]], "auto", "logits has rows that sum to 100"),
        ([[0.5, 0.5], [0, 0]], "auto", "row 1 does not sum to 1"),
        ([[0.5, 0.5], [0, 3]], "multilabel_probabilities", "logits row 1 is not probabilities"),
        ([[[0, 3], [0, 3]], [[0, 3], [np.nan, 0]]], "auto", r"logits\[1\] must be finite, but row 1"),
        ([STACK[0], STACK[1, :7]], "auto", "Batches must be concatenated"),
        (STACK[None], "auto", r"logits must have shape .* not \(1, 4, 30, 5\)"),
        ([], "auto", "logits is empty"),
        (STACK, "sigmoid", "kind must be one of"),
    ],
)
def test_doubtful_outputs_are_refused_by_name(outputs, kind, message):
    with pytest.raises(gs.InputError, match=message):
        predictions(outputs, "logits", kind)


def test_bald_needs_passes():
    with pytest.raises(gs.InputError, match="at least two passes"):
        bald(STACK[0])


def test_a_stack_on_disk_is_read_in_pieces(tmp_path):
    # Big-endian, so that every read is a NumPy copy, which tracemalloc sees.
    stack = np.lib.format.open_memmap(tmp_path / "stack.npy", "w+", ">f4", (2, 8000, 500))
    stack[:, np.arange(8000), np.arange(8000) % 500] = 9
    tracemalloc.start()
    classes = predictions(stack, "logits")[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert classes.tolist() == (np.arange(8000) % 500).tolist() and peak < stack[0].nbytes / 2


@pytest.mark.parametrize("classes", [10, 100])
def test_probabilities_printed_with_two_decimals_are_probabilities(classes):
    exact = np.random.default_rng(0).dirichlet(np.full(classes, 10 / classes), 500)
    printed = exact.round(2).astype(np.float32)
    assert np.abs(printed.sum(1) - 1).max() > 0.021
    assert np.abs(gs.margin(printed) - gs.margin(exact)).max() < 0.0101
    with pytest.raises(gs.InputError, match="does not sum to 1"):
        gs.margin((0.8 * exact).round(2))
