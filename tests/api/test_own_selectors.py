"""A selector of the caller's own: what it sees, and what is done with its picks."""

from functools import partial

import numpy as np
import pytest
import reference as ref
import torch
from pytest import approx

import gist_select as gs

POINTS, SCORES = ref.clustered(600, 24)
LABELS = np.array([7, 3, 5])[np.arange(600) % 3]


def best(problem):
    return np.argsort(-problem.scores, kind="stable")[: problem.k]


def problems_of(call, *arguments, **options):
    seen = []

    def watching(problem):
        seen.append(problem)
        return range(problem.k)

    call(*arguments, **({"method": watching} if call is gs.select else {"methods": [watching]}), **options)
    return seen


@pytest.mark.parametrize(
    "options",
    [
        {"labels": LABELS, "quota": {7: 20, 3: 10}, "preselected": range(50)},
        {"avoid": POINTS[np.argsort(-SCORES)[:9]], "avoid_within": 1e-3},
        {"target": POINTS[:4]},
        {"costs": 1 + np.arange(600) % 4},
        {"partition": "labels", "labels": LABELS},
        {"graph": gs.knn_graph(POINTS, 5, backend="torch")},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_gets_every_constraint_as_the_built_in_method_of_the_same_rule_does(options):
    own, ours = (gs.select(POINTS, 30, scores=SCORES, method=method, **options) for method in (best, "top_k"))
    assert sorted(own.indices) == sorted(ours.indices) and own.objective == approx(ours.objective)
    assert (own.method, own.guarantee) == ("best", None)


@pytest.mark.parametrize(
    "call, arguments, options",
    [
        (gs.select, (POINTS, 30), {"labels": LABELS, "quota": "equal", "avoid": POINTS[:9], "avoid_within": 1e-3}),
        (gs.select, (POINTS, 30), {"labels": LABELS, "partition": "random", "preselected": [4]}),
        (gs.budget_curve, (POINTS, LABELS), {"budgets": 0.1, "repeats": 1, "max_rows": 300}),
    ],
)
def test_the_rows_of_a_problem_name_those_of_the_callers_pool(call, arguments, options):
    problems = problems_of(call, *arguments, scores=np.arange(600), **options)
    assert problems
    for problem in problems:
        assert problem.size == len(problem.rows) < 600 and np.array_equal(problem.embeddings, POINTS[problem.rows])
        assert np.array_equal(problem.labels, LABELS[problem.rows])
        assert np.corrcoef(problem.scores, problem.rows)[0, 1] == approx(1)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "precomputed"])
def test_distances_and_close_pairs_are_those_of_a_plain_loop(metric):
    whole = ref.distances(POINTS, "cosine" if metric == "cosine" else "euclidean")
    pool = whole if metric == "precomputed" else POINTS
    [problem] = problems_of(gs.select, pool, 5, metric=metric, preselected=[0, 9])
    matrix, some = whole[np.ix_(problem.rows, problem.rows)], [400, 3, 3, 77]
    assert problem.distances(some, [5, 1]) == approx(matrix[some][:, [5, 1]])
    assert problem.distances(7) == approx(matrix[7], abs=1e-9)
    for picks in ([], some, list(range(597, 0, -2))):
        expected = whole[np.ix_(problem.rows, [0, 9, *problem.rows[picks]])].min(1)
        assert problem.nearest(picks) == approx(expected, abs=1e-9)
    within = 1.000001 * np.quantile(matrix, 0.05)
    assert np.array_equal(problem.close_pairs(within), np.nonzero(np.triu(matrix < within, 1)))
    expected = [
        (row, other) for row in (3, 77, 400) for other in range(200) if matrix[row, other] < within and row != other
    ]
    assert list(zip(*problem.close_pairs(within, some, range(200)), strict=True)) == expected != []
    with pytest.raises(gs.InputError, match=r"rows must lie in \[0, 597\]"):
        problem.distances([-1])


def test_too_many_close_pairs_are_refused():
    [problem] = problems_of(gs.select, np.random.default_rng(0).random((1500, 2)), 5, memory="50MB")
    with pytest.raises(gs.BudgetError, match="pairs within 9"):
        problem.close_pairs(9)


@pytest.mark.parametrize(
    "returned, message",
    [
        ([1, 1, 2], "not repeat a row"),
        ([1, 2, 3, 4], "returned 4 rows, but problem.k is 3"),
        ([1], "returned 1 rows"),
        ([1, 2, 600], "from 0 to 599"),
        ([1, 2, -1], "from 0 to 599"),
        ([0.5, 1, 2], "integer row numbers"),
        ("abc", "its picks"),
        (None, "returned None"),
    ],
)
def test_wrong_picks_get_an_error_that_names_the_selector(returned, message):
    def careless(problem):
        return returned

    with pytest.raises(gs.InputError, match=f"selector careless .*{message}"):
        gs.select(POINTS, 3, method=careless)


def test_a_selector_may_train_with_autograd_and_write_to_what_it_is_given():
    def trained(problem):
        problem.embeddings[:], problem.scores[:] = 0, 0
        weights = torch.arange(float(problem.size), requires_grad=True)
        weights.square().sum().backward()
        return weights.grad.topk(problem.k).indices

    points = POINTS.copy()
    result = gs.select(points, 2, scores=SCORES, method=trained)
    assert result.indices.tolist() == [599, 598] and result.utility > 0 and np.array_equal(points, POINTS)


def test_selectors_keep_names_of_their_own_in_a_budget_curve():
    def random(problem, start=0):
        return range(start, start + problem.k)

    curve = gs.budget_curve(POINTS, LABELS, budgets=9, methods=[random, partial(random, start=1)], repeats=1)
    names = [point.method.removeprefix(__name__) for point in curve.points]
    assert names == [".random", ".random(start=1)", "random", "all"]
    with pytest.raises(gs.InputError, match="both named <lambda>"):
        gs.budget_curve(POINTS, LABELS, methods=[lambda problem: [0], lambda problem: [1]])
