"""Greedy under a submodular utility and a distance threshold, and GIST's sweep over such runs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gist_select._checks import NO_ROWS
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.selectors._goal import Leader
from gist_select.selectors._pairwise_picks import pairwise_picks
from gist_select.selectors._shortlist import SHORTLIST, all_leveled, shortlist
from gist_select.spaces._space import Pairs, Space
from gist_select.utilities._pairwise import Penalised
from gist_select.utilities._utility import Utility, all_gains, checked_gains, with_rows


@dataclass
class Run:
    """A greedy run so far. `bounds` are old gains, which submodularity makes upper bounds."""

    utility: Utility
    bounds: Array
    picks: Array
    gains: Array

    @staticmethod
    def start(utility: Utility, size: int, monitor: Monitor) -> "Run":
        return Run(utility.copy(), all_gains(utility, np.arange(size), monitor), NO_ROWS, np.empty(0))

    def continued(self, picks: Array, gains: Array) -> "Run":
        """A copy that has gone on to these picks, of which its own are a prefix."""
        return Run(with_rows(self.utility, picks[len(self.picks) :]), self.bounds.copy(), picks, gains)


class _Greedy:
    """Advances one run under one threshold, a shortlist at a time."""

    def __init__(self, space: Space, budget: Budget, run: Run, threshold: float, monitor: Monitor) -> None:
        self.space, self.budget, self.run, self.threshold, self.monitor = space, budget, run, threshold, monitor
        self.alive = budget.open_rows(run.picks)
        # Rows are checked against the picks only when they reach a shortlist.
        self.checked = np.zeros(space.size, np.int64)
        self.width = max(SHORTLIST, space.size // 64)

    def advance(self) -> bool:
        """Make the picks that one shortlist allows. False once no more can follow."""
        run = self.run
        if not run.utility.submodular:
            run.bounds[self.alive] = all_gains(run.utility, np.flatnonzero(self.alive), self.monitor)
        rows, rival_value, rival_row = shortlist(np.where(self.alive, all_leveled(run.bounds), -np.inf), self.width)
        if len(rows) == 0:
            return False
        rows = self._unblocked(rows)
        run.utility._restrict(self.alive.copy())
        picks = self._pick(rows, rival_value, rival_row) if len(rows) else NO_ROWS
        run.picks, run.gains = (np.concatenate([run.picks, picks]), np.concatenate([run.gains, run.bounds[picks]]))
        self.alive &= self.budget.open_rows(run.picks)
        return len(run.picks) < self.budget.k

    def _unblocked(self, rows: Array) -> Array:
        chosen = np.concatenate([self.budget.preselected, self.run.picks])
        if self.threshold > 0 and (seen := self.checked[rows].min()) < len(chosen):
            # While picks are few beside the shortlist's work, one product serves every row.
            everyone = self.space.size * (len(chosen) - seen) <= 16 * len(rows) * len(chosen)
            due = np.flatnonzero(self.alive) if everyone else rows
            unseen = chosen[self.checked[due].min() :]
            self.alive[due[self.space.conflicts(due, unseen, self.threshold).row]] = False
            self.checked[due] = len(chosen)
        return rows[self.alive[rows]]

    def _pick(self, rows: Array, rival_value: float, rival_row: int) -> Array:
        run, utility = self.run, self.run.utility
        classes, room = self.budget.classes[rows], self.budget.room(run.picks)
        if isinstance(utility, Penalised):
            edges = utility.penalties.indptr, utility.penalties.indices, utility.penalties.data
            conflicts = self._conflicts(rows, np.arange(len(rows)))
            rival = rival_value, rival_row
            return pairwise_picks(rows, rival, classes, room, conflicts, edges, utility.current, run.bounds)
        values = all_leveled(run.bounds[rows])
        stale = np.full(len(rows), utility.submodular)
        blocked_by: tuple[Array, Array] | None = None
        picks = []
        while True:
            best = int(values.argmax())
            if values[best] == -np.inf or (values[best], -rows[best]) < (rival_value, -rival_row):
                break
            if stale[best]:
                due = self._most_promising(values, stale, best, rival_value)
                run.bounds[rows[due]] = gains = checked_gains(utility, rows[due])
                values[due], stale[due] = all_leveled(gains), False
                continue
            utility.commit(int(rows[best]))
            picks.append(rows[best])
            if not utility.submodular:
                break
            values[best] = -np.inf
            stale[:] = True
            room[classes[best]] -= 1
            if room[classes[best]] == 0:
                values[classes == classes[best]] = -np.inf
            if self.threshold > 0:
                blocked_by = blocked_by or self._conflicts(rows, np.append(np.flatnonzero(values >= rival_value), best))
                starts, others = blocked_by
                values[others[starts[best] : starts[best + 1]]] = -np.inf
        return np.array(picks, np.int64)

    def _most_promising(self, values: Array, stale: Array, best: int, rival_value: float) -> Array:
        """The best row alone right after a pick, since it often keeps its lead; else a batch of stale ones."""
        if stale.all():
            return np.array([best])
        fresh_best = max(values[~stale].max(), rival_value, -np.finfo(float).max)
        due = np.flatnonzero(stale & (values >= fresh_best))
        batch = self.run.utility.batch
        return due if len(due) <= batch else due[np.argsort(-values[due], kind="stable")[:batch]]

    def _conflicts(self, rows: Array, places: Array) -> tuple[Array, Array]:
        """Which of these places in `rows` block each other, in compressed sparse row form."""
        if self.threshold == 0:
            return np.zeros(len(rows) + 1, np.int64), np.empty(0, np.int64)
        places = np.unique(places)
        pairs = self.space.conflicts(rows[places], rows[places], self.threshold)
        order = np.argsort(pairs.row, kind="stable")
        return np.searchsorted(places[pairs.row[order]], np.arange(len(rows) + 1)), places[pairs.target[order]]

    def utility_bound(self) -> float:
        """What the run can reach at most: its utility and the best of its old gains."""
        run = self.run
        if not run.utility.submodular:
            return np.inf
        gains, room = np.maximum(run.bounds[self.alive], 0), self.budget.k - len(run.picks)
        if room < len(gains):
            gains = np.partition(gains, len(gains) - room - 1)[len(gains) - room :]
        return float(run.gains.sum() + gains.sum())


def lazy_greedy(space: Space, utility: Utility, budget: Budget, monitor: Monitor) -> Run:
    space.watch(monitor)
    run = Run.start(utility, space.size, monitor)
    if saved := monitor.restore():
        run = replace(run.continued(saved["picks"], saved["gains"]), bounds=saved["bounds"].copy())
    greedy = _Greedy(space, budget, run, 0.0, monitor)
    with monitor.task("Picking", budget.k) as advance:
        while greedy.advance():
            advance(len(run.picks))
            monitor.keep({"picks": run.picks, "gains": run.gains, "bounds": run.bounds}.copy)
    return run


def stochastic_greedy(
    utility: Utility, budget: Budget, eps: float, rng: np.random.Generator, monitor: Monitor
) -> Array:
    """Each pick is the best of (n / k) ln(1 / eps) random candidates (Mirzasoleiman et al.)."""
    utility, picks = utility.copy(), NO_ROWS
    sample = math.ceil(len(budget.classes) / budget.k * math.log(1 / eps))
    with monitor.task("Picking", budget.k) as advance:
        while len(picks) < budget.k:
            candidates = np.flatnonzero(budget.open_rows(picks))
            rows = np.sort(rng.choice(candidates, min(sample, len(candidates)), replace=False))
            picks = np.append(picks, rows[all_gains(utility, rows, monitor).argmax()])
            utility.commit(int(picks[-1]))
            advance(len(picks))
    return picks


def running_minimum(space: Space, picks: Array, preselected: Array, known: Array = NO_ROWS) -> Array:
    """The minimum distance of each prefix of `picks`, given that of the shortest prefixes."""
    minima = np.concatenate([known, space.nearest(picks[len(known) :], preselected)])
    start = len(known)
    while start < len(picks):
        stop = min(len(picks), start + max(64, start))
        rows, targets = picks[start:stop], picks[:stop]
        radius = minima[start - 1] if start else np.inf
        if radius > 0:
            pairs = Pairs.join(space.close_pairs(rows, targets, np.full(stop, radius)))
            _lower_minima(space, pairs.where(pairs.target < pairs.row + start), rows, targets, minima[start:])
        minima[:stop], start = np.minimum.accumulate(minima[:stop]), stop
    minima[1:] = np.minimum(minima[1:], space.ceiling)
    return minima


def _lower_minima(space: Space, pairs: Pairs, rows: Array, targets: Array, minima: Array) -> None:
    bounds = minima[: len(rows)].copy()
    np.minimum.at(bounds, pairs.row, pairs.high)
    pairs = pairs.where(pairs.low <= np.minimum.accumulate(bounds)[pairs.row])
    space.refine(pairs, np.ones(len(pairs.row), bool), rows, targets)
    np.minimum.at(minima, pairs.row, pairs.high)


def sweep_lazily(space: Space, utility: Utility, thresholds: Array, leader: Leader, monitor: Monitor) -> None:
    """Run the thresholds in ascending order. Each starts from the longest prefix of the last that it allows."""
    budget = leader.goal.budget
    snapshots = [Run.start(utility, space.size, monitor)]
    picks, gains, minima, pruned = NO_ROWS, np.empty(0), np.empty(0), False
    with monitor.task("Thresholds", len(thresholds)) as advance:
        for number, threshold in enumerate(thresholds.tolist()):
            stage = monitor.within(str(number))
            shared = int((minima >= threshold).sum())
            if saved := stage.restore():
                picks, gains, minima, pruned = (saved["picks"], saved["gains"], saved["minima"], bool(saved["pruned"]))
                del snapshots[1:]
            elif number == 0 or shared < len(picks):
                snapshots = [snapshot for snapshot in snapshots if len(snapshot.picks) <= shared]
                run = snapshots[-1].continued(picks[:shared], gains[:shared])
                pruned = not _finish(_Greedy(space, budget, run, threshold, monitor), snapshots, leader)
                picks, gains = run.picks, run.gains
                minima = running_minimum(space, picks, budget.preselected, minima[:shared])
            stage.keep({"picks": picks, "gains": gains, "minima": minima, "pruned": pruned}.copy, final=True)
            minimum, total = float(minima.min(initial=np.inf)), float(gains.sum())
            leader.record(threshold, len(picks), total, minimum, pruned)
            if not pruned:
                leader.offer(picks, total, minimum, threshold)
            advance(number + 1)


def _finish(greedy: _Greedy, snapshots: list[Run], leader: Leader) -> bool:
    """Run to the end, leaving snapshots at growing sizes. False if a bound stopped the run first."""
    run, goal = greedy.run, leader.goal
    minima = np.empty(0)
    while greedy.advance():
        if goal.exact_k and len(run.picks) + greedy.alive.sum() < goal.budget.k:
            return False
        if len(run.picks) > 1.3 * len(snapshots[-1].picks):
            snapshots.append(run.continued(run.picks, run.gains))
            if greedy.threshold > 0:
                minima = running_minimum(greedy.space, run.picks, goal.budget.preselected, minima)
                if goal.hopeless(greedy.utility_bound(), minima[-1], leader.objective):
                    return False
    return True
