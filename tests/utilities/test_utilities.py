import numpy as np
import pytest
import reference as ref
import torch
from pytest import approx
from scipy import sparse

import gist_select as gs

POINTS, SCORES = ref.clustered(60, 5)


def greedy(points, utility, k=12, **options):
    return gs.gist(points, utility, k, lam=0, algorithm="lazy_greedy", **options)


def graph_similarities(graph):
    similarity = np.zeros((len(graph), len(graph)))
    np.put_along_axis(similarity, graph.indices, np.maximum(1 - graph.distances, 0), 1)
    return np.maximum(similarity, similarity.T)


@pytest.mark.parametrize("floor, monotone", [(0, False), (5, True)])
def test_pairwise_is_the_papers_submod_and_knows_if_it_is_monotone(floor, monotone):
    graph, scores = gs.knn_graph(POINTS, 10, metric="cosine"), SCORES + floor
    similarity = graph_similarities(graph)

    def plain(rows):
        return 0.9 * ref.linear(scores)(rows) - 0.1 * ref.sum_distance(similarity, rows)

    for result in (greedy(graph, gs.Pairwise(scores), 40), greedy(POINTS, gs.Pairwise(scores, graph), 40)):
        assert result.indices.tolist() == ref.greedy(60, 40, ref.gain_of(plain))
        assert result.utility == approx(plain(result.indices))
        assert (result.guarantee is not None) == monotone


def test_facility_location_on_a_graph_counts_edges_only():
    graph = gs.knn_graph(POINTS, 5, metric="cosine")
    offers = (graph_similarities(graph) + np.eye(60)) * SCORES
    result = greedy(graph, gs.FacilityLocation(SCORES, radius=1))
    assert result.indices.tolist() == ref.greedy(60, 12, ref.gain_of(lambda rows: offers[rows].max(0, initial=0).sum()))


def test_coverage_from_sets_of_words_or_a_sparse_matrix():
    sets, weights = [{"a", "b"}, {"b", "c"}, {"c"}], {"a": 1, "b": 1, "c": 5}
    matrix = sparse.csr_array([[1, 1, 0], [0, 1, 1], [0, 0, 1]])
    for utility in (gs.Coverage(sets, weights), gs.Coverage(matrix, [1, 1, 5])):
        assert (greedy(np.eye(3), utility, 2).indices.tolist(), utility.value([1, 2])) == ([1, 0], 6)


class RootOfSum(gs.Utility):
    monotone = True

    def __init__(self):
        self.total = torch.zeros(5, dtype=torch.float64)

    def gains(self, rows):
        return ((self.total + np.abs(POINTS[rows])).sqrt() - self.total.sqrt()).sum(1)

    def commit(self, row):
        self.total += torch.from_numpy(np.abs(POINTS[row]))


def root_of_sum(rows):
    return np.sqrt(np.abs(POINTS[list(rows)]).sum(0, dtype=float)).sum()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_users_class_and_plain_function_agree_and_stay_unchanged():
    own, declared = RootOfSum(), gs.SetFunction(root_of_sum, monotone=True, submodular=True)
    results = [gs.gist(POINTS, utility, 6, eps=0.2) for utility in (own, own, declared, root_of_sum)]
    expected = ref.algorithm_one(ref.distances(POINTS), root_of_sum, 6, 1, 0.2)
    assert [result.objective for result in results] == approx([expected] * 4)
    assert [result.guarantee for result in results] == [0.3, 0.3, 0.3, None]
    assert not own.total.any() and not (own + gs.SetFunction(root_of_sum)).monotone


def test_a_function_that_is_not_submodular_is_not_evaluated_lazily():
    def synergy(rows):
        return ref.linear(SCORES)(rows) + 5 * (int(SCORES.argmax()) in rows and int(SCORES.argmin()) in rows)

    assert greedy(POINTS, synergy, 2).indices.tolist() == [SCORES.argmax(), SCORES.argmin()]
