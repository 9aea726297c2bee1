"""`costs`: a method is asked for as many picks as the limit seems to pay for, until it is nearly filled."""

from collections.abc import Callable

import numpy as np

from gist_select._checks import NO_ROWS
from gist_select._errors import InputError
from gist_select._result import Guarantee
from gist_select._typing import Array
from gist_select.api._candidates import Candidates
from gist_select.constraints._costs import CostLimit
from gist_select.selectors._method import Picks

SPARE = 1.02  # Picks that cost up to this many times the limit are trimmed. Beyond it, fewer are asked for.
NEARLY = 0.999
UNPROVEN = Guarantee(None, "the method's guarantee is for a number of picks, not for a total cost")


def within_limit(
    candidates: Candidates, limit: CostLimit, pick: Callable[[Candidates], Picks], shuffle: np.random.Generator | None
) -> Picks:
    """Rows count as in the caller's pool, here and for `pick`. The details are those of the first round.

    Picks are trimmed from the end, or at random with `shuffle`, for methods that return them group by group.
    """
    parts, chosen = [], NO_ROWS
    for group, total in enumerate(limit.totals or [limit.total]):
        mine = limit.costs[candidates.rows] <= total * (1 + 1e-12)
        mine &= limit.groups is None or (limit.groups[candidates.rows] == group) & (total > 0)
        mine[candidates.budget.preselected] = False
        if mine.any():
            own = CostLimit(limit.costs, total * (1 + 1e-12) if limit.totals else total)
            parts.append(_filled(candidates.only(mine), own, pick, shuffle))
            chosen = np.concatenate([chosen, parts[-1].rows])
    if not parts:
        raise InputError("the quota leaves no group enough for its cheapest row: raise k")
    return parts[0]._replace(rows=chosen[limit.fitting(NO_ROWS, chosen)], guarantee=UNPROVEN, minimum=None)


def _filled(
    candidates: Candidates, limit: CostLimit, pick: Callable[[Candidates], Picks], shuffle: np.random.Generator | None
) -> Picks:
    costs, chosen, rounds = limit.costs[candidates.rows], NO_ROWS, []
    open_rows = ~np.isin(np.arange(len(costs)), candidates.budget.preselected)
    while True:
        left = limit.total - limit.spent(chosen)
        open_rows &= costs <= left
        if not open_rows.any() or left < (1 - NEARLY) * limit.total:
            break
        fixed = np.concatenate([candidates.budget.preselected, np.searchsorted(candidates.rows, chosen)])
        rest = candidates.asking_for(1, fixed).only(open_rows)
        rounds.append(_about(left, rest, costs[open_rows], limit, pick))
        offered = rounds[-1].rows
        order = np.arange(len(offered)) if shuffle is None else shuffle.permutation(len(offered))
        chosen = np.concatenate([chosen, offered[np.sort(order[limit.fitting(chosen, offered[order])])]])
        open_rows[np.searchsorted(candidates.rows, offered)] = False
    return rounds[0]._replace(rows=chosen)


def _about(
    left: float, candidates: Candidates, costs: Array, limit: CostLimit, pick: Callable[[Candidates], Picks]
) -> Picks:
    """Picks that cost at most a little more than what is `left`, among open rows with these `costs`."""
    count = len(costs) if costs.sum() <= left else int(left / costs.mean() * (1 + 1e-12))
    for attempt in range(len(costs)):
        picks = pick(candidates.asking_for(count, candidates.budget.preselected))
        spent = limit.spent(picks.rows)
        better = min(len(costs), max(1, int(count * left / spent))) if spent else count
        # A method that favours cheap rows gets one more try, so that most picks are made together.
        if not (spent > SPARE * left and better < count - 1) and not (attempt == 0 and better > 1.1 * count + 1):
            break
        count = better
    return picks
