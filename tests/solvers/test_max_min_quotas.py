import itertools

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.distance import cdist

import gist_select as gs
from gist_select._progress import Deadline
from gist_select.solvers.max_min._clique import find_clique


def subsets(labels, quota, without=()):
    rows = {label: np.setdiff1d(np.flatnonzero(labels == label), without) for label in quota}
    for parts in itertools.product(*(itertools.combinations(rows[label], count) for label, count in quota.items())):
        yield list(itertools.chain(*parts))


@pytest.mark.parametrize("seed", range(24))
def test_tabu_and_exact_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    points = rng.integers(0, 5, (16, 3)) if seed % 2 else rng.random((16, 2))  # Ties and copies, or none.
    labels, have, distances = rng.permutation(16) % 4, [3, 7][: seed % 3], cdist(points, points)
    quota = {label: int(rng.integers(label < 2, 3)) for label in range(4)}
    if seed % 4 == 0:  # A class with no row to spare.
        quota[3] = len(np.setdiff1d(np.flatnonzero(labels == 3), have))

    def value(picks):
        pairs = [*itertools.combinations(picks, 2), *itertools.product(picks, have)]
        return min(distances[pair] for pair in pairs)

    best = max(map(value, subsets(labels, quota, have)))
    for algorithm in ("tabu", "exact"):
        result = gs.max_min(
            points, sum(quota.values()), algorithm=algorithm, labels=labels, quota=quota, preselected=have
        )
        assert np.bincount(labels[result.indices], minlength=4).tolist() == list(quota.values())
        assert len({*result.indices, *have}) == len(result) + len(have)
        assert result.objective == approx(value(result.indices)) == approx(best)
        assert result.details.upper_bound >= best - 1e-9
    assert result.details.optimal and result.guarantee == 1


def test_the_clique_search_alone_against_brute_force():
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(150):
        size = rng.choice([12, 70])
        upper = np.triu(rng.random((size, size)) < (0.6 if size == 12 else 0.2), 1)
        adjacent, labels = upper | upper.T, rng.permutation(size) % 3
        caps = rng.integers(1, 3, 3) if size == 12 else rng.permutation([1, 1, 2])
        k = int(caps.sum())
        cliques = [()]
        for label in np.repeat(range(3), caps):
            cliques = [
                (*clique, node)
                for clique in cliques
                for node in np.flatnonzero(adjacent[list(clique)].all(0) & (labels == label))
            ]
        found, final, _ = find_clique(adjacent, k, 10**9, Deadline(), quota=(labels, caps))
        assert final and (found is None if not cliques else set(found) in map(set, cliques))
        outcomes.add(found is None)
    assert outcomes == {True, False}


def test_exact_counts_only_the_subsets_that_meet_the_quota():
    points, labels = np.random.default_rng(0).random((400, 2)), np.arange(400) < 62
    with pytest.raises(gs.BudgetError):
        gs.max_min(points, 60, algorithm="exact")
    assert gs.max_min(points, 60, algorithm="exact", labels=labels, quota={True: 59, False: 1}).details.optimal
