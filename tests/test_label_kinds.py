import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from pytest import approx
from scipy import sparse

import gist_select as gs
from gist_select._labels import labels_as_array, read_labels

TAGS = ["a", "b", "c", "a|b", "b|c", "a|c", "a|b|c"]


@pytest.mark.parametrize(
    "labels, kind",
    [
        (["cat", "dog", None], "classes"),
        (["new york", "york", "los angeles"], "classes"),
        ([1, 2, 3, 4, 5], "classes"),
        ([0.5, 1.5, 0.5], "classes"),
        ([("web", 1), ("web", 2)], "classes"),
        (np.eye(3), "classes"),
        ([[1], [2], [1]], "classes"),
        ([0.1, 0.25, 7, None], "numbers"),
        (["0.1", "2,5", "7", ""], "numbers"),
        (np.arange(50) ** 2, "numbers"),
        (torch.tensor([[0.1], [0.2], [0.4]]), "numbers"),
        ([["a"], ["a", "b"], []], "sets"),
        (TAGS, "sets"),
        ([tag.replace("|", " ") for tag in TAGS], "sets"),
        (["['a']", "['a', 'b']"], "sets"),
        (np.array([[1, 1], [0, 1]]), "sets"),
        (sparse.csr_array([[1, 1], [0, 1]]), "sets"),
        (pd.DataFrame({"a": [1, 0], "b": [1, 1]}), "sets"),
    ],
)
def test_the_kind_is_what_the_labels_evidently_are(labels, kind):
    assert read_labels(labels, None).kind == kind


def test_the_embeddings_tell_class_numbers_from_counts_and_the_run_says_what_it_assumed():
    points, classes, _ = ref.labelled(1500, 60, 8)
    counts = np.argsort(np.argsort(points[:, 0])) // 25
    assert "60 classes; if they are quantities, set label_kind" in gs.select(points, 99, labels=classes).details.rule
    assert "numbers to predict (regression); if" in gs.select(points, 99, labels=counts).details.rule
    assert "are 60 classes" in gs.select(points, 99, labels=counts, label_kind="classes").details.rule


@pytest.mark.parametrize(
    "options, message",
    [
        ({"labels": ["a", "b", "c"], "label_kind": "numbers"}, "row 0 holds 'a'"),
        ({"labels": [[1, 2], [1], []], "label_kind": "classes"}, "several labels a row"),
        ({"labels": [[1, 2], [1], []], "method": "herding"}, "several labels a row"),
        ({"labels": [1, 2, 3], "label_kind": "ranks"}, "label_kind"),
        ({"label_kind": "sets"}, "needs labels"),
        ({"groups": ["a"]}, "groups"),
    ],
)
def test_labels_that_do_not_fit_are_refused(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.select(np.eye(3), 2, **options)


def test_the_labels_of_a_file_keep_their_kind():
    assert labels_as_array(["dog", "cat"], np.array([0, -1, 1]))[0].tolist() == [1, -1, 0]
    numbers, names = labels_as_array(["0.5", "2", "7.25"], np.array([0, 1, 2, -1]))
    assert numbers == approx([0.5, 2, 7.25, np.nan], nan_ok=True) and names is None
    assert labels_as_array(TAGS, np.array([*range(7), -1]))[0].tolist()[-3:] == [("a", "c"), ("a", "b", "c"), None]


@pytest.mark.parametrize("options", [{}, {"partition": 2}])
def test_a_tight_class_keeps_its_share(options):
    points, labels, _ = ref.labelled(3000, 3, 8)
    points[labels == 0] = points[0] + 0.01 * (points[labels == 0] - points[0])
    assert np.bincount(labels[gs.select(points, 300, labels=labels, **options).indices]) == approx([100] * 3, abs=5)


def test_numbers_get_more_picks_where_they_vary_and_typos_get_none():
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (4000, 3))
    values = points[:, 1] + np.where(points[:, 0] > 0, 0.5, 0.05) * rng.standard_normal(4000)
    values[:20] = 1000
    result = gs.select(points, 400, labels=values)
    assert (points[result.indices, 0] > 0).mean() > 0.65 and result.indices.min() >= 20
    assert "numbers vary most" in result.details.rule
    assert "R²" in gs.budget_curve(points[20:], values[20:], budgets=0.1, repeats=1).verdict


def test_a_rare_label_of_a_set_gets_more_than_its_share():
    points = np.random.default_rng(0).standard_normal((3000, 6))
    flags = points[:, :3] > [0, 0, 2]
    result = gs.select(points, 300, labels=flags)
    assert flags[result.indices, 2].mean() > 2 * flags[:, 2].mean() and "Rare labels" in result.details.rule
    assert gs.budget_curve(points, flags, budgets=0.1, repeats=1).score == "mean average precision"


@pytest.mark.parametrize("method", ["auto", "gist", "max_min"])
@pytest.mark.parametrize(
    "quota, shares", [(None, [0.8, 0.2]), ("balanced", [0.5, 0.5]), ({"web": 0.3, "code": 0.7}, [0.3, 0.7])]
)
def test_groups_share_a_count_or_a_cost(method, quota, shares):
    points, labels, _ = ref.labelled(2000, 4, 8)
    is_code, costs = np.arange(2000) % 5 == 0, 1 + np.arange(2000) % 7
    options = {"labels": labels, "groups": np.where(is_code, "code", "web"), "quota": quota, "method": method}
    assert np.bincount(is_code[gs.select(points, 200, **options).indices]) == approx(np.multiply(shares, 200))
    picks = gs.select(points, 1000, costs=costs, **options).indices
    assert np.bincount(is_code[picks], costs[picks]) == approx(np.multiply(shares, 1000), abs=7)
    assert costs[picks].sum() <= 1000
