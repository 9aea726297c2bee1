"""Run a method of `select` on its candidates, and measure the picks."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._progress import Monitor
from gist_select._result import AutoDetails, Guarantee, PartitionDetails, Selection
from gist_select._typing import Array
from gist_select.api._candidates import Candidates
from gist_select.api._inputs import digest
from gist_select.api._partitioned import check_partition, partitioned
from gist_select.api._spending import within_limit
from gist_select.constraints._budget import Budget
from gist_select.constraints._costs import CostLimit
from gist_select.evidence._evidence import findings
from gist_select.evidence._run import joined
from gist_select.evidence._survey import label_evidence
from gist_select.selectors._gist import threshold_steps
from gist_select.selectors._max_sum_greedy import summed_distance
from gist_select.selectors._method import Method, Picks, Request
from gist_select.selectors._scan import min_distance
from gist_select.spaces._space import Space

MEASURING_WORK = 2**39  # pairs x dimensions, up to which the picks' diversity is measured in full.
SAMPLED_PICKS = 2048
EXTENDED = Guarantee(None, "the picks of a smaller budget were kept, and the method added to them")

TopUp = Callable[[Candidates, Array], tuple[Candidates, Array]]
Monitoring = Callable[[Callable[[], str]], AbstractContextManager[Monitor]]  # As `Runtime.monitoring`.


@dataclass(frozen=True)
class Plan:
    """A method and its settings."""

    method: Method
    diversity: float
    eps: float
    seed: int
    partition: str | int | None
    verify: bool | None

    @staticmethod
    def checked(
        method: Method, diversity: Any, eps: Any, seed: Any, partition: Any, labels: Any, verify: bool | None
    ) -> "Plan":
        diversity, eps = _checks.number(diversity, "diversity", 0, 1), _checks.number(eps, "eps", 0, 1, strict=True)
        threshold_steps(eps)
        check_partition(partition)
        if partition == "labels" and labels is None:
            raise InputError("partition='labels' needs labels")
        return Plan(method, diversity, eps, _checks.integer(seed, "seed"), partition, verify)

    def selection(
        self,
        candidates: Candidates,
        limit: CostLimit | None,
        labels: Any,
        monitoring: Monitoring,
        earlier: Array,
        top_up: TopUp | None = None,
    ) -> Selection:
        """Run the method, and measure its picks. Rows count as in the caller's pool, as do the `labels`.

        The `earlier` picks are preselected among the candidates, and open the result. `top_up` may spend what is
        left of the limit.
        """
        method, spaces = self.method, _spaces(candidates)
        whole, space = spaces

        def job() -> str:
            parts = np.asarray(labels).astype(str) if self.partition == "labels" else self.partition
            code = method.name + method.source
            settings = (candidates.scores, candidates.budget, code, self.diversity, self.eps, self.seed, parts)
            # The rest counts only where it is given, so that checkpoints of earlier releases still match.
            narrowed = [candidates.rows] if candidates.rows[-1] >= len(candidates.rows) else []
            costs = [limit.costs, limit.total, *([limit.groups, limit.totals] if limit.totals else [])] if limit else []
            run = candidates.side_info.identity() if candidates.side_info.run else ()
            return digest(space.fingerprint(), *settings, *narrowed, *costs, *run)

        with monitoring(job) as monitor:

            def one_round(some: Candidates) -> Picks:
                stage = monitor.within(digest(some.rows, some.budget)[:16])
                own = spaces if some.points is candidates.points else _spaces(some)
                return self._picks(some, self._request(some, own, stage))

            if limit is None:
                picks = self._picks(candidates, self._request(candidates, spaces, monitor))
            else:
                in_groups = self.partition or method.picks_by_class or candidates.served is not None
                shuffle = np.random.default_rng(self.seed) if in_groups else None
                picks = self._within(limit, candidates, whole, one_round, shuffle, monitor)
                if top_up:
                    candidates, rows = top_up(candidates, picks.rows)
                    picks, spaces = picks._replace(rows=rows), _spaces(candidates)
                    whole = spaces[0]
                candidates = candidates.asking_for(len(picks.rows), candidates.budget.preselected)
            if len(earlier):
                picks = picks._replace(rows=np.concatenate([earlier, picks.rows]), guarantee=EXTENDED, minimum=None)
                fixed = np.setdiff1d(candidates.budget.preselected, np.searchsorted(candidates.rows, earlier))
                candidates = replace(candidates, budget=Budget.plain(len(candidates.rows), len(picks.rows), fixed))
            request, places = self._request(candidates, spaces, monitor), np.searchsorted(candidates.rows, picks.rows)
            distance, exact = _distance_term(
                request, picks._replace(rows=places), whole, method.distance == "mean", self.verify
            )
        mean = 0.0 if candidates.scores is None else float(candidates.scores[places].mean())
        objective = (1 - self.diversity) * mean + self.diversity * distance / (whole.diameter().value or 1.0)
        route, cost = picks.route or space.route, limit.spent(picks.rows) if limit else None
        return Selection(
            picks.rows, objective, mean, distance, exact, *picks.guarantee, method.name, route, picks.details, cost
        )

    def _within(
        self,
        limit: CostLimit,
        candidates: Candidates,
        space: Space,
        one_round: Callable[[Candidates], Picks],
        shuffle: np.random.Generator | None,
        monitor: Monitor,
    ) -> Picks:
        """A method that judges the labels does so once, on all candidates, for all of its rounds and groups."""
        side_info = candidates.side_info
        evidence = label_evidence(space, side_info.labels, monitor) if self.method.judges_labels else None
        picks = within_limit(
            replace(candidates, side_info=replace(side_info, evidence=evidence)), limit, one_round, shuffle
        )
        if evidence and isinstance(picks.details, AutoDetails | PartitionDetails):
            places, suggested = findings(
                joined(side_info.run, evidence)[0] if side_info.run else evidence, side_info.labels
            )
            doubtful = tuple(candidates.rows[list(places)].tolist())
            picks = picks._replace(details=replace(picks.details, doubtful=doubtful, suggested=suggested))
        return picks

    def _request(self, candidates: Candidates, spaces: tuple[Space, Space], monitor: Monitor) -> Request:
        for space in spaces:
            space.watch(monitor)
        settings = (self.diversity, self.eps, self.seed, monitor)
        return Request(
            spaces[1],
            candidates.scores,
            candidates.budget,
            *settings,
            side_info=candidates.side_info,
            rows=candidates.rows,
        )

    def _picks(self, candidates: Candidates, request: Request) -> Picks:
        """As rows of the caller's pool."""
        if self.partition:
            picks = partitioned(request, candidates.points, self.method, self.partition, candidates.parts)
        else:
            picks = self.method.run(request)
        details = picks.details
        if isinstance(details, AutoDetails | PartitionDetails):
            details = replace(details, doubtful=tuple(candidates.rows[list(details.doubtful)].tolist()))
        return picks._replace(rows=candidates.rows[picks.rows], details=details)


def _spaces(candidates: Candidates) -> tuple[Space, Space]:
    """That of the points, and the one that the method works on."""
    runtime, graph = candidates.points.runtime, candidates.graph
    with runtime.monitor.task("Reading"):
        whole = candidates.points.space()
        return whole, whole if graph is None else graph._space(runtime.device, runtime.memory)


def _work(space: Space, pairs: int) -> int:
    return pairs * getattr(space, "dimensions", 0)


def _distance_term(request: Request, picks: Picks, whole: Space, mean: bool, verify: bool | None) -> tuple[float, bool]:
    """The picks' mean or smallest distance, and whether that is the true figure."""
    rows, preselected = picks.rows, request.budget.preselected
    if request.pairs == 0:
        return (0.0, True) if mean else (whole.diameter().value, whole.diameter().exact)
    if picks.minimum is not None and request.space is whole:
        return picks.minimum, whole.route == "exact"
    in_full = _work(whole, request.pairs) <= MEASURING_WORK if verify is None else verify
    space = whole if in_full else request.space
    if not in_full and space.route == "exact":
        return _sampled(space, rows, preselected, mean), False
    if mean:
        return summed_distance(space, rows, preselected) / request.pairs, space.route == "exact"
    return min_distance(space, rows, preselected, request.monitor), space.route == "exact"


def _sampled(space: Space, rows: Array, preselected: Array, mean: bool) -> float:
    """From some picks to all the others: an estimate of the mean, or an upper bound on the minimum."""
    rng = np.random.default_rng(0)
    some, rest = np.split(rng.permutation(rows), [min(SAMPLED_PICKS // 8, (len(rows) + 1) // 2)])
    others = np.sort(np.concatenate([rest, preselected]))
    if mean:
        return float(space.matrix(some, rng.permutation(others)[:SAMPLED_PICKS]).mean())
    return float(space.nearest(some, others).min())
