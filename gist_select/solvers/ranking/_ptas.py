"""The PTAS for DCG (Abboud et al.): enumerate a prefix, solve the knapsack-cover LP, and round it."""

import itertools
import pickle
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from gist_select._progress import Advance, Deadline
from gist_select._typing import Array
from gist_select.solvers.ranking._dcg import Instance, worth

MOST_VARIABLES = 60_000
CUT_ROUNDS = 50
DRAWS = 32
QUICK_VARIABLES = 5000  # A linear program of this size takes a moment; the largest take minutes.
_RUN_PICKLED = "import pickle, sys; pickle.dump(pickle.load(sys.stdin.buffer)(), sys.stdout.buffer)"


@dataclass(frozen=True)
class Relaxation:
    """`ranked[e, t]` is the share of element e that is placed by time t + 1; `covered[s, t]` that of set s."""

    bound: float
    ranked: Array
    covered: Array
    cuts: int


def variables(instance: Instance) -> int:
    return (len(instance.members) + len(instance.needs)) * instance.horizon


def relax(instance: Instance, placed: int, deadline: Deadline) -> Relaxation | None:
    """The paper's LP in running totals, up to the horizon, with violated knapsack covers added lazily.

    For each set S, time t and A within S smaller than the need:
    the sum over S - A of ranked[e, t] is at least (need - |A|) covered[S, t].
    """
    (elements, sets), times = instance.members.shape, instance.horizon
    ranked = np.arange(elements * times).reshape(elements, times)
    covered = ranked.size + np.arange(sets * times).reshape(sets, times)
    size, worths = ranked.size + covered.size, worth(placed + np.arange(1, times + 1))
    costs = np.concatenate([np.zeros(ranked.size), np.tile(np.diff(worths, append=0), sets)])
    grid, unit = np.vstack([ranked, covered]), sparse.eye_array(size, format="csr")
    growing = unit[grid[:, :-1].ravel()] - unit[grid[:, 1:].ravel()]
    filled = sparse.csr_array((np.ones(ranked.size), (ranked.ravel() % times, ranked.ravel())), (times, size))
    lists = [np.flatnonzero(column) for column in instance.members.T]
    cuts = [(number, time, lists[number], need) for number, need in enumerate(instance.needs) for time in range(times)]
    initial, result = len(cuts), None
    for _ in range(CUT_ROUNDS):
        rows = sparse.vstack([growing, _cut_rows(cuts, ranked, covered, size)])
        options = {"time_limit": deadline.remaining} if deadline.remaining < np.inf else {}
        solve = partial(
            linprog, costs, rows, np.zeros(rows.shape[0]), filled, np.arange(1, times + 1), (0, 1), options=options
        )
        solved = solve() if size <= QUICK_VARIABLES else _in_own_process(solve)
        if solved.status != 0:
            break
        result = Relaxation(-solved.fun, solved.x[ranked], solved.x[covered], len(cuts) - initial)
        violated = _violated(result, lists, instance.needs)
        if not violated:
            break
        cuts += violated
    return result


def _in_own_process(call: partial[Any]) -> Any:
    """SciPy's solver hears no Ctrl-C and cannot be cancelled, but a process can be ended."""
    done = subprocess.run([sys.executable, "-P", "-c", _RUN_PICKLED], input=pickle.dumps(call), capture_output=True)
    # Where that Python cannot do it, this one does, or raises the real error.
    return pickle.loads(done.stdout) if done.returncode == 0 else call()


Cut = tuple[int, int, Array, int]


def _cut_rows(cuts: list[Cut], ranked: Array, covered: Array, size: int) -> sparse.csr_array:
    columns = [np.append(ranked[rest, time], covered[number, time]) for number, time, rest, _ in cuts]
    values = [np.append(np.full(len(rest), -1.0), need) for _, _, rest, need in cuts]
    starts = np.cumsum([0, *map(len, columns)])
    return sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts), (len(cuts), size))


def _violated(solution: Relaxation, lists: list[Array], needs: Array) -> list[Cut]:
    """The worst A holds the elements that are placed further than the set is covered."""
    cuts = []
    for number in np.flatnonzero(needs > 1).tolist():
        shares, cover = solution.ranked[lists[number]], solution.covered[number]
        ahead = shares > cover
        rest_need = needs[number] - ahead.sum(0)
        short = (rest_need > 0) & ((shares * ~ahead).sum(0) < rest_need * cover - 1e-6)
        cuts += [
            (number, time, lists[number][~ahead[:, time]], rest_need[time]) for time in np.flatnonzero(short).tolist()
        ]
    return cuts


def rounded(ranked: Array, placed: int, gamma: float, rng: np.random.Generator) -> Array:
    """In phases that double, draw each element with probability ranked / (gamma * worth).

    The paper leaves the order within a phase free: elements that the LP places earlier go first.
    """
    order: list[int] = []
    times, earliness = ranked.shape[1], np.argsort(-ranked.sum(1).round(9), kind="stable")
    for phase in range(1, max(1, int(np.ceil(np.log2(times)))) + 1):
        time = min(times, 2**phase)
        drawn = rng.random(len(ranked)) < ranked[:, time - 1] * np.log2(placed + time + 1) / gamma
        drawn[order] = False
        order += earliness[drawn[earliness]].tolist()
    return np.array(order, np.int64)


def ptas(
    instance: Instance,
    prefix_length: int,
    gamma: float,
    most_prefixes: int,
    deadline: Deadline,
    rng: np.random.Generator,
    advance: Advance,
) -> tuple[Array, float | None, bool]:
    """The best order, the largest LP bound over the prefixes if all were solved, and whether enumeration decided."""
    best = instance.completed(np.empty(0, np.int64))
    best_value, bound, enumerated = instance.value(best), 0.0, True
    everyone = np.arange(len(instance.members))
    by_size = np.argsort(-instance.members.sum(1), kind="stable").tolist()
    solved: dict[frozenset[int], tuple[Array, Relaxation | None]] = {}
    for count, first in enumerate(itertools.permutations(by_size, min(prefix_length, instance.horizon))):
        advance(count)
        prefix = np.array(first, np.int64)
        lacking = instance.needs - instance.members[prefix].sum(0)
        orders, ahead = [prefix], 0.0
        if (count and deadline.passed) or len(solved) >= most_prefixes or count >= 100 * most_prefixes:
            return best, None, False
        if (lacking > 0).any() and len(prefix) < instance.horizon:
            if frozenset(first) not in solved:
                free = np.setdiff1d(everyone, prefix)
                rest = Instance(instance.members[free][:, lacking > 0], lacking[lacking > 0])
                solved[frozenset(first)] = free[rest.useful], relax(rest.reduced(), len(prefix), deadline)
            names, relaxation = solved[frozenset(first)]
            if relaxation is None:
                return best, None, False
            draws = (rounded(relaxation.ranked, len(prefix), gamma, rng) for _ in range(DRAWS))
            orders, ahead, enumerated = (
                [np.concatenate([prefix, names[draw]]) for draw in draws],
                relaxation.bound,
                False,
            )
        bound = max(bound, float(worth(instance.cover_times(prefix)[lacking <= 0]).sum()) + ahead)
        for order in orders:
            if (value := instance.value(order)) > best_value:
                best, best_value = instance.completed(order), value
    return best, bound, enumerated
