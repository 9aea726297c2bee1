"""The approximations for asymmetric max-min diversification: naive antichain, BAC, BCR and BCF."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from gist_select._progress import Advance, Deadline
from gist_select._typing import Array, compiled
from gist_select.solvers.asymmetric._antichain import condensation, independent_nodes, maximum_antichain
from gist_select.solvers.max_min._search import diversity, farthest_first, upper_bound

DEFAULT_WORK = 3 * 10**9  # Matrix entries looked at, about a minute.
SETUP_COST = 50_000


@compiled
def cluster_centres(shorter: Array, longer: Array, radius: float, start: int) -> tuple[Array, float]:
    """Algorithm 3, taking the farthest unmarked node each time. Also the largest radius with the same centres."""
    nearest, apart = np.full(len(shorter), np.inf), np.full(len(shorter), np.inf)
    centres, same_until = [start], np.inf
    while True:
        low, high, best, best_gap = shorter[centres[-1]], longer[centres[-1]], -1, -1.0
        for node in range(len(shorter)):
            nearest[node], apart[node] = min(nearest[node], low[node]), min(apart[node], high[node])
            if apart[node] >= radius and nearest[node] > best_gap:
                best, best_gap = node, nearest[node]
        if best < 0:
            return np.array(centres), same_until
        centres.append(best)
        same_until = min(same_until, apart[best])


def _last_true(low: int, high: int, test: Callable[[int], bool]) -> int:
    """Binary search for a true position that a false one follows; `low - 1` if it finds none."""
    while low <= high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if test(middle) else (low, middle - 1)
    return low - 1


class BallAntichain:
    """Keeps the most diverse set that any extraction gave. `shorter` is the smaller of the two directions."""

    def __init__(
        self, distances: Array, shorter: Array, k: int, budget: int, deadline: Deadline, advance: Advance
    ) -> None:
        self.distances, self.shorter, self.k, self.budget, self.deadline = (distances, shorter, k, budget, deadline)
        self.radii = np.unique(distances)[1:]
        self.start = int(shorter.max(1).argmax())
        self.best, self.value, self.work = np.arange(k), diversity(shorter, np.arange(k)), 0
        self.complete, self.advance = True, advance

    @cached_property
    def longer(self) -> Array:
        return np.maximum(self.distances, self.distances.T)

    def _offer(self, nodes: Array) -> bool:
        if len(nodes) < self.k:
            return False
        picks = nodes[farthest_first(self.shorter[np.ix_(nodes, nodes)], self.k)]
        if (value := diversity(self.shorter, picks)) > self.value:
            self.best, self.value = picks, value
        return True

    def _stopped(self) -> bool:
        self.advance(self.work)
        self.complete &= not self.deadline.passed
        return not self.complete

    def naive(self) -> None:
        """Algorithm 2, with the binary search that section 5.1 adds."""

        def works(place: int) -> bool:
            if self._stopped():
                return False
            cutoff = self.radii[place] / (len(self.distances) - self.k + 1)
            dag, _, leaders = condensation(sparse.csr_array(self.distances < cutoff))
            return self._offer(np.sort(leaders[maximum_antichain(dag)]))

        _last_true(0, len(self.radii) - 1, works)

    def _centres(self, place: int) -> tuple[Array, float]:
        centres, same_until = cluster_centres(self.shorter, self.longer, self.radii[place], self.start)
        self.work += len(centres) * len(self.shorter) // 8
        return np.sort(centres), same_until

    def _extractor(self, centres: Array) -> Callable[[float], bool]:
        """Algorithm 5 on these centres, as a function of the cutoff. Cutoffs that give the same graph run once."""
        between = self.distances[np.ix_(centres, centres)]
        np.fill_diagonal(between, np.inf)
        lengths, outcomes = np.sort(between, axis=None), dict[int, bool]()
        self.work += between.size

        def extract(cutoff: float) -> bool:
            arcs = int(np.searchsorted(lengths, cutoff))
            if arcs not in outcomes:
                self.work += between.size + SETUP_COST
                enough = len(centres) >= self.k and not self._stopped()
                outcomes[arcs] = enough and self._offer(centres[independent_nodes(between < cutoff, self.k)])
            return outcomes[arcs]

        return extract

    def _raise_cutoff(self, extract: Callable[[float], bool], place: int) -> None:
        first = int(np.searchsorted(self.radii, self.radii[place] / (2 * self.k), side="right"))
        _last_true(first, place, lambda middle: extract(self.radii[middle]))

    def _largest_radius(self) -> int:
        def works(place: int) -> bool:
            return self._extractor(self._centres(place)[0])(self.radii[place] / (2 * self.k))

        return _last_true(0, len(self.radii) - 1, works)

    def bcf(self) -> None:
        if (place := self._largest_radius()) >= 0:
            self._raise_cutoff(self._extractor(self._centres(place)[0]), place)

    def bac(self, refine: bool = False) -> None:
        """Every radius; with `refine`, BCR. The binary search goes first, so the guarantee holds if the budget ends."""
        self._largest_radius()
        guaranteed, groups, place = self.complete, [], 0
        while place < len(self.radii) and self.work < self.budget // 2 and not self._stopped():
            centres, same_until = self._centres(place)
            end = bisect_left(self.radii, np.nextafter(same_until, np.inf), place + 1)
            groups.append((centres, range(place, end)))
            place = end
        # Large radii have few centres: they are cheap, and their sets let the bound skip many others.
        for centres, places in reversed(groups):
            if self.work >= self.budget or self._stopped():
                break
            if len(centres) < self.k or upper_bound(self.shorter[np.ix_(centres, centres)], self.k) <= self.value:
                continue
            extract = self._extractor(centres)
            for place in places:
                if extract(self.radii[place] / (2 * self.k)) and refine:
                    self._raise_cutoff(extract, place)
        self.complete = guaranteed
