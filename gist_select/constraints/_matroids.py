"""Matroids over the numbers 0 to size - 1."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import maximum_bipartite_matching

from gist_select import _checks
from gist_select._classes import encode_labels
from gist_select._errors import InputError


class Matroid:
    """A matroid given by your own test, which takes a list of numbers below `size`.

    Every subset of an independent set must be independent, and a smaller independent set must
    always be able to grow by an element of a larger one.

    Args:
        size: the number of elements.
        independent: says whether a list of elements is independent.
    """

    def __init__(self, size: int, independent: Callable[[list[int]], bool]) -> None:
        self.size = _checks.integer(size, "size", 1)
        if not callable(independent):
            raise InputError(f"independent must be a function of a list of rows, not {independent!r}")
        self._test = independent

    def independent(self, rows: Iterable[int]) -> bool:
        """Whether these rows may be picked together.

        Args:
            rows: row numbers.
        """
        return bool(self._test([int(row) for row in rows]))

    def _greedy(self, order: Iterable[int]) -> list[int]:
        """Take each element in turn if the set stays independent."""
        chosen: list[int] = []
        for element in order:
            if self._test([*chosen, element]):
                chosen.append(element)
        return chosen


class UniformMatroid(Matroid):
    """Any `rank` of `size` rows.

    Args:
        size: the number of rows.
        rank: the most that may be picked.
    """

    def __init__(self, size: int, rank: int) -> None:
        self._rank = _checks.integer(rank, "rank")
        super().__init__(size, self._small_enough)

    def _small_enough(self, rows: list[int]) -> bool:
        return len(rows) <= self._rank


class PartitionMatroid(Matroid):
    """At most `caps[label]` rows of each label.

    Args:
        labels: one label a row.
        caps: one number for all labels, or a mapping. Labels that it leaves out are not capped.
    """

    def __init__(self, labels: Any, caps: int | Mapping[Any, int]) -> None:
        names, self._classes = encode_labels(labels)
        super().__init__(len(self._classes), self._within_caps)
        table = caps if isinstance(caps, Mapping) else dict.fromkeys(names, caps)
        for label in set(table) - set(names):
            raise InputError(f"caps names class {label!r}, which no row has")
        self._caps = np.array([_checks.integer(table.get(name, self.size), f"caps[{name!r}]") for name in names])

    def _within_caps(self, rows: list[int]) -> bool:
        return bool((np.bincount(self._classes[rows], minlength=len(self._caps)) <= self._caps).all())


class TransversalMatroid(Matroid):
    """Rows that can each stand for a different one of the `groups`, which list rows and may overlap.

    Args:
        size: the number of rows.
        groups: the row numbers of each group.
    """

    def __init__(self, size: int, groups: Sequence[Iterable[int]]) -> None:
        super().__init__(size, self._matchable)
        members = sparse.lil_array((size, max(1, len(groups))), dtype=bool)
        for number, group in enumerate(groups):
            members[_checks.row_numbers(set(group), f"groups[{number}]", size), number] = True
        self._members = members.tocsr()

    def _matchable(self, rows: list[int]) -> bool:
        return not rows or bool((maximum_bipartite_matching(self._members[rows], "column") >= 0).all())


class GraphicMatroid(Matroid):
    """The forests of an undirected graph. Element i is the i-th of the (u, v) `edges`.

    Args:
        edges: (u, v) pairs, an array of two columns, or a NetworkX graph.
    """

    def __init__(self, edges: Iterable[Sequence[Hashable]]) -> None:
        self._edges = edge_pairs(edges)
        super().__init__(len(self._edges), self._acyclic)

    def _acyclic(self, rows: list[int]) -> bool:
        return len(self._greedy(rows)) == len(rows)

    def _greedy(self, order: Iterable[int]) -> list[int]:
        trees = DisjointSet(node for edge in self._edges for node in edge)
        return [edge for edge in order if trees.merge(*self._edges[edge])]


def edge_pairs(edges: Any) -> list[tuple[Hashable, Hashable]]:
    """From a list of pairs, an array of two columns or a NetworkX graph."""
    edges = edges.edges() if hasattr(edges, "edges") else edges.tolist() if hasattr(edges, "tolist") else edges
    pairs = []
    for row, edge in enumerate(edges):
        if not isinstance(edge, tuple | list) or len(edge) != 2:
            raise InputError(f"edges must hold (u, v) pairs, but row {row} holds {edge!r}")
        pairs.append((edge[0], edge[1]))
    if not pairs:
        raise InputError("edges is empty: the graph needs at least one")
    return pairs
