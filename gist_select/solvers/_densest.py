"""Densest k-subgraph with an optional submodular term (Abboud et al., Theorem 18).

The scheme cuts the nodes into random parts, lists the small subsets of each part that look like a
guessed sample Q of the optimum, and combines one subset from each part. With the proof's constants
there are no parts on any instance that fits a computer, and it tries every k-subset.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gist_select import _checks
from gist_select._progress import SILENT, Advance, Deadline, Monitor
from gist_select._typing import Array

DEFAULT_SUBSETS = 2_000_000
DEFAULT_TOLERANCE = 0.25
CALL_COST = 20  # A call of the set function is charged as this many subsets.
MOST_GUESSES = 64
SUBSETS_PER_PART = 2000

SetValue = Callable[[Array], float] | None


@dataclass(frozen=True)
class Scheme:
    """None means: as the proof has it if the budget allows, else the cheapest that fits."""

    parts: int | None
    tolerance: float | None

    @staticmethod
    def checked(parts: int | None, tolerance: float | None) -> "Scheme":
        return Scheme(
            None if parts is None else _checks.integer(parts, "parts", 1),
            None if tolerance is None else _checks.number(tolerance, "tolerance", 0, 1),
        )


@dataclass(frozen=True)
class Subgraph:
    """Maximise `extra(T) + mean weight over T's pairs`, over k nodes that include `required`."""

    weights: Array
    k: int
    required: Array
    extra: SetValue

    @property
    def free(self) -> Array:
        return np.setdiff1d(np.arange(len(self.weights)), self.required)

    @property
    def missing(self) -> int:
        return self.k - len(self.required)

    @property
    def enumeration_cost(self) -> int:
        return math.comb(len(self.free), self.missing) * (CALL_COST if self.extra else 1)

    def density(self, nodes: Array) -> float:
        return float(self.weights[np.ix_(nodes, nodes)].sum() / max(1, len(nodes) * (len(nodes) - 1)))

    def value(self, nodes: Array) -> float:
        return self.density(nodes) + (self.extra(nodes) if self.extra else 0.0)


def densest(
    graph: Subgraph,
    scheme: Scheme,
    budget: int,
    deadline: Deadline,
    rng: np.random.Generator,
    monitor: Monitor = SILENT,
) -> tuple[Array, bool, int]:
    """The nodes, whether they are provably the best, and the work spent."""
    if graph.missing in (0, len(graph.free)) or (scheme.parts is None and graph.enumeration_cost <= budget):
        with monitor.task("Subsets", math.comb(len(graph.free), graph.missing)) as advance:
            return (*_enumerated(graph, deadline, advance), graph.enumeration_cost)
    parts = min(graph.missing, scheme.parts or _fewest_parts(len(graph.free), graph.missing))
    tolerance = DEFAULT_TOLERANCE if scheme.tolerance is None else scheme.tolerance
    with monitor.task("Subsets", budget) as advance:
        nodes, work = _by_parts(graph, parts, tolerance, budget, deadline, rng, advance)
    return nodes, False, work


def _fewest_parts(nodes: int, missing: int) -> int:
    """So that each part has few enough subsets to list."""
    fitting = (
        parts for parts in range(2, missing) if math.comb(nodes // parts + 2, -(-missing // parts)) <= SUBSETS_PER_PART
    )
    return next(fitting, missing)


def _batches(nodes: Array, size: int, batch: int) -> Iterator[Array]:
    subsets = itertools.combinations(nodes.tolist(), size)
    while chunk := list(itertools.islice(subsets, batch)):
        yield np.array(chunk, np.int64).reshape(len(chunk), size)


def _enumerated(graph: Subgraph, deadline: Deadline, advance: Advance) -> tuple[Array, bool]:
    best, best_value, done = graph.required, -np.inf, 0
    for subsets in _batches(graph.free, graph.missing, max(1, 2**20 // graph.k**2)):
        if best_value > -np.inf and deadline.passed:
            return best, False
        sets = np.hstack([np.tile(graph.required, (len(subsets), 1)), subsets])
        values = graph.weights[sets[:, :, None], sets[:, None, :]].sum((1, 2)) / max(1, graph.k * (graph.k - 1))
        if graph.extra:
            values += [graph.extra(nodes) for nodes in sets]
        if values.max() > best_value:
            best, best_value = sets[values.argmax()], values.max()
        advance(done := done + len(subsets))
    return best, True


def _by_parts(
    graph: Subgraph,
    parts: int,
    tolerance: float,
    budget: int,
    deadline: Deadline,
    rng: np.random.Generator,
    advance: Advance,
) -> tuple[Array, int]:
    """Draw partitions until the budget is spent: each is a fresh chance to cut the optimum evenly."""
    best = _fitted(graph, graph.required)
    best_value, work = graph.value(best), 0
    for _ in range(MOST_GUESSES):
        shares = [len(share) for share in np.array_split(np.arange(graph.missing), parts)]
        groups = np.array_split(rng.permutation(graph.free), parts)
        listed = [_some_subsets(group, share, rng) for group, share in zip(groups, shares, strict=True)]
        profiles = [graph.weights[subsets].mean(1) for subsets in listed]
        for guess in _guesses(graph, listed, rng):
            union, spent = _combined(graph, listed, profiles, guess, tolerance)
            nodes, work = _fitted(graph, union), work + spent
            advance(work)
            if (value := graph.value(nodes)) > best_value:
                best, best_value = nodes, value
            if work >= budget or deadline.passed:
                return best, work
    return best, work


def _some_subsets(group: Array, size: int, rng: np.random.Generator) -> Array:
    if math.comb(len(group), size) <= max(len(group), 4 * SUBSETS_PER_PART):
        return np.vstack(list(_batches(group, size, SUBSETS_PER_PART)))
    return np.array([rng.choice(group, size, replace=False) for _ in range(SUBSETS_PER_PART)])


def _guesses(graph: Subgraph, listed: list[Array], rng: np.random.Generator) -> list[Array]:
    """Candidates for Q, which the proof takes from one part: the densest subsets, and random ones."""
    subsets = listed[0]
    inner = graph.weights[subsets[:, :, None], subsets[:, None, :]].sum((1, 2)) + graph.weights[subsets].mean((1, 2))
    order = np.argsort(-inner, kind="stable")
    half = MOST_GUESSES // 2
    return list(subsets[np.concatenate([order[:half], rng.permutation(order[half:])[:half]])])


def _combined(
    graph: Subgraph, listed: list[Array], profiles: list[Array], guess: Array, tolerance: float
) -> tuple[Array, int]:
    """One subset from each part among those that pass the paper's tests (11) and (12), chosen greedily."""
    profile = graph.weights[guess].mean(0)
    union, work = graph.required, 0
    for subsets, their_profiles in zip(listed, profiles, strict=True):
        alike = np.abs(their_profiles - profile).max(1) <= 2 * tolerance
        alike &= np.abs(profile[subsets].mean(1) - profile[guess].mean()) <= 4 * tolerance
        options = subsets[alike]
        work += len(subsets) + 100
        if len(options) == 0:
            continue
        # The proof lets any passing subset do for the density; counting its pull as well costs nothing.
        gains = their_profiles[alike][:, np.concatenate([union, guess])].mean(1) * (2 * len(guess) / graph.k)
        if graph.extra:
            gains += [graph.extra(np.concatenate([union, option])) for option in options]
            work += CALL_COST * len(options)
        union = np.concatenate([union, options[gains.argmax()]])
    return union, work


def _fitted(graph: Subgraph, nodes: Array) -> Array:
    """Fill up to k nodes, where parts offered none, by the most weight to those already there."""
    while len(nodes) < graph.k:
        pull = graph.weights[nodes].sum(0) if len(nodes) else graph.weights.max(1)
        pull[nodes] = -np.inf
        nodes = np.append(nodes, pull.argmax())
    return nodes
