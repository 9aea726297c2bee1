"""The GIST paper's "submod" utility: scores, less the similarity of neighbouring picks."""

import copy
from typing import Any, Self

import numpy as np
from scipy import sparse

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.neighbors._graph import NeighborGraph
from gist_select.spaces._graph import GraphSpace
from gist_select.spaces._space import Space
from gist_select.utilities._facility_location import NeedsPoints
from gist_select.utilities._utility import Utility


class Pairwise(NeedsPoints):
    """`alpha * sum of scores - beta * sum of similarities` over the graph's edges between picks.

    Each edge counts once. Similarity is the cosine on a cosine graph and `1 - distance / diameter`
    on a Euclidean one, and at least 0. The utility is submodular, and monotone only if no row's
    edges can outweigh its score; each run checks that.

    Args:
        scores: one non-negative score a row.
        graph: the neighbour graph. Not needed if the selector's `points` are a graph.
        alpha: the weight of the scores.
        beta: the weight of the similarities.
    """

    def __init__(
        self, scores: Any, graph: NeighborGraph | None = None, *, alpha: float = 0.9, beta: float = 0.1
    ) -> None:
        self._scores = _checks.number(alpha, "alpha") * _checks.vector(scores, "scores")
        self._graph, self._beta = graph, _checks.number(beta, "beta")

    def _bound(self, space: Space) -> Utility:
        _checks.same_length(len(self._scores), "scores", space.size)
        if self._graph is not None:
            _checks.same_length(len(self._graph), "graph", space.size)
            space = self._graph._space(space.device, space.memory)
        if not isinstance(space, GraphSpace):
            raise InputError("Pairwise needs a graph: pass graph=knn_graph(points, 10), or select from a graph")
        return Penalised(self._scores, self._beta * space.similarities(1.0 if space.cosine else space.unit))


class Penalised(Utility):
    """`Pairwise` on its graph. `current` holds every row's gain."""

    batch = 4096

    def __init__(self, scores: Array, penalties: sparse.csr_array) -> None:
        self.current, self.penalties = scores.copy(), penalties
        self.monotone = bool((scores >= penalties.sum(1)).all())

    def gains(self, rows: Array) -> Array:
        return self.current[rows]

    def commit(self, row: int) -> None:
        edges = slice(*self.penalties.indptr[row : row + 2])
        self.current[self.penalties.indices[edges]] -= self.penalties.data[edges]

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.current = self.current.copy()
        return twin

    def _scaled(self, factor: float) -> Utility:
        return Penalised(factor * self.current, factor * self.penalties)

    def value(self, rows: Any) -> float:
        picked = np.zeros(len(self.current))
        picked[rows] = 1
        return float(picked @ (self.current - self.penalties @ picked / 2))
