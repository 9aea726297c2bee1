import numpy as np
import pytest
import reference as ref
from pytest import approx

import gist_select as gs
from gist_select import _progress
from gist_select.api._methods import METHODS

POINTS, SCORES = ref.clustered(200, 6)
MATRIX, LABELS, COSTS = ref.distances(POINTS), np.arange(200) % 7, 1 + np.arange(200) % 5


def assert_nested(subsets):
    for small, large in zip(subsets, subsets[1:], strict=False):
        assert large.indices[: len(small)].tolist() == small.indices.tolist()
    assert len(set(subsets[-1].indices)) == len(subsets[-1])


@pytest.mark.parametrize("method", METHODS)
def test_each_subset_extends_the_last_and_has_its_own_figures(method):
    options = {"scores": SCORES, "labels": LABELS, "method": method, "preselected": [3]}
    large, small, middle = gs.select_nested(POINTS, [0.3, 10, 0.1], **options)
    assert_nested([small, middle, large])
    assert [len(small), len(middle), len(large)] == [10, 20, 60] and 3 not in large.indices
    assert small == gs.select(POINTS, 10, **options) and large.guarantee is None and large.pool_size == 200
    rows = large.indices.tolist()
    distance = ref.min_distance(MATRIX, rows, [3])
    if method == "max_sum":
        distance = ref.sum_distance(MATRIX, rows, [3]) / len(ref.pairs_of(rows, [3]))
    assert large.diversity == approx(distance)
    assert large.utility == approx(((SCORES - SCORES.min()) / np.ptp(SCORES))[rows].mean())


def test_farthest_first_is_nested_by_itself_and_equal_budgets_give_equal_subsets():
    _, same, large = gs.select_nested(POINTS, np.array([9, 30, 30]), method="max_min")
    assert same == large and large.indices.tolist() == gs.select(POINTS, 30, method="max_min").indices.tolist()


@pytest.mark.parametrize("quota", ["equal", "proportional", {0: 0.5, 1: 0.3, 2: 0.2}])
def test_a_quota_holds_for_each_whole_subset(quota):
    budgets, options = [10, 20, 30, 41], {"labels": LABELS, "quota": quota, "method": "random"}
    for k, subset in zip(budgets, gs.select_nested(POINTS, budgets, **options), strict=True):
        assert sorted(LABELS[subset.indices]) == sorted(LABELS[gs.select(POINTS, k, **options).indices])


def test_nesting_wins_where_a_larger_budget_would_take_a_pick_from_a_class():
    labels, options = np.repeat([0, 1, 2], [60, 60, 20]), {"quota": "proportional", "method": "random"}
    alone = [np.bincount(labels[gs.select(POINTS[:140], k, labels=labels, **options).indices])[2] for k in (10, 11)]
    subsets = gs.select_nested(POINTS[:140], [10, 11], labels=labels, **options)
    assert alone == [2, 1] and len(subsets[1]) == 11
    assert_nested(subsets)


@pytest.mark.parametrize("more", [{}, {"groups": LABELS % 2, "quota": {0: 0.25, 1: 0.75}}, {"target": POINTS[:3]}])
def test_each_total_cost_is_nearly_filled(more):
    subsets = gs.select_nested(POINTS, [40, 40.5, 120], costs=COSTS, **more)
    assert_nested(subsets)
    for total, subset in zip((40, 40.5, 120), subsets, strict=True):
        assert total - 3 < subset.cost == COSTS[subset.indices].sum() <= total
    if "quota" in more:
        assert 27 < (COSTS * (LABELS % 2 == 0))[subsets[-1].indices].sum() <= 30


@pytest.mark.parametrize(
    "more", [{"partition": 3}, {"target": POINTS[:3]}, {"graph": gs.knn_graph(POINTS, 5, backend="torch")}]
)
def test_avoided_rows_stay_out_on_every_route(more):
    subsets = gs.select_nested(POINTS, [10, 50], avoid=POINTS[:60], avoid_within=1e-6, **more)
    assert_nested(subsets)
    assert len(subsets[1]) == 50 and subsets[1].indices.min() >= 60 and len(subsets[1].avoided) == 60


@pytest.mark.parametrize("budgets, message", [([], "empty"), ([5, 201], "200 candidates"), ([5, "a"], "count")])
def test_a_wrong_budget_is_refused_before_any_picks(budgets, message):
    with pytest.raises(gs.InputError, match=message):
        gs.select_nested(POINTS, budgets, method=lambda problem: 1 / 0)


def test_a_checkpoint_resumes_in_a_later_budget(tmp_path, monkeypatch):
    calls = []

    def counted(problem):
        calls.append(problem.k)
        return range(problem.k)

    def save_and_stop(*arguments, save=_progress.save_arrays):
        save(*arguments)
        if len(calls) == 10:
            raise KeyboardInterrupt

    options = {"labels": LABELS, "partition": "labels", "method": counted}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_progress, "save_arrays", save_and_stop)
        gs.select_nested(POINTS, [14, 35], checkpoint=tmp_path / "state.npz", checkpoint_every=0, **options)
    resumed = gs.select_nested(POINTS, [14, 35], checkpoint=tmp_path / "state.npz", **options)
    assert calls == [2] * 7 + [3] * 7 and list(tmp_path.iterdir()) == []
    assert resumed == gs.select_nested(POINTS, [14, 35], **options)
