"""Branch and bound for max-sum diversification, under any submodular utility and matroid."""

import numpy as np

from gist_select._progress import Deadline
from gist_select._typing import Array
from gist_select.solvers._reach import require_reach as require_reach
from gist_select.solvers.max_sum._problem import MaxSum

MOST_SUBSETS_LOG10 = 14
DEFAULT_NODES = 1_000_000


def branch_and_bound(problem: MaxSum, start: Array, nodes: int, deadline: Deadline) -> tuple[Array, float, int]:
    """The best set found, a bound on the optimum (its own value if the search ended), and the nodes visited."""
    k, candidates = problem.budget.k, np.flatnonzero(problem.budget.open_rows())
    distances = problem.lam * problem.space.full_matrix("exact")
    best, best_value = start, problem.value(start)
    # Each entry: a bound, the picks, their value, and the rows that may follow.
    stack = [(np.inf, candidates[:0], 0.0, candidates)]
    visited = 0
    with problem.monitor.task("Exact search", nodes) as advance:
        while stack and (visited == 0 or (visited < nodes and not deadline.passed)):
            advance(visited)
            bound, picks, value, rows = stack.pop()
            if bound <= best_value:
                continue
            visited += 1
            missing = k - len(picks)
            if problem.matroid or problem.budget.has_quota:
                rows = rows[np.flatnonzero([problem.allows(np.append(picks, row)) for row in rows])]
            if len(rows) < missing:
                continue
            gains = problem.gains_after(picks)[rows] + distances[picks][:, rows].sum(0)
            if missing == 1:
                if value + gains.max() > best_value:
                    best, best_value = np.append(picks, rows[gains.argmax()]), value + gains.max()
                continue
            # A row brings its gain, and half of its longest distances to the rows still to come.
            hopes = gains + np.sort(distances[rows][:, rows], axis=1)[:, 1 - missing :].sum(1) / 2
            order = np.argsort(-hopes, kind="stable")
            rows, gains = rows[order], gains[order]
            bounds = value + np.convolve(hopes[order], np.ones(missing), "valid")
            if not problem.utility.submodular:
                bounds[:] = np.inf
            for place in np.flatnonzero(bounds > best_value)[::-1]:
                stack.append((bounds[place], np.append(picks, rows[place]), value + gains[place], rows[place + 1 :]))
    return np.sort(best), max([best_value, *(entry[0] for entry in stack)]), visited
