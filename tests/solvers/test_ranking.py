import itertools

import numpy as np
import pytest
import reference as ref
from pytest import approx
from scipy.optimize import linprog

import gist_select as gs
from gist_select._progress import Deadline
from gist_select.api._ranking import _instance
from gist_select.solvers.ranking import _dcg, _ptas


def random_sets(seed, n, count):
    rng = np.random.default_rng(seed)
    sets = [rng.permutation(n)[: rng.integers(1, 5)].tolist() for _ in range(count)]
    return sets, [int(rng.integers(1, len(members) + 1)) for members in sets]


@pytest.mark.parametrize("seed", range(60))
def test_against_all_orders(seed):
    n = 4 + seed % 4
    sets, needs = random_sets(seed, n, 2 + seed % 7)
    best = max(ref.dcg(order, sets, needs) for order in itertools.permutations(range(n)))
    for algorithm in ("auto", "exact", "greedy", "ptas"):
        result = gs.dcg_rank(sets, needs, n=n, algorithm=algorithm)
        assert sorted(result.indices) == list(range(n)) and result.objective == approx(
            ref.dcg(result.indices, sets, needs)
        )
        assert result.guarantee * best - 1e-6 <= result.objective and best <= result.upper_bound + 1e-6
        assert algorithm in ("greedy", "ptas") or (result.objective == approx(best) and result.optimal)
        assert algorithm in ("greedy", "exact") or result.lp_bound >= best - 1e-6


def the_papers_lp(sets, needs, n):
    """Every knapsack-cover constraint written out, in the paper's own variables."""
    x, y = np.arange(n * n).reshape(n, n), n * n + np.arange(len(sets) * n).reshape(-1, n)
    unit, worth = np.eye(y.max() + 1), 1 / np.log2(np.arange(2, n + 2))
    rows = [unit[y[s, t - 1]] - unit[y[s, t]] for s in range(len(sets)) for t in range(1, n)]
    for s, (members, need) in enumerate(zip(sets, needs, strict=True)):
        for size, t in itertools.product(range(need), range(n)):
            for taken in itertools.combinations(members, size):
                rest = sorted(set(members) - set(taken))
                rows.append((need - size) * unit[y[s, t]] - unit[x[rest, : t + 1].ravel()].sum(0))
    once = [unit[line].sum(0) for line in (*x, *x.T)]
    costs = np.concatenate([np.zeros(n * n), np.tile(np.diff(worth, append=0), len(sets))])
    return -linprog(costs, rows, np.zeros(len(rows)), once, np.ones(2 * n), (0, 1)).fun


def test_lazy_cuts_reach_the_value_of_the_full_lp():
    cuts = 0
    for seed in range(15):
        sets, needs = random_sets(seed, 7, 6)
        relaxation = _ptas.relax(_instance(sets, needs, 7).reduced(), 0, Deadline())
        assert relaxation.bound == approx(the_papers_lp(sets, needs, 7), abs=1e-5)
        cuts += relaxation.cuts
    assert cuts > 0


def test_rounding_draws_with_the_papers_probabilities():
    ranked, rng = np.array([[1, 1], [0.02, 0.1], [0, 0]]), np.random.default_rng(0)
    draws = np.concatenate([_ptas.rounded(ranked, 0, 0.5, rng) for _ in range(4000)])
    assert np.bincount(draws, minlength=3) / 4000 == approx([1, 0.1 * np.log2(3) / 0.5, 0], abs=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_the_lp_and_its_rounding_rank_well_without_any_enumeration(seed):
    sets, needs = random_sets(seed, 25, 18)
    rounded, best = gs.dcg_rank(sets, needs, algorithm="ptas", prefix=0), gs.dcg_rank(sets, needs)
    assert rounded.objective >= 0.9 * best.objective > ref.dcg(range(25), sets, needs)
    assert rounded.lp_bound >= best.objective - 1e-6


def test_local_search_alone_improves_on_greedy():
    gains = []
    for seed in range(5):
        instance = _instance(*random_sets(seed, 40, 30), 40).reduced()
        start = _dcg.greedy(instance, np.empty(0, int))
        gains.append(
            instance.value(_dcg.polished(instance, start, None, Deadline(), np.random.default_rng(0)))
            - instance.value(start)
        )
    assert min(gains) >= 0 and max(gains) > 0.01


@pytest.mark.parametrize(
    "sets, needs, message",
    [
        ([[0, 1], [2]], [1, 2], r"requirements\[1\] is 2, larger than sets\[1\]"),
        ([], None, "sets is empty"),
        ([[0, -1]], 1, r"sets\[0\]"),
        ([[0]], 0, "requirements"),
    ],
)
def test_bad_instances_are_refused(sets, needs, message):
    with pytest.raises(ValueError, match=message):
        gs.dcg_rank(sets, needs)


def test_exact_refuses_what_is_beyond_it():
    with pytest.raises(gs.BudgetError, match="use 'auto'"):
        gs.dcg_rank(*random_sets(0, 400, 300), algorithm="exact")


def test_auto_is_never_below_greedy_on_trec(public_data):
    topics = gs.read_trec_judgments(public_data / "trec" / "2009.qrels.diversity.gz")
    assert len(topics) == 50
    for topic in topics.values():
        assert gs.dcg_rank(topic.sets).objective >= gs.dcg_rank(topic.sets, algorithm="greedy").objective
