import numpy as np
import pytest
import reference as ref
from pytest import approx

import gist_select as gs
from gist_select.solvers.max_sum._tabu import _best_swap


def problem(seed, largest=9):
    points, weights, k, lam = ref.instance(seed, largest)
    rng = np.random.default_rng(seed)
    sets, worth = [set(rng.integers(0, 8, 3).tolist()) for _ in points], rng.random(8)
    utility, plain = (
        (gs.Coverage(sets, worth), ref.coverage(sets, worth)) if seed % 3 == 0 else (weights, ref.linear(weights))
    )
    matrix, lam = ref.distances(points), lam / 10
    return (
        points,
        utility,
        k,
        lam,
        lambda picks, fixed=(): plain([*picks, *fixed]) - plain(fixed) + lam * ref.sum_distance(matrix, picks, fixed),
    )


@pytest.mark.parametrize("seed", range(90))
def test_each_algorithm_meets_its_ratio(seed):
    points, utility, k, lam, value = problem(seed)
    best = ref.optimum(len(points), [k], value)
    for algorithm in ["greedy", "greedy_pair", "local_search", "exact", "qptas"] + ["edge_greedy", "tabu"] * bool(
        seed % 3
    ):
        result = gs.max_sum(points, utility, k, lam=lam, algorithm=algorithm, eps=0.1)
        assert len(set(result.indices)) == k and result.objective == approx(value(result.indices.tolist()))
        assert result.guarantee >= (1 if algorithm == "exact" else 0.5), algorithm
        assert result.objective >= (1 if algorithm == "tabu" else result.guarantee) * best * (1 - 1e-9), algorithm


@pytest.mark.parametrize("seed", range(0, 150, 15))
def test_submodular_greedy_counts_half_the_gain(seed):
    points, weights, _, _ = ref.instance(seed, 60)
    matrix, k = ref.distances(points), len(points) // 2 + 1
    plain, lam = ref.facility_location(matrix, weights), 0.02 / (matrix.max() or 1)
    expected = ref.greedy(
        len(points), k, lambda v, taken: ref.gain_of(plain)(v, taken) / 2 + lam * matrix[v, taken].sum()
    )
    assert gs.max_sum(points, gs.FacilityLocation(weights), k, lam=lam).indices.tolist() == expected


@pytest.mark.parametrize("seed", range(80))
def test_local_search_and_exact_under_matroids(seed):
    points, utility, k, lam, value = problem(seed)
    n, rng = len(points), np.random.default_rng(seed)
    vectors, groups = (rng.integers(0, 2, (n, 4)) + np.eye(n, 4), [[0], *(rng.permutation(n)[:3] for _ in range(3))])
    matroid = [
        gs.UniformMatroid(n, 3),
        gs.PartitionMatroid(rng.integers(0, 3, n), 1),
        gs.TransversalMatroid(n, groups),
        gs.Matroid(n, lambda rows: not rows or np.linalg.matrix_rank(vectors[rows]) == len(rows)),
    ][seed % 4]
    k = min(k, ref.optimum(n, range(n + 1), len, matroid.independent))
    best = ref.optimum(n, [k], value, matroid.independent)
    for algorithm, ratio in (("local_search", 0.5), ("exact", 1)):
        result = gs.max_sum(points, utility, k, lam=lam, algorithm=algorithm, constraint=matroid)
        assert matroid.independent(result.indices) and result.guarantee == ratio
        assert ratio * best * (1 - 1e-9) <= result.objective <= best * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(10, 400, 20))
def test_exact_with_a_quota_and_preselected_rows(seed):
    points, utility, _, lam, value = problem(seed, 10)
    n, labels = len(points), np.arange(len(points)) % 2
    if n >= 6:
        best = ref.optimum(n - 1, [3], lambda s: value(s, [n - 1]), lambda s: labels[s].sum() == 1)
        settings = {"labels": labels, "quota": {0: 2, 1: 1}, "preselected": [n - 1]}
        assert gs.max_sum(points, utility, 3, lam=lam, algorithm="exact", **settings).objective == approx(best)


def test_greedy_fails_on_the_appendix_instance_and_local_search_does_not():
    others, long = 30, 1.0
    short, matrix = 1 / (others * (others - 1) / 2), np.zeros((others + 2, others + 2))
    matrix[:] = short
    matrix[1, :] = matrix[:, 1] = long
    np.fill_diagonal(matrix, 0)
    weights, matroid = (
        np.eye(others + 2)[0] * (long + short),
        gs.PartitionMatroid(["A", "A"] + ["C"] * others, {"A": 1}),
    )
    greedy, local = (
        gs.max_sum(matrix, weights, others + 1, metric="precomputed", constraint=matroid, algorithm=name)
        for name in ("greedy", "local_search")
    )
    assert greedy.guarantee is None and greedy.objective == approx(long + short + 1 + others * short)
    assert local.objective == approx(others * long + 1)


def test_transversal_independence_needs_distinct_groups():
    matroid = gs.TransversalMatroid(4, [[0, 1], [1, 2]])
    assert [matroid.independent(rows) for rows in ([0, 1], [0, 2], [0, 1, 2], [3])] == [True, True, False, False]
    with pytest.raises(ValueError, match="k=3, but the constraint allows at most 2"):
        gs.max_sum(np.eye(4), None, 3, constraint=matroid)


@pytest.mark.parametrize("seed", range(12))
def test_dynamic_updates_of_all_four_kinds_keep_a_third(seed):
    rng = np.random.default_rng(seed)
    matrix, weights, k = np.triu(rng.uniform(1, 2, (9, 9)), 1), rng.random(9), 2 + seed % 4
    matrix += matrix.T
    kept = gs.DynamicMaxSum(matrix, weights, k, lam=0.05, metric="precomputed")
    for step in range(24):
        u, v = (int(row) for row in rng.permutation(9)[:2])
        if step % 2:
            matrix[u, v] = matrix[v, u] = rng.uniform(1, 2)
            result = kept.set_distance(u, v, matrix[u, v])
        else:
            u = int(weights.argmax()) if step % 4 else u
            weights[u] = 0 if step % 4 else 10 ** rng.uniform(0, 3)
            result = kept.set_weight(u, weights[u])

        def value(picks):
            return weights[picks].sum() + 0.05 * ref.sum_distance(matrix, picks)

        assert result.objective == approx(value(result.indices)) and result.guarantee == approx(1 / 3)
        assert result.objective >= ref.optimum(9, [k], value) / 3
    assert kept.set_distance(0, 1, 50).guarantee is None


def test_searches_respect_their_budget_and_reach():
    points, weights = ref.clustered(45, 20)
    cut = gs.max_sum(points, weights, 9, algorithm="exact", iterations=3)
    assert not cut.details.optimal and cut.details.upper_bound > cut.objective and cut.guarantee == 0.5
    assert gs.max_sum(points, weights, 9, algorithm="tabu", time_limit=1e-9).details.iterations == 0
    for search in (
        lambda x: gs.max_sum(x, None, 100, algorithm="exact"),
        lambda x: gs.max_min(x, 100, algorithm="exact"),
    ):
        with pytest.raises(gs.BudgetError, match="use 'tabu'"):
            search(np.zeros((1000, 2)))


@pytest.mark.parametrize("name, best", [("SOM-b_1_n100_m10.txt", 333), ("MDG-a_1_n500_m50.txt.gz", 7833.83252)])
def test_tabu_reaches_the_best_known_value(public_data, name, best):
    matrix, k = gs.read_mdplib(public_data / "mdplib" / name)
    assert gs.max_sum(matrix, None, k, metric="precomputed", algorithm="tabu").objective == approx(best, rel=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_tabu_makes_the_best_swap_that_is_allowed(seed):
    rng = np.random.default_rng(seed)
    matrix, picks = ref.distances(rng.random((40, 10))), rng.permutation(40)[:8]
    gains, free_at = matrix[picks].sum(0) * rng.random() + rng.random(40), rng.integers(0, 2, 8) * (np.arange(8) > 0)
    hidden = np.where(np.isin(np.arange(40), picks) | (rng.random(40) < 0.2), -np.inf, 0)
    changes = gains + hidden - gains[picks, None] - matrix[picks] - np.where(free_at, np.inf, 0)[:, None]
    nearest = np.sort(matrix)[:, 1]
    swap = _best_swap(matrix, nearest, matrix.max() - nearest.min(), gains, hidden, picks, free_at, 0, np.arange(40))
    assert swap == approx((changes.max(), *np.unravel_index(changes.argmax(), changes.shape)))


@pytest.mark.parametrize("seed", range(80))
def test_max_min_against_brute_force(seed):
    points, _, k, _ = ref.instance(seed, 11)
    n, matrix = len(points), ref.distances(points)
    fixed = [n - 1] if seed % 3 == 0 and k < n else []
    best = ref.optimum(n - len(fixed), [k], lambda picks: ref.min_distance(matrix, picks, fixed))
    greedy, tabu, exact = (
        gs.max_min(points, k, algorithm=name, preselected=fixed) for name in ("greedy", "tabu", "exact")
    )
    assert greedy.guarantee == 0.5 and greedy.objective >= best / 2 * (1 - 1e-9)
    assert tabu.objective == approx(best) and exact.objective == approx(best)
    assert exact.objective == approx(ref.min_distance(matrix, exact.indices, fixed))


def test_farthest_first_on_a_line():
    assert gs.max_min([[0], [1], [4], [9], [10]], 3, start=2).indices.tolist() == [2, 4, 0]
