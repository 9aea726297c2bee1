import numpy as np
import pytest
import reference as ref
from pytest import approx

import gist_select as gs


@pytest.mark.parametrize("seed", range(400))
def test_linear_objective_equals_algorithm_one(seed):
    points, weights, k, lam = ref.instance(seed)
    eps, matrix = (0.05, 0.1, 0.3)[seed % 3], ref.distances(points)
    result = gs.gist(points, weights, k, lam=lam, eps=eps)
    expected = ref.algorithm_one(matrix, ref.linear(weights), k, lam, eps, lambda v, _: weights[v])
    assert result.objective == approx(expected, rel=1e-10)
    assert result.diversity == approx(ref.min_distance(matrix, result.indices), rel=1e-10)
    assert result.utility == approx(weights[result.indices].sum())


@pytest.mark.parametrize("metric", ["cosine", "precomputed"])
@pytest.mark.parametrize("seed", [seed for seed in range(40) if seed % 5 != 1])
def test_other_metrics_equal_algorithm_one(seed, metric):
    points, weights, k, _ = ref.instance(seed)
    points = np.hstack([points, np.full((len(points), 1), np.abs(points).max())])
    matrix = ref.distances(points, "cosine")
    lam = 2 / (matrix.max() or 1)
    result = gs.gist(points if metric == "cosine" else matrix, weights, k, lam=lam, metric=metric)
    assert result.objective == approx(ref.algorithm_one(matrix, ref.linear(weights), k, lam, 0.05), rel=1e-7)


@pytest.mark.parametrize("exact_k", [False, True])
@pytest.mark.parametrize("seed", range(150))
def test_linear_guarantee_holds_against_brute_force(seed, exact_k):
    points, weights, k, lam = ref.instance(seed, largest=9)
    matrix = ref.distances(points)
    sizes = [k] if exact_k else range(1, k + 1)
    best = ref.optimum(len(points), sizes, lambda s: weights[s].sum() + lam * ref.min_distance(matrix, s))
    result = gs.gist(points, weights, k, lam=lam, eps=0.1, exact_k=exact_k)
    assert result.guarantee == approx((1 / 2 if exact_k else 2 / 3) - 0.1)
    assert result.guarantee * best <= result.objective <= best * (1 + 1e-9)
    assert len(result) in sizes


def submodular(seed, points, weights):
    """One of the library's utilities, and the same function written plainly."""
    rng, n = np.random.default_rng(seed), len(points)
    sets = [set(rng.integers(0, 12, rng.integers(0, 5)).tolist()) for _ in range(n)]
    worth, cap = rng.random(12), weights.sum() / 3
    facilities = ref.facility_location(ref.distances(points), weights)
    return [
        (gs.Coverage(sets, worth), ref.coverage(sets, worth)),
        (gs.BudgetAdditive(weights, cap), lambda s: min(cap, ref.linear(weights)(s))),
        (gs.FacilityLocation(weights), facilities),
        (
            gs.Coverage(sets, worth) + 2 * gs.Linear(weights),
            lambda s: ref.coverage(sets, worth)(s) + 2 * ref.linear(weights)(s),
        ),
    ][seed % 4]


@pytest.mark.parametrize("seed", [seed for seed in range(100) if seed % 5 in (0, 3)])
def test_submodular_objective_equals_algorithm_one(seed):
    points, weights, k, lam = ref.instance(seed, largest=25)
    utility, plain = submodular(seed // 5, points, weights)
    result = gs.gist(points, utility, k, lam=lam, eps=0.2)
    assert result.objective == approx(ref.algorithm_one(ref.distances(points), plain, k, lam, 0.2), rel=1e-8)


@pytest.mark.parametrize("exact_k", [False, True])
@pytest.mark.parametrize("seed", range(80))
def test_submodular_guarantee_holds_with_preselected_rows_too(seed, exact_k):
    points, weights, k, lam = ref.instance(seed, largest=8)
    n, matrix = len(points), ref.distances(points)
    fixed = [n - 1] if seed % 3 == 0 and k < n else []
    utility, plain = submodular(seed, points, weights)

    def value(picks):
        return plain([*picks, *fixed]) - plain(fixed) + lam * ref.min_distance(matrix, picks, fixed)

    result = gs.gist(points, utility, k, lam=lam, eps=0.1, exact_k=exact_k, preselected=fixed)
    assert result.guarantee == approx(0.4)
    assert result.objective == approx(value(result.indices.tolist()), abs=1e-9)
    assert result.objective >= 0.4 * ref.optimum(n - len(fixed), [k] if exact_k else range(1, k + 1), value) - 1e-12


def test_the_diameter_pair_wins_when_distance_is_all_that_counts():
    result = gs.gist([[0.0], [4.0], [6.0], [10.0]], [2, 3, 3, 2], 3, lam=100)
    assert result.indices.tolist() == [0, 3]
    assert result.details.threshold is None


def test_exact_k_looks_below_the_lowest_threshold_of_the_paper():
    points = np.append(np.arange(200) * 1e-4, 100.0)[:, None]
    result = gs.gist(points, None, 51, exact_k=True)
    assert result.diversity == approx(4e-4)
    assert result.details.threshold < 0.05 * 100 / 2


def test_the_frontier_lists_every_threshold_and_marks_the_pruned():
    points, weights = ref.clustered(1500, 8)
    matrix = ref.distances(points)
    frontier = gs.gist(points, weights, 100, lam=10, eps=0.2).details.frontier
    assert len(frontier) == 14
    assert any(point.pruned for point in frontier)
    for point in frontier:
        picks = ref.independent_set(matrix, lambda v, _: weights[v], point.threshold, 100)
        assert point.size <= len(picks) if point.pruned else point.size == len(picks)
        assert point.utility == approx(weights[picks[: point.size]].sum())
        assert point.min_distance == approx(ref.min_distance(matrix, picks[: point.size]))


def test_the_guarantee_names_what_the_run_lacks():
    points, weights = ref.clustered(300, 8)
    assert "not a metric" in gs.gist(points, weights, 5, metric="cosine").guarantee_reason
    assert "triangle" in gs.gist(ref.distances(points) ** 2, weights, 5, metric="precomputed").guarantee_reason
    assert gs.gist(points[:20], lambda rows: len(rows) % 3, 3).guarantee is None
    estimated = gs.gist(points, weights, 5, diameter="estimate")
    assert 0.45 <= estimated.guarantee < 2 / 3 - 0.05
    assert not estimated.details.diameter_exact


@pytest.mark.parametrize("seed", range(0, 100, 5))
def test_baselines_follow_their_definitions(seed):
    points, weights, k, lam = ref.instance(seed, largest=20)
    matrix, (utility, plain) = ref.distances(points), submodular(3, points, weights)

    def value(picks):
        return plain(picks) + lam * ref.min_distance(matrix, picks)

    def run(algorithm):
        return gs.gist(points, utility, k, lam=lam, algorithm=algorithm)

    lazy = ref.greedy(len(points), k, ref.gain_of(plain))
    pair = list(divmod(int(matrix.argmax()), len(points)))
    myopic = ref.greedy(len(points), k, lambda v, taken: value([*taken, v]))
    shuffled = np.random.default_rng(0).permutation(len(points)).tolist()
    assert run("lazy_greedy").indices.tolist() == lazy
    assert run("simple").objective == approx(max(value(lazy), value(pair) if k > 1 else 0))
    assert run("greedy").objective == approx(max(value(myopic[:size]) for size in range(1, k + 1)))
    assert run("random").objective == approx(max(value(shuffled[:size]) for size in range(1, k + 1)))
    assert run("stochastic_greedy").utility >= (1 - 1 / np.e - 0.05) * plain(lazy)
