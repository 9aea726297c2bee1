import itertools

import networkx
import numpy as np
import pytest
import reference as ref
from pytest import approx
from scipy import sparse
from scipy.sparse import csgraph

import gist_select as gs
from gist_select._progress import Deadline
from gist_select.solvers.asymmetric import _antichain
from gist_select.solvers.max_min import _clique


def metric(seed, largest=11):
    """Shortest paths of a one-way ring with some chords, so that the two directions differ a lot."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, largest + 1))
    arcs = np.where(rng.random((n, n)) < 0.25, rng.integers(1, 60, (n, n)), 0)
    arcs[np.arange(n), np.roll(np.arange(n), 1)] = rng.integers(1, 4, n) ** rng.integers(1, 4, n)
    return csgraph.shortest_path(arcs), int(rng.integers(2, min(n, 5) + 1))


@pytest.mark.parametrize("seed", range(60))
def test_each_algorithm_meets_its_ratio(seed):
    matrix, k = metric(seed)
    shorter = np.minimum(matrix, matrix.T)
    best = ref.optimum(len(matrix), [k], lambda picks: ref.min_distance(shorter, picks))
    promised = {"auto": 1, "exact": 1, "antichain": 1 / (len(matrix) - k + 1), "greedy": 0, "random": 0}
    values = {}
    for algorithm, ratio in (promised | dict.fromkeys(["bac", "bcr", "bcf"], 1 / (6 * k))).items():
        result = gs.asymmetric_max_min(matrix, k, algorithm=algorithm)
        assert len(set(result.indices)) == k and result.objective == ref.min_distance(shorter, result.indices)
        assert (result.guarantee or 0) >= ratio and (result.guarantee or 0) * best <= result.objective <= best
        assert best <= result.details.upper_bound
        values[algorithm] = result.objective
    assert values["bcr"] >= max(values["bac"], values["bcf"])


@pytest.mark.parametrize("seed", range(40))
def test_antichains_cycles_and_cliques_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    adjacent = (rng.random((9, 9)) < 0.2) & ~np.eye(9, dtype=bool)
    dag = _antichain.condensation(sparse.csr_array(adjacent))[0]
    apart = np.isinf(csgraph.shortest_path(dag))
    antichain = _antichain.maximum_antichain(dag)
    unrelated = lambda nodes: all(apart[u, v] for u, v in itertools.permutations(nodes, 2))  # noqa: E731
    assert unrelated(antichain) and len(antichain) == ref.optimum(len(apart), range(10), len, unrelated)
    nodes = _antichain.independent_nodes(adjacent, 9)
    assert not adjacent[np.ix_(nodes, nodes)].any() and len(nodes) >= len(antichain)
    graph = networkx.gnp_random_graph(90, 0.4, seed)
    largest, edges = max(map(len, networkx.find_cliques(graph))), networkx.to_numpy_array(graph) > 0
    clique = _clique.find_clique(edges, largest, 10**9, Deadline())[0]
    assert edges[np.ix_(clique, clique)].sum() == largest * (largest - 1)
    assert _clique.find_clique(edges, largest + 1, 10**9, Deadline())[:2] == (None, True)


def test_an_odd_cycle_and_a_path_give_every_second_node():
    ring = np.roll(np.eye(7, dtype=bool), 1, axis=1)
    assert len(_antichain.independent_nodes(ring, 9)) == 3
    assert _antichain.independent_nodes(np.triu(ring), 9).tolist() == [0, 2, 4, 6]


def test_auto_falls_back_when_the_search_runs_out_of_budget():
    matrix = csgraph.shortest_path(np.random.default_rng(0).uniform(1, 2, (150, 150)))
    result = gs.asymmetric_max_min(matrix, 12, iterations=1)
    assert not result.details.optimal and result.guarantee == approx(1 / 72)
    assert result.objective >= gs.asymmetric_max_min(matrix, 12, algorithm="bcf").objective


def test_digraphs_keep_their_ids_and_their_arcs_of_weight_zero():
    edges = [(70, 80, 0), (80, 90, 5), (80, 90, 9), (90, 70, 4), (90, 5, 1)]
    result = gs.asymmetric_max_min(gs.Digraph.from_edges(edges), 2)
    assert (90 in result.indices, result.objective, result.details.size) == (True, 4, 3)
    named = gs.asymmetric_max_min(networkx.cycle_graph("abcd", networkx.DiGraph), 2)
    assert named.details.nodes == ("a", "c")
    with pytest.raises(ValueError, match="unreachable"):
        gs.asymmetric_max_min(gs.Digraph.from_edges(edges), 4)


def test_a_matrix_is_solved_as_given_unless_closure_is_asked_for():
    matrix = np.random.default_rng(3).uniform(0, 1, (30, 30)) ** 3
    assert "triangle" in gs.asymmetric_max_min(matrix, 6, algorithm="bcf").guarantee_reason
    assert gs.asymmetric_max_min(matrix, 6, algorithm="bcf", closure=True).guarantee >= 1 / 36
    matrix[2, 4] = np.inf
    with pytest.raises(ValueError, match="unreachable pair.*row 2, column 4"):
        gs.asymmetric_max_min(matrix, 6)


@pytest.mark.parametrize(
    "name, nodes, optimum",
    [
        ("tsplib/ft70.atsp", 70, 786),
        ("tsplib/rbg323.atsp.gz", 323, 15),
        ("digraphs/Wiki-Vote.txt.gz", 1300, 5),
        ("digraphs/out.opsahl-usairport.gz", 1402, 64036),
    ],
)
def test_published_optima_are_proved(public_data, name, nodes, optimum):
    read = gs.read_tsplib if "tsplib" in name else gs.read_edge_list
    result = gs.asymmetric_max_min(read(public_data / name), 10, closure=True)
    assert (result.details.size, result.objective, result.details.optimal) == (nodes, optimum, True)
