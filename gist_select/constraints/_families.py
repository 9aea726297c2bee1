"""Families of sets that are known through a maximum-weight oracle."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.constraints._matroids import GraphicMatroid, Matroid, edge_pairs

_EXACT_SCALE = 2**40  # NetworkX's matching is exact only with integer weights.


class IndependentSets:
    """All independent sets of a matroid, the empty one included."""

    def __init__(self, matroid: Matroid) -> None:
        self._matroid = matroid
        self.elements: Sequence[Any] = range(matroid.size)

    def max_weight(self, weights: Array) -> list[int]:
        order = np.argsort(-weights, kind="stable")
        return self._matroid._greedy(order[weights[order] > 0].tolist())


class Bases(IndependentSets):
    """The largest independent sets of a matroid, as a family for `diverse_sets`.

    Args:
        matroid: any `Matroid`.
    """

    def max_weight(self, weights: Array) -> list[int]:
        """The positions of the elements of a heaviest basis.

        Args:
            weights: one weight of either sign for each element.
        """
        return self._matroid._greedy(np.argsort(-weights, kind="stable").tolist())


class SpanningTrees(Bases):
    """The spanning trees (or forests, if it is not connected) of an undirected graph, as sets of its edges.

    Parallel edges need a `Bases(GraphicMatroid(edges))`, whose sets hold edge numbers.

    Args:
        edges: (u, v) pairs, an array of two columns, or a NetworkX graph.
    """

    def __init__(self, edges: Iterable[Sequence[Hashable]]) -> None:
        pairs = edge_pairs(edges)
        super().__init__(GraphicMatroid(pairs))
        self.elements = pairs


class Matchings:
    """The matchings of an undirected graph with at most `max_size` edges, as sets of its edges.

    Args:
        edges: (u, v) pairs, an array of two columns, or a NetworkX graph.
        max_size: the most edges in a matching. By default there is no limit.
    """

    def __init__(self, edges: Iterable[Sequence[Hashable]], max_size: int | None = None) -> None:
        self.elements = edge_pairs(edges)
        numbers: dict[Hashable, int] = {}
        self._ends = [tuple(numbers.setdefault(node, len(numbers)) for node in edge) for edge in self.elements]
        self._max_size = len(numbers) if max_size is None else _checks.integer(max_size, "max_size", 1)
        if all(tail == head for tail, head in self._ends):
            raise InputError("edges holds only loops, so the family of matchings is empty")

    def max_weight(self, weights: Array) -> list[int]:
        """The positions of the edges of a heaviest matching.

        The best weight is concave in the size, so a toll on every edge finds the best of a given size.

        Args:
            weights: one weight of either sign for each element.
        """
        scaled = [int(weight) for weight in weights / (np.abs(weights).max() or 1) * _EXACT_SCALE]
        large = self._matching(scaled, 0, 1)
        small: list[int] = []
        while len(small) < self._max_size < len(large):
            # The toll at which the two are worth the same.
            toll, per = sum(scaled[e] for e in large) - sum(scaled[e] for e in small), len(large) - len(small)
            found = self._matching(scaled, toll, per)
            if not len(small) < len(found) < len(large):
                return self._between(small, large)
            small, large = (found, large) if len(found) <= self._max_size else (small, found)
        return large if len(large) <= self._max_size else small

    def _matching(self, weights: list[int], toll: int, per: int) -> list[int]:
        import networkx

        graph = networkx.Graph()
        for edge in sorted(range(len(weights)), key=weights.__getitem__):  # The heaviest parallel edge stays.
            tail, head = self._ends[edge]
            if weights[edge] * per > toll and tail != head:
                graph.add_edge(tail, head, weight=weights[edge] * per - toll, number=edge)
        return sorted(graph.edges[pair]["number"] for pair in networkx.max_weight_matching(graph))

    def _between(self, small: list[int], large: list[int]) -> list[int]:
        """Both are best at one toll, and stay so when they trade an alternating path."""
        from scipy.cluster.hierarchy import DisjointSet

        chosen, differing = set(small), sorted(set(small) ^ set(large))
        paths = DisjointSet(node for edge in differing for node in self._ends[edge])
        for edge in differing:
            paths.merge(*self._ends[edge])
        for nodes in paths.subsets():
            traded = chosen ^ {edge for edge in differing if self._ends[edge][0] in nodes}
            if len(chosen) < len(traded) <= self._max_size:
                chosen = traded
        return sorted(chosen)
