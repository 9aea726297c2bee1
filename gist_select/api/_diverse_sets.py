"""`diverse_sets`: several solutions of one combinatorial problem that differ as much as possible."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._progress import Monitor
from gist_select._result import DiverseSets, Guarantee
from gist_select._typing import Array
from gist_select.constraints._families import IndependentSets
from gist_select.constraints._matroids import Matroid
from gist_select.solvers._diverse_sets import DEFAULT_ROUNDS, Oracle, Search
from gist_select.solvers.max_min._search import diversity
from gist_select.utilities._coverage import incidence, item_weights


class _Listed:
    def __init__(self, sets: Any) -> None:
        self.members, self.elements = incidence(sets, "family")
        if self.members.shape[0] == 0:
            raise InputError("family is empty: it needs at least one set")

    def max_weight(self, weights: Array) -> Array:
        return self.members[[int((self.members @ weights).argmax())]].indices


def diverse_sets(
    family: Any,
    k: int,
    *,
    weights: Any = None,
    algorithm: str = "auto",
    delta: float | None = None,
    iterations: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> DiverseSets:
    """Pick `k` sets of a family so that the smallest weighted Hamming distance between two is large.

    Args:
        family: a list of sets; a `Matroid` (its independent sets), `Bases`, `SpanningTrees` or `Matchings`; or your own
            oracle. That is any object with a list `elements` and a method `max_weight(weights)`, which takes one weight
            of either sign for each element and returns the positions of the elements of a heaviest set. An approximate
            oracle gives its `ratio`.
        k: the number of sets.
        weights: non-negative: a mapping from element to weight, or a vector. Default 1.
        algorithm: "auto" takes the best of all sets that the rounds produced, and repeats a set only if the family has
            fewer than `k`. "draw" is the random draw of Matsuoka and Ito.
        delta: the duality gap at which a step stops. Default a hundredth of the largest weight.
        iterations: the most oracle calls for each set. Default 200.
        time_limit: seconds after which a search returns its best so far, at the cost of repeatability.
        seed: the same input and seed give the same result.
        progress: show progress bars.
    """
    k = _checks.integer(k, "k", 1)
    _checks.choice(algorithm, "algorithm", ("auto", "draw"))
    family = (
        IndependentSets(family)
        if isinstance(family, Matroid)
        else family
        if hasattr(family, "max_weight")
        else _Listed(family)
    )
    if not hasattr(family, "elements"):
        raise InputError("family has max_weight, but no list of its `elements`")
    elements = list(family.elements)
    ratio = _checks.number(getattr(family, "ratio", 1.0), "family.ratio", 1e-9, 1)
    values = _weights(weights, elements, isinstance(family, _Listed))
    rounds = DEFAULT_ROUNDS if iterations is None else _checks.integer(iterations, "iterations", 1)
    delta = values.max(initial=0) / 100 if delta is None else _checks.number(delta, "delta")
    deadline, rng = _checks.deadline(time_limit), _checks.generator(seed)
    with Monitor(progress).task("Oracle calls", rounds * (k + 1 if algorithm == "auto" else k - 1) + 1) as advance:
        search = Search(_oracle(family, elements), values, rounds, delta, deadline, rng, advance)
        if isinstance(family, _Listed) and algorithm == "auto":
            search.seen = {mask.tobytes(): mask for mask in family.members.toarray()}
        sets, steps = search.grow(k, algorithm == "draw")
        if algorithm == "auto" and k > 1 and len(search.seen) > k:
            sets = search.polish(sets)
    spread = diversity(search.distances(sets, sets), np.arange(k))
    # Whatever the earlier sets, some set of the family is half the optimum away from them all.
    bound = min([float(values.sum()), *(2 * step.ceiling / ratio for step in steps)]) if k > 1 else 0.0
    if algorithm == "draw":
        gap = max([0.0, *(step.ceiling - step.floor for step in steps)])
        guarantee = Guarantee(
            ratio / 2, "the paper's bound: each pair's expected distance is this share of the optimum, less delta"
        )
    else:
        gap = 0.0
        guarantee = Guarantee(min(1.0, spread / bound) if bound else 1.0, "this run's share of its own upper bound")
    chosen = tuple(frozenset(elements[place] for place in np.flatnonzero(mask)) for mask in sets)
    return DiverseSets(chosen, spread, gap, max(bound, spread), search.calls, *guarantee, algorithm)


def _weights(weights: Any, elements: list[Any], listed: bool) -> Array:
    """A vector is indexed by the numbers in a list of sets, and runs along `elements` for an oracle."""
    if listed or weights is None or isinstance(weights, Mapping):
        return item_weights(weights, elements)
    return _checks.vector(weights, "weights", len(elements))


def _oracle(family: Any, elements: Sequence[Any]) -> Oracle:
    if len(set(elements)) < len(elements):
        raise InputError("family lists an element twice; for parallel edges use Bases(GraphicMatroid(edges))")

    def ask(weights: Array) -> Array:
        answer = family.max_weight(weights.copy())
        if answer is None:
            raise InputError("family is empty: its oracle found no set")
        mask = np.zeros(len(elements), bool)
        mask[_checks.row_numbers(answer, "the answer of family.max_weight", len(elements))] = True
        return mask

    return ask
