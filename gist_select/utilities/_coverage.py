"""Weighted coverage, and the sparse form that facility location shares with it."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self

import numpy as np
from scipy import sparse

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._typing import Array, compiled
from gist_select.spaces._space import Space
from gist_select.utilities._utility import Utility


@compiled
def _excess(starts: Array, items: Array, offers: Array, best: Array, rows: Array) -> Array:
    gains = np.zeros(len(rows))
    for place, row in enumerate(rows):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += max(offers[entry] - best[np.uint32(items[entry])], 0.0)
        gains[place] = total
    return gains


@compiled
def _raise_best(starts: Array, items: Array, offers: Array, best: Array, row: int) -> None:
    for entry in range(starts[row], starts[row + 1]):
        best[items[entry]] = max(best[items[entry]], offers[entry])


class BestOffers(Utility):
    """Rows make offers to items; each item counts the best offer that a pick makes it."""

    monotone = True
    batch = 4096

    def __init__(self, offers: sparse.csr_array, best: Array | None = None) -> None:
        self._offers = (offers.indptr, offers.indices, offers.data)
        self._best = np.zeros(offers.shape[1], offers.dtype) if best is None else best

    def gains(self, rows: Array) -> Array:
        return _excess(*self._offers, self._best, rows)

    def commit(self, row: int) -> None:
        _raise_best(*self._offers, self._best, row)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._best = self._best.copy()
        return twin

    def _bound(self, space: Space) -> Utility:
        _checks.same_length(len(self._offers[0]) - 1, "utility", space.size)
        return self.copy()


class Coverage(BestOffers):
    """The total weight of the items that the picks cover.

    Args:
        sets: for each row, the items that it covers (anything hashable); or a SciPy sparse matrix
            of rows by items.
        weights: a mapping from item to weight, or a vector if the items are numbers. Default 1.
    """

    def __init__(self, sets: Iterable[Iterable[Hashable]] | Any, weights: Any = None) -> None:
        if sparse.issparse(sets):
            members = sparse.csr_array(sets != 0)
            names: list[Any] = list(range(members.shape[1]))
        else:
            members, names = incidence(sets, "sets")
        values = item_weights(weights, names)
        super().__init__(sparse.csr_array((values[members.indices], members.indices, members.indptr), members.shape))


def incidence(sets: Iterable[Iterable[Hashable]], name: str) -> tuple[sparse.csr_array, list[Any]]:
    """A boolean matrix of sets by items, and the items in order of first appearance."""
    numbers: dict[Hashable, int] = {}
    starts, items = [0], []
    try:
        for members in sets:
            plain = members.tolist() if hasattr(members, "tolist") else members
            if isinstance(plain, set | frozenset):  # Their order can change from one process to the next.
                plain = sorted(plain, key=lambda item: (isinstance(item, int) and item, repr(item)))
            items.extend(sorted({numbers.setdefault(item, len(numbers)) for item in plain}))
            starts.append(len(items))
    except TypeError as error:
        raise InputError(f"{name} must hold collections of hashable items; at set {len(starts) - 1}: {error}") from None
    matrix = sparse.csr_array((np.ones(len(items), bool), items, starts), (len(starts) - 1, len(numbers)))
    return matrix, list(numbers)


def item_weights(weights: Any, items: list[Any]) -> Array:
    """One non-negative weight for each item, from a mapping or from a vector indexed by the items."""
    if weights is None:
        return np.ones(len(items))
    table = weights if isinstance(weights, Mapping) else dict(enumerate(_checks.vector(weights, "weights")))
    for item in items:
        if item not in table:
            raise InputError(f"weights has no entry for {item!r}")
    return np.array([_checks.number(table[item], f"weights[{item!r}]") for item in items], np.float64)
