"""A call of `select` or `select_nested`: check its arguments once, and fill its budgets from the smallest up."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._classes import encode_labels
from gist_select._errors import InputError
from gist_select._frames import in_order_of
from gist_select._labels import Labels, read_labels
from gist_select._progress import Monitor, log
from gist_select._result import Selection
from gist_select._spellings import warn_of_spellings
from gist_select._typing import Array
from gist_select.api._candidates import Candidates
from gist_select.api._inputs import Points, as_graph, digest
from gist_select.api._methods import METHODS, readers_of
from gist_select.api._narrowing import explained_by, near_copies, near_target, topped_up
from gist_select.api._plan import Monitoring, Plan
from gist_select.api._runtime import Runtime
from gist_select.api._scores import predictions
from gist_select.constraints._budget import Budget, Quota
from gist_select.constraints._costs import CostLimit
from gist_select.evidence._dynamics import Dynamics
from gist_select.evidence._side_info import SideInfo
from gist_select.neighbors._graph import NeighborGraph
from gist_select.spaces._source import RowReader


@dataclass(frozen=True)
class Step:
    """One budget. With a `limit` on costs, `budget` holds only the preselected rows. `open_rows` is a mask."""

    budget: Budget
    limit: CostLimit | None
    open_rows: Array

    @property
    def amount(self) -> float:
        return self.limit.total if self.limit else self.budget.k

    def after(self, picks: Array) -> "Step | None":
        """What is left to do beside these picks, if anything."""
        if len(picks) == 0:
            return self
        open_rows = self.open_rows.copy()
        open_rows[picks] = False
        if self.limit is None:
            return Step(self.budget.after(picks), None, open_rows) if self.budget.k > len(picks) else None
        limit, fixed = self.limit.after(picks), np.concatenate([self.budget.preselected, picks])
        open_rows &= limit.fits()
        return Step(replace(self.budget, preselected=fixed), limit, open_rows) if open_rows.any() else None


@dataclass(frozen=True)
class Task:
    """The checked arguments. `everything` is the whole pool, and `steps` are the budgets in the caller's order."""

    everything: Candidates
    steps: list[Step]
    plan: Plan
    labels: Any
    target: RowReader | None
    avoided: Array
    avoid_within: float | None

    @staticmethod
    def checked(
        embeddings: Any,
        amounts: Sequence[Any],
        runtime: Runtime,
        *,
        metric: str,
        costs: Any,
        scores: Any,
        logits: Any,
        labels: Any,
        label_kind: str | None,
        dynamics: Dynamics | None,
        quota: Quota,
        groups: Any,
        preselected: Any,
        avoid: Any,
        avoid_within: float | None,
        target: Any,
        graph: Any,
        plan: Plan,
    ) -> "Task":
        pool, method, by_label = (
            Points(embeddings, "embeddings", metric, runtime),
            plan.method,
            plan.partition == "labels",
        )
        scores, logits, labels = in_row_order(embeddings, scores, logits, labels)
        costs = in_order_of(embeddings, costs, "costs")
        limits = [None if costs is None else CostLimit.checked(pool.size, k, costs) for k in amounts]
        needs_classes = (quota is not None and groups is None) or by_label or method.needs_classes
        found = checked_labels(labels, label_kind, pool, needs_classes)
        labels = found.spelled(found.values) if needs_classes and found and found.as_matrix else labels
        if groups is not None:
            groups = in_order_of(embeddings, groups, "groups")
            names, places = encode_labels(groups, pool.size, partial=True, name="groups")
            groups, quota = [names[place] for place in places.tolist()], "proportional" if quota is None else quota
        groups = labels if groups is None else groups
        budgets = [
            Budget.checked(pool.size, 1 if limit else k, preselected, groups, None if limit else quota)
            for k, limit in zip(amounts, limits, strict=True)
        ]
        if dynamics is not None and "dynamics" not in method.reads:
            readers = " or ".join(map(repr, readers_of("dynamics")))
            raise InputError(
                f"only method={readers} reads dynamics: give {method.name!r} scores, such as dynamics.el2n()"
            )
        side_info = checked_side_info(found if "labels" in method.reads else None, logits, pool.size)
        side_info = side_info.with_dynamics(dynamics, pool.size)
        scores = side_info.margins if scores is None else scores
        scores = None if scores is None else _scaled(_checks.vector(scores, "scores", pool.size, signed=True))
        graph = _checked_graph(graph, pool, plan.partition)
        target = pool.other(target, "target")
        avoided, avoid_within = _avoided(pool, avoid, avoid_within, budgets[0].preselected)
        with explained_by(avoided, avoid_within):
            steps = [_step(*asked, groups, quota, avoided) for asked in zip(budgets, limits, strict=True)]
        parts = encode_labels(labels)[1] if by_label else None
        everything = Candidates(pool, graph, np.arange(pool.size), scores, side_info, parts, budgets[0])
        return Task(everything, steps, plan, labels, target, avoided, avoid_within)

    def selections(self) -> list[Selection]:
        """One for each step, each beginning with the picks of the next smaller."""
        results, picks, latest = {}, _checks.NO_ROWS, None
        with self._monitoring() as monitoring:
            for place, step in sorted(enumerate(self.steps), key=lambda item: item[1].amount):
                if rest := step.after(picks):
                    latest = self._extended(picks, rest, monitoring)
                assert latest is not None
                if latest.cost is not None and latest.cost < 0.95 * step.amount:
                    log.warning(
                        "The picks cost %.6g of the %.6g allowed: no other candidate fits", latest.cost, step.amount
                    )
                results[place], picks = latest, latest.indices
        return [results[place] for place in range(len(self.steps))]

    def _extended(self, earlier: Array, step: Step, monitoring: Monitoring) -> Selection:
        pool, plan, limit = replace(self.everything, budget=step.budget), self.plan, step.limit
        if self.target is None:
            result = plan.selection(pool.only(step.open_rows), limit, self.labels, monitoring, earlier)
        else:
            top_up = partial(topped_up, pool, step.open_rows, self.target, limit) if limit else None
            near = near_target(pool, step.open_rows, self.target, limit, plan.method)
            result = plan.selection(near, limit, self.labels, monitoring, earlier, top_up)
            result = replace(result, guarantee=None, guarantee_reason="only rows near the target were candidates")
        avoided = tuple(self.avoided.tolist())
        return replace(result, avoided=avoided, avoid_within=self.avoid_within, pool_size=len(pool.rows))

    @contextmanager
    def _monitoring(self) -> Iterator[Monitoring]:
        """Several steps share one checkpoint, in which each finds only what was saved for its own data and settings."""
        runtime = self.everything.points.runtime
        if len(self.steps) == 1:
            yield runtime.monitoring
            return
        outline = self.plan.method.name, self.plan.seed, self.everything.scores, [step.amount for step in self.steps]
        with runtime.monitoring(lambda: digest(len(self.everything.rows), *outline)) as monitor:

            def stage(job: Callable[[], str]) -> nullcontext[Monitor]:
                return nullcontext(monitor.within(job()[:16]) if monitor.checkpoint else monitor)

            yield stage


def _avoided(pool: Points, avoid: Any, within: Any, preselected: Array) -> tuple[Array, float | None]:
    """The open rows that copy one of `avoid`, and the distance below which they do."""
    within = None if within is None else _checks.number(within, "avoid_within")
    if avoid is None:
        if within is not None:
            raise InputError("avoid_within needs avoid")
        return _checks.NO_ROWS, None
    copies, within = near_copies(pool, avoid, within)
    return np.setdiff1d(copies, preselected), within


def _step(budget: Budget, limit: CostLimit | None, groups: Any, quota: Quota, avoided: Array) -> Step:
    """A budget among the rows that are not `avoided`."""
    size = len(budget.classes)
    open_rows = ~np.isin(np.arange(size), np.concatenate([avoided, budget.preselected]))
    if limit is None:
        if len(avoided):
            budget = Budget.checked(size, budget.k, budget.preselected, groups, quota, avoided)
        return Step(budget, None, open_rows)
    open_rows = limit.affordable(open_rows)
    return Step(budget, limit if quota is None else limit.shared(groups, quota, open_rows), open_rows)


def listed(values: Any, name: str) -> list[Any]:
    """One value or several, as a list of plain values that is not empty."""
    values = values.tolist() if hasattr(values, "tolist") else values
    values = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not values:
        raise InputError(f"{name} must not be empty")
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def in_row_order(embeddings: Any, scores: Any, logits: Any, labels: Any) -> list[Any]:
    named = {"scores": scores, "logits": logits, "labels": labels}
    return [in_order_of(embeddings, values, name) for name, values in named.items()]


def checked_labels(labels: Any, kind: str | None, pool: Points, needs_classes: bool = False) -> Labels | None:
    if labels is None:
        if kind is not None:
            raise InputError("label_kind needs labels")
        return None
    found = read_labels(labels, pool.size, kind or ("classes" if needs_classes else None), pool.gaps)
    if needs_classes and found.kind != "classes":
        methods = ", ".join(name for name, method in METHODS.items() if method.needs_classes)
        raise InputError(
            f"the labels are {found.kind}, but {methods}, partition='labels' and a quota without groups need classes"
        )
    if found is not labels:
        warn_of_spellings(found.names)
    return found


def checked_side_info(labels: Labels | None, logits: Any, rows: int) -> SideInfo:
    if logits is None:
        return SideInfo(labels)
    if isinstance(logits, SideInfo):  # From callers of our own, which have read the logits already.
        return replace(logits, labels=labels)
    margins, predicted = predictions(logits, "logits")
    _checks.same_length(len(margins), "logits", rows)
    return SideInfo(labels, margins, predicted)


def _scaled(scores: Array) -> Array:
    scores = scores / 2 - scores.min() / 2  # Halved, so that no difference overflows.
    return scores / (scores.max() or 1.0)


def _checked_graph(graph: Any, pool: Points, partition: Any) -> NeighborGraph | None:
    if graph is None:
        return None
    checked = as_graph(graph)
    if checked is None:
        raise InputError(f"graph must come from knn_graph, not be a {type(graph).__name__}")
    if partition:
        raise InputError("give graph or partition, not both")
    _checks.same_length(len(checked), "graph", pool.size)
    if pool.metric not in (checked.metric, "precomputed") and checked.backend != "given":
        raise InputError(f"graph was built with metric={checked.metric!r}, but metric is {pool.metric!r}")
    return checked
