"""Diverse sets of a family under weighted Hamming distance (Matsuoka and Ito), through its oracle alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gist_select._progress import Advance, Deadline
from gist_select._typing import Array
from gist_select.solvers.max_min import _search

DEFAULT_ROUNDS = 200
MOST_CANDIDATES = 3000

Oracle = Callable[[Array], Array]  # From a weight for each element to the mask of a heavy set.


@dataclass(frozen=True)
class Step:
    """The sets that the rounds gave, as masks.

    A uniform draw from them is, in expectation, at least `floor` from each earlier set, and no set
    of the family is further than `ceiling / (the oracle's ratio)` from them all.
    """

    candidates: Array
    floor: float
    ceiling: float


@dataclass
class Search:
    oracle: Oracle
    weights: Array
    rounds: int
    delta: float
    deadline: Deadline
    rng: np.random.Generator
    advance: Advance
    calls: int = 0
    seen: dict[bytes, Array] = field(default_factory=dict)

    def ask(self, values: Array) -> Array:
        self.calls += 1
        self.advance(self.calls)
        mask = self.oracle(values)
        self.seen.setdefault(mask.tobytes(), mask)
        return mask

    def distances(self, masks: Array, others: Array) -> Array:
        return (masks * self.weights) @ ~others.T + (~masks * self.weights) @ others.T

    def step(self, earlier: Array) -> Step:
        """Algorithm 2: shift weight to the earlier sets that the answers stay near, until the duality gap closes."""
        signs = np.where(earlier, -self.weights, self.weights)
        beta, totals, ceiling, scale = np.ones(len(earlier)), np.zeros(len(earlier)), np.inf, 0.0
        # The paper's rate suits its enormous number of rounds; this one suits the rounds that will run.
        rate = min(0.5, math.sqrt(8 * math.log(len(earlier) + 1) / self.rounds))
        candidates = []
        for count in range(1, self.rounds + 1):
            candidates.append(self.ask(beta @ signs / beta.sum()))
            gaps = self.distances(candidates[-1][None], earlier)[0]
            totals, ceiling, scale = (totals + gaps, min(ceiling, beta @ gaps / beta.sum()), max(scale, gaps.max()))
            if ceiling - totals.min() / count <= self.delta or self.deadline.passed:
                break
            beta = beta * (1 - rate * gaps / scale)
            beta /= beta.max()
        return Step(np.array(candidates), float(totals.min() / len(candidates)), float(ceiling))

    def grow(self, k: int, draw: bool) -> tuple[Array, list[Step]]:
        """Algorithm 1. Each next set is the paper's random draw, or the candidate farthest from the earlier ones."""
        sets, steps = self.ask(self.weights)[None], []
        for _ in range(k - 1):
            steps.append(self.step(sets))
            options = steps[-1].candidates
            choice = options[self.rng.integers(len(options))] if draw else self._farthest_seen(sets)
            sets = np.vstack([sets, choice])
        return sets, steps

    def _farthest_seen(self, sets: Array) -> Array:
        """Never one of `sets`, while the family has another that the oracle can reach."""
        taken = {mask.tobytes() for mask in sets}
        if self.seen.keys() <= taken:
            self._find_another(sets)
        options = np.array([mask for key, mask in self.seen.items() if key not in taken] or [sets[0]])
        return options[self.distances(options, sets).min(1).argmax()]

    def _find_another(self, sets: Array) -> None:
        """Lawler's split: a new set first leaves the known ones at some element, so force each such start."""
        known, tried = len(self.seen), set()
        for mask in sets:
            for place in range(len(mask)):
                values = np.where(mask, 1.0, -1.0) * (np.arange(len(mask)) <= place)
                values[place] *= -1
                if values.tobytes() not in tried:
                    tried.add(values.tobytes())
                    self.ask(values)
                if len(self.seen) > known:
                    return

    def polish(self, sets: Array) -> Array:
        """Widen the pool with random directions and by replacing each set in turn, and search it for the best k."""
        k = len(sets)
        for _ in range(self.rounds):
            if self.deadline.passed:
                break
            self.ask(self.rng.standard_normal(len(self.weights)) * (self.weights + self.weights.mean()))
        for _ in range(2):
            sets = self.best_of_seen(sets)
            for place in range(k):
                signs = np.delete(np.where(sets, -self.weights, self.weights), place, axis=0)
                for _ in range(0 if self.deadline.passed else max(1, self.rounds // (2 * k))):
                    self.ask(
                        self.rng.dirichlet(np.ones(k - 1)) @ signs
                        + 0.3 * self.weights * self.rng.standard_normal(len(self.weights))
                    )
        return self.best_of_seen(sets)

    def best_of_seen(self, sets: Array) -> Array:
        taken = {mask.tobytes() for mask in sets}
        pool = np.array([*sets, *[mask for key, mask in self.seen.items() if key not in taken][-MOST_CANDIDATES:]])
        gaps = self.distances(pool, pool)
        return pool[_search.prove(np.minimum(gaps, gaps.T), np.arange(len(sets)), 10**8, self.deadline, self.rng)[0]]
