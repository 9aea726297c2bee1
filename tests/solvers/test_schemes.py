import numpy as np
import pytest
import reference as ref
from pytest import approx

import gist_select as gs
from gist_select.solvers.max_sum import _scheme


def with_outliers(seed, n=14):
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((n, 3))
    points[:2] = [[2000, 0, 0], [0, -3000, 0]]
    return points, ref.distances(points)


@pytest.mark.parametrize("seed", range(8))
def test_far_rows_leave_the_subgraph_and_the_ball_is_solved_at_its_own_scale(seed):
    points, matrix = with_outliers(seed)
    splits = _scheme.balls(matrix, 6, 0.2)
    assert any(ball.far == (0, 1) and ball.ring for ball in splits)
    best = ref.optimum(14, [6], lambda picks: ref.sum_distance(matrix, picks))
    proved = gs.max_sum(points, None, 6, algorithm="qptas", eps=0.2)
    assert proved.guarantee == approx(0.8) and proved.objective >= 0.8 * best
    cheap = gs.max_sum(points, None, 6, algorithm="qptas", eps=0.2, parts=2, iterations=200_000)
    assert cheap.guarantee is None and cheap.objective >= 0.8 * best and {0, 1} <= set(cheap.indices)


@pytest.mark.parametrize("seed", range(6))
def test_the_submodular_scheme_in_parts_meets_its_ratio(seed):
    rng = np.random.default_rng(seed)
    points, sets = rng.standard_normal((13, 4)), [set(rng.integers(0, 25, 4).tolist()) for _ in range(13)]
    matrix, covered = ref.distances(points), ref.coverage(sets, np.ones(25))
    best = ref.optimum(13, [6], lambda picks: covered(picks) + 0.3 * ref.sum_distance(matrix, picks))
    result = gs.max_sum(points, gs.Coverage(sets), 6, lam=0.3, algorithm="qptas", parts=2, iterations=100_000)
    assert result.objective >= 0.9 * best


@pytest.mark.parametrize("seed", range(4))
def test_parts_find_a_planted_subgraph_that_enumeration_could_not(seed):
    rng = np.random.default_rng(seed)
    weights, planted = np.triu(rng.random((60, 60)) < 0.15, 1).astype(float), rng.permutation(60)[:12]
    weights[np.ix_(planted, planted)] = 1
    weights = np.maximum(weights, weights.T) * ~np.eye(60, dtype=bool)
    result = gs.densest_subgraph(weights, 12)
    assert result.guarantee is None and set(result.indices) == set(planted)


@pytest.mark.parametrize("seed", range(8))
def test_small_subgraphs_are_exact_with_required_nodes_and_a_utility(seed):
    rng = np.random.default_rng(seed)
    weights, worth = np.triu(rng.random((10, 10)), 1), rng.random(10) / 4 * (seed % 2)
    weights += weights.T
    best = ref.optimum(9, [3], lambda s: min(0.4, worth[[*s, 9]].sum()) + ref.sum_distance(weights, [*s, 9]) / 6)
    result = gs.submodular_densest_subgraph(weights, gs.BudgetAdditive(worth, 0.4), 3, preselected=[9])
    assert (result.objective, result.guarantee, len(result)) == (approx(best), 1, 3)
