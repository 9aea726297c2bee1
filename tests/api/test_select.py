import itertools

import numpy as np
import pytest
import reference as ref
import torch
from pytest import approx

import gist_select as gs
from gist_select.api import _plan
from gist_select.api._inputs import Points
from gist_select.api._runtime import Runtime
from gist_select.selectors._typical import typical_rows

POINTS, SCORES = ref.clustered(100, 4)


def spoiled(array, place, value):
    array = np.array(array, float)
    array[place] = value
    return array


@pytest.mark.parametrize(
    "change, message",
    [
        ({"points": spoiled(POINTS, ([7, 9], 2), np.nan)}, "points must be finite, but row 7, column 2 holds nan"),
        ({"points": spoiled(POINTS, (99, 0), -np.inf)}, "points must be finite, but row 99"),
        ({"points": spoiled(POINTS, (0, 0), np.inf), "metric": "cosine"}, "points must be finite, but row 0"),
        ({"points": spoiled(POINTS, 5, 0), "metric": "cosine"}, "points row 5 is a zero vector"),
        ({"points": np.empty((0, 4))}, "points is empty"),
        ({"points": POINTS[:, 0]}, "points must have two dimensions"),
        ({"points": [[1, 2], [3]]}, "points must be a rectangular array"),
        ({"points": POINTS.astype(complex)}, "points must be an array of real numbers"),
        ({"utility": SCORES[:99]}, "utility has 99 entries, but there are 100 rows"),
        ({"utility": spoiled(SCORES, 3, -1)}, "utility must not be negative, but row 3 holds -1"),
        ({"utility": spoiled(SCORES, 4, np.nan)}, "utility must be finite, but row 4"),
        ({"utility": lambda rows: np.nan}, "utility must give finite gains"),
        *(({"k": k}, "^k") for k in (0, -1, 101, 1.5, 0.0, 0.001, True, "3", None, np.nan)),
        *(({"lam": lam}, "^lam") for lam in (-1, np.inf, np.nan, "1")),
        *(({"eps": eps}, "^eps") for eps in (0, 1, -0.1, np.nan, 1e-9, 1e-320)),
        ({"metric": "manhattan"}, "metric must be one of"),
        ({"device": "cuda:99"}, "device='cuda:99'"),
        ({"memory": "1MB"}, "needs 33MB"),
        ({"memory": "lots"}, "^memory"),
        ({"preselected": [1, 1]}, "preselected must not repeat a row, but row 1"),
        ({"preselected": [100]}, "preselected must hold row numbers from 0 to 99"),
        ({"preselected": range(95)}, "only 5 candidates"),
        ({"quota": "equal"}, "needs labels"),
        ({"labels": [0] * 100, "quota": {0: 9}}, "quota adds up to 9, but k is 10"),
        ({"labels": spoiled(SCORES, 8, np.nan), "quota": "equal"}, "row 8"),
        ({"metric": "precomputed"}, "points must be a square matrix"),
        ({"points": spoiled(ref.distances(POINTS), (2, 3), -1), "metric": "precomputed"}, "negative.*row 2, column 3"),
        ({"points": spoiled(ref.distances(POINTS), (2, 3), 5), "metric": "precomputed"}, "asymmetric_max_min"),
        ({"points": 3 - ref.distances(POINTS), "metric": "precomputed"}, "not similarities"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(gs.InputError, match=message):
        gs.gist(**{"points": POINTS, "utility": SCORES, "k": 10, **change})


@pytest.mark.parametrize(
    "k, count", [(0.29, 29), (0.285, 29), (1.0, 100), (1, 1), (np.float32(0.29), 29), (np.int8(3), 3)]
)
def test_k_is_a_count_or_a_share(k, count):
    assert len(gs.select(POINTS, k, method="random")) == count


@pytest.mark.parametrize("method", ["auto", "tilted", "gist", "max_sum", "mmr", "top_k"])
def test_no_diversity_means_the_best_scores(method):
    assert (
        gs.select(POINTS, 9, scores=SCORES, method=method, diversity=0).indices.tolist()
        == np.argsort(-SCORES)[:9].tolist()
    )


@pytest.mark.parametrize("method, diversity", [*itertools.product(["tilted", "gist"], [0, 0.5]), ("auto", 0.8)])
def test_without_scores_the_picks_still_spread(method, diversity):
    assert (
        gs.select(POINTS, 20, method=method, diversity=diversity).diversity
        > 2 * gs.select(POINTS, 20, method="random").diversity
    )


def test_tilted_leans_harder_on_scores_as_the_budget_grows():
    points, scores = ref.clustered(4000, 16, copies=0)
    results = [gs.select(points, share, scores=scores, method="tilted") for share in (0.01, 0.1, 0.5)]
    leads = [(scores[r.indices].mean() - 0.5) / (np.sort(scores)[-len(r) :].mean() - 0.5) for r in results]
    assert leads[0] < 0.25 < leads[1] < 0.8 < leads[2]
    assert "typical row" in results[0].details.rule and "50.0%" in results[2].details.rule


@pytest.mark.parametrize("share", [0.05, 0.1, 0.3])
@pytest.mark.parametrize("metric", ["euclidean", "precomputed"])
def test_tilted_leaves_no_easy_class_without_examples(share, metric):
    rng, labels = np.random.default_rng(0), np.arange(1500) % 10
    points, scores = 5 * np.eye(10)[labels] + rng.standard_normal((1500, 10)), labels + rng.random(1500)
    given = points if metric == "euclidean" else ref.distances(points)
    picks = gs.select(given, share, scores=scores, method="tilted", metric=metric).indices
    assert np.bincount(labels[picks], minlength=10).min() >= len(picks) / 40
    assert share < 0.3 or scores[picks].mean() > scores.mean() + 0.2


def test_the_core_takes_the_middle_of_each_cell_unless_a_score_outweighs_it():
    points = np.array([[-1.0], [0], [1], [99], [100], [101], [199], [200], [201]])
    space, rows = Points(points, "points", "euclidean", Runtime.checked()).space(), np.arange(8)
    seeds, fixed = np.array([0, 5]), np.array([8])
    assert typical_rows(space, seeds, rows, fixed, np.zeros(9)).tolist() == [1, 4]
    assert typical_rows(space, seeds, rows, fixed, np.array([1, 0, 0, 2, 0, 0, 9, 9, 9])).tolist() == [1, 3]


def test_preselected_rows_and_other_parts_stand_in_for_the_core():
    points, scores = ref.clustered(4000, 16, copies=0)
    assert (
        "First came 200 typical"
        in gs.select(points, 900, scores=scores, method="tilted", preselected=range(400)).details.rule
    )
    assert (
        "typical row" not in gs.select(points, 900, scores=scores, method="tilted", preselected=range(600)).details.rule
    )
    whole, parts = (
        gs.select(points, 0.5, scores=scores, method="tilted", partition=count).indices for count in (None, 8)
    )
    assert scores[parts].mean() == approx(scores[whole].mean(), abs=0.02)


def test_tilted_picks_alike_under_cosine_and_on_unit_vectors():
    points, scores = ref.clustered(2000, 16)
    first, second = (
        set(gs.select(points, 0.2, scores=scores, method="tilted", metric=name).indices)
        for name in ("cosine", "euclidean")
    )
    assert len(first & second) >= 395


def test_tilted_takes_one_row_of_each_burst_of_near_copies():
    points, scores = ref.clustered(3000, 16, copies=0)
    points[:1000] = points[np.arange(1000) % 10] + 1e-3 * np.random.default_rng(0).standard_normal((1000, 16))
    scores[:1000] = 2
    assert sorted(
        row % 10 for row in gs.select(points, 0.3, scores=scores, method="tilted").indices if row < 1000
    ) == list(range(10))


@pytest.mark.parametrize("method", ["max_min", "max_sum"])
@pytest.mark.parametrize("partition", ["labels", "clusters", 6])
def test_the_partitioned_route_says_so_and_keeps_the_quota(method, partition):
    points, scores = ref.clustered(900, 16)
    labels = np.arange(900) % 3
    settings = {"scores": scores, "labels": labels, "quota": {0: 50, 1: 30, 2: 10}, "preselected": [0, 1]}
    result = gs.select(points, 90, method=method, partition=partition, **settings)
    assert np.bincount(labels[result.indices]).tolist() == [50, 30, 10] and len(set(result.indices) - {0, 1}) == 90
    assert (result.route, result.guarantee, sum(result.details.budgets)) == ("partitioned", None, 90)
    assert method == "max_sum" or result.diversity == approx(
        ref.min_distance(ref.distances(points), result.indices, [0, 1])
    )


@pytest.mark.parametrize("method", ["random", "max_sum"])
def test_a_diversity_too_costly_to_measure_is_marked_as_inexact(method, monkeypatch):
    points, scores = ref.clustered(2000, 8)
    monkeypatch.setattr(_plan, "MEASURING_WORK", 0)
    quick, full = (gs.select(points, 900, scores=scores, method=method, verify=verify) for verify in (None, True))
    assert (quick.diversity_exact, full.diversity_exact) == (False, True)
    assert (
        quick.diversity >= full.diversity if method == "random" else quick.diversity == approx(full.diversity, rel=0.02)
    )


def test_scores_follow_their_formulas_from_logits_or_probabilities():
    probabilities = np.array([[0.5, 0.3, 0.2], [1, 0, 0], [0.25, 0.5, 0.25]])
    with np.errstate(divide="ignore"):
        logits = np.log(probabilities) + 3
    for outputs in (probabilities, logits):
        assert gs.margin(outputs) == approx([0.8, 0, 0.75])
        assert gs.least_confidence(outputs) == approx([0.5, 0, 0.5])
        assert gs.entropy(outputs) == approx([1.029653, 0, 1.5 * np.log(2)])
    confident = gs.margin(torch.tensor([[20.0, 0], [25, 0]], dtype=torch.float16))
    assert isinstance(confident, torch.Tensor) and confident[0] > confident[1] > 0
    with pytest.raises(ValueError, match="row 1"):
        gs.margin([[0, 1], [np.nan, 0]])
    with pytest.raises(ValueError, match="row 0 is not probabilities"):
        gs.margin(logits, kind="probabilities")
