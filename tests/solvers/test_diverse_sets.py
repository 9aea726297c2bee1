import itertools

import networkx
import numpy as np
import pytest
import reference as ref
from pytest import approx

import gist_select as gs


def subsets(elements):
    return [frozenset(some) for size in range(len(elements) + 1) for some in itertools.combinations(elements, size)]


def matchings(edges, most):
    return [
        some
        for some in subsets(edges)
        if len(some) <= most and len({node for edge in some for node in edge}) == 2 * len(some)
    ]


def family_of(seed):
    """A family as the library takes it, all its sets, and weights."""
    rng = np.random.default_rng(seed)
    edges = sorted({*networkx.cycle_graph(5).edges, *networkx.gnm_random_graph(6, 3, seed).edges, (0, 5)})
    if seed % 4 == 0:
        family, members = gs.Matchings(edges, 2), matchings(edges, 2)
    elif seed % 4 == 1:
        trees = (some for some in subsets(edges) if len(some) == 5 and networkx.is_forest(networkx.Graph(list(some))))
        family, members = gs.SpanningTrees(edges), list(trees)
    elif seed % 4 == 2:
        family = gs.PartitionMatroid([0, 0, 1, 1, 1, 2], 1)
        members = [some for some in subsets(range(6)) if family.independent(some)]
    else:
        family = members = list({frozenset(np.flatnonzero(rng.random(9) < 0.4).tolist()) for _ in range(25)})
    return family, members, {element: rng.uniform(0.2, 2) for element in sorted(set().union(*members))}


def hamming(sets, weights):
    return np.array([[sum(weights[element] for element in a ^ b) for b in sets] for a in sets])


def best_minimum(members, weights, k):
    matrix = hamming(members, weights)
    return ref.optimum(len(members), [k], lambda picks: ref.min_distance(matrix, picks))


def test_the_default_is_feasible_distinct_and_near_the_optimum():
    ratios = []
    for seed in range(24):
        (family, members, weights), k = family_of(seed), 3 if seed % 4 == 1 else 3 + seed // 4 % 2
        result, best = gs.diverse_sets(family, k, weights=weights), best_minimum(members, weights, k)
        assert len(set(result.sets)) == k and set(result.sets) <= set(members)
        assert result.diversity == approx(ref.min_distance(hamming(result.sets, weights), range(k)))
        assert result.upper_bound >= best - 1e-9
        ratios.append(result.diversity / best)
    assert np.mean(ratios) >= 0.95 and min(ratios) >= 0.8


class Halfhearted:
    """An oracle that returns the worst set that is still worth half the best."""

    ratio = 0.5

    def __init__(self, members):
        self.members, self.elements = members, sorted(set().union(*members))

    def max_weight(self, weights):
        worth = [sum(weights[self.elements.index(element)] for element in some) for some in self.members]
        chosen = min((value, place) for place, value in enumerate(worth) if value >= max(worth) / 2)[1]
        return [self.elements.index(element) for element in self.members[chosen]]


@pytest.mark.parametrize("seed, approximate", [(1, False), (2, False), (3, False), (0, True), (2, True)])
def test_the_papers_draw_meets_its_bound_in_expectation(seed, approximate):
    family, members, weights = family_of(seed)
    family = Halfhearted(members) if approximate else family
    draws = [gs.diverse_sets(family, 3, weights=weights, algorithm="draw", seed=draw, delta=0.2) for draw in range(60)]
    expected = np.mean([hamming(draw.sets, weights) for draw in draws], axis=0)
    assert draws[0].guarantee == (0.25 if approximate else 0.5) and max(draw.delta for draw in draws) < 0.5
    assert ref.min_distance(expected, range(3)) >= draws[0].guarantee * best_minimum(members, weights, 3) - 0.2


@pytest.mark.parametrize("seed", range(60))
def test_the_matching_oracle_respects_its_size_limit(seed):
    rng = np.random.default_rng(seed)
    edges, most = list(networkx.gnm_random_graph(9, 10, seed).edges), 1 + seed % 3
    weights = rng.integers(1, 3, 10) * 1.0 if seed % 2 else rng.normal(1, 1, 10)
    found, members = gs.Matchings(edges, most).max_weight(weights), matchings(edges, most)
    assert frozenset(edges[edge] for edge in found) in members
    assert weights[found].sum() == approx(max(sum(weights[edges.index(edge)] for edge in some) for some in members))


def test_every_set_of_a_small_family_is_found_before_one_repeats():
    family = gs.Bases(gs.UniformMatroid(5, 2))
    assert len(set(gs.diverse_sets(family, 10, weights=[1, 1, 0, 0, 0], iterations=1).sets)) == 10
    assert gs.diverse_sets(family, 11).diversity == 0


@pytest.mark.parametrize(
    "family, weights, message",
    [
        ([], None, "family is empty"),
        ([{0}, {1}], [1, -1], "weights must not be negative"),
        ([{"a"}], {}, "no entry for 'a'"),
    ],
)
def test_bad_families_are_refused(family, weights, message):
    with pytest.raises(ValueError, match=message):
        gs.diverse_sets(family, 2, weights=weights)
