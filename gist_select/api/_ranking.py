"""`dcg_rank`: order elements so that every set gets its required number of them early."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._checks import NO_ROWS
from gist_select._device import DEFAULT_MEMORY
from gist_select._errors import BudgetError, InputError
from gist_select._progress import Monitor
from gist_select._result import OPTIMAL, Guarantee, Ranking
from gist_select._typing import Array
from gist_select.solvers.ranking import _dcg, _ptas
from gist_select.solvers.ranking._dcg import Instance

AUTO_NODES, EXACT_NODES, PREFIXES = 20_000, 2_000_000, 2000
AUTO_VARIABLES = 5000  # Beyond these, `auto` goes without the LP bound.
EXACT_STATES_LOG10 = 20


def dcg_rank(
    sets: Iterable[Iterable[int]],
    requirements: Any = None,
    *,
    n: int | None = None,
    algorithm: str = "auto",
    prefix: int = 1,
    gamma: float = 0.05,
    iterations: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Ranking:
    """Maximise the sum over sets of `1 / log2(1 + the place where the set's requirement is met)`.

    Args:
        sets: for each intent, the numbers of the elements that serve it.
        requirements: how many of its elements each set needs: one number, or one a set. Default 1.
        n: the number of elements. Default one more than the largest in a set.
        algorithm: "auto" (greedy, local search, then a bounded exact search), "greedy", "exact" or "ptas" (Abboud et
            al.).
        prefix: for "ptas", the number of places that it enumerates.
        gamma: for "ptas", its rounding constant.
        iterations: the budget: moves of the local search, nodes of "exact", or LPs of "ptas".
        time_limit: seconds after which a search returns its best so far, at the cost of repeatability.
        seed: the same input and seed give the same result.
        progress: show progress bars.
    """
    _checks.choice(algorithm, "algorithm", ("auto", "greedy", "exact", "ptas"))
    prefix, gamma = _checks.integer(prefix, "prefix"), _checks.number(gamma, "gamma", 0, 1, strict=True)
    iterations = None if iterations is None else _checks.integer(iterations, "iterations", 1)
    deadline, rng, monitor = _checks.deadline(time_limit), _checks.generator(seed), Monitor(progress)
    whole = _instance(sets, requirements, n)
    instance = whole.reduced()
    _require_reach(instance, algorithm)
    bound, lp_bound = instance.optimistic(instance.needs, np.ones(len(instance.members), bool), 0), None
    if algorithm == "ptas":
        most = iterations or PREFIXES
        prefixes = min(100 * most, math.perm(len(instance.members), min(prefix, instance.horizon)))
        with monitor.task("Prefixes", prefixes) as advance:
            order, lp_bound, _ = _ptas.ptas(instance, prefix, gamma, most, deadline, rng, advance)
    else:
        with monitor.task("Ranking"):
            order = _dcg.greedy(instance, NO_ROWS)
    if algorithm in ("auto", "exact"):
        order = _dcg.polished(instance, order, iterations if algorithm == "auto" else None, deadline, rng, monitor)
        nodes = min(AUTO_NODES, 10**8 // instance.members.size) if algorithm == "auto" else iterations or EXACT_NODES
        with monitor.task("Exact search", nodes) as advance:
            order, bound = _dcg.search(instance, order, nodes, deadline, advance)
        if algorithm == "auto" and _ptas.variables(instance) <= AUTO_VARIABLES:
            with monitor.task("Bounding"):
                relaxation = _ptas.relax(instance, 0, deadline)
            lp_bound = relaxation.bound if relaxation else None
    order = whole.completed(whole.useful[order])
    value = whole.value(order)
    bound = min(bound, np.inf if lp_bound is None else lp_bound)
    optimal = bound <= value * (1 + 1e-7)
    guarantee = OPTIMAL if optimal else Guarantee(value / bound, "this run's share of its own upper bound")
    return Ranking(
        order, value, whole.cover_times(order), value if optimal else bound, lp_bound, optimal, *guarantee, algorithm
    )


def _require_reach(instance: Instance, algorithm: str) -> None:
    elements, horizon = len(instance.members), instance.horizon
    if algorithm == "exact" and min(elements * np.log10(2), horizon * np.log10(elements)) > EXACT_STATES_LOG10:
        raise BudgetError(
            f"algorithm='exact' cannot order {elements:,} distinct elements over {horizon} places: use 'auto'"
        )
    if algorithm == "ptas" and (size := _ptas.variables(instance)) > _ptas.MOST_VARIABLES:
        raise BudgetError(
            f"algorithm='ptas' needs an LP of {size:,} variables; the limit is {_ptas.MOST_VARIABLES:,}: use 'auto'"
        )


def _instance(sets: Any, requirements: Any, n: int | None) -> Instance:
    if isinstance(sets, Mapping | str) or not isinstance(sets, Iterable):
        raise InputError(f"sets must be a list of sets of element numbers, not a {type(sets).__name__}")
    limit = 2**62 if n is None else _checks.integer(n, "n", 1)
    lists = [_checks.row_numbers(_distinct(members, row), f"sets[{row}]", limit) for row, members in enumerate(sets)]
    if not lists:
        raise InputError("sets is empty: there is nothing to rank for")
    needs = _requirements(requirements, len(lists))
    for row, (members, need) in enumerate(zip(lists, needs, strict=True)):
        if need > len(members):
            raise InputError(
                f"requirements[{row}] is {need}, larger than sets[{row}], which has {len(members)} elements"
            )
    n = n or 1 + max(int(members.max()) for members in lists)
    if 10 * n * len(lists) > DEFAULT_MEMORY:
        raise BudgetError(f"{n:,} elements by {len(lists):,} sets is past the limit of {DEFAULT_MEMORY // 10:,} pairs")
    table = np.zeros((n, len(lists)), bool)
    for row, members in enumerate(lists):
        table[members, row] = True
    return Instance(table, needs)


def _distinct(members: Any, row: int) -> list[Any]:
    try:
        return list(dict.fromkeys(members.tolist() if hasattr(members, "tolist") else members))
    except TypeError:
        raise InputError(f"sets[{row}] must be a collection of element numbers, not {members!r}") from None


def _requirements(requirements: Any, count: int) -> Array:
    given = _checks.numeric(1 if requirements is None else requirements, "requirements")
    needs = _checks.vector(np.full(count, given) if given.ndim == 0 else given, "requirements", count)
    _checks.refuse(
        (needs < 1) | (needs % 1 != 0) | (needs > 2**53), needs, "requirements", "be whole numbers of at least 1"
    )
    return needs.astype(np.int64)
