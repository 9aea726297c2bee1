"""`select`: the front door for training subsets."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._atomic import PathLike
from gist_select._classes import encode_labels
from gist_select._device import Device, Memory, exact_math
from gist_select._errors import InputError
from gist_select._frames import in_order_of
from gist_select._labels import Labels, read_labels
from gist_select._result import Selection
from gist_select._spellings import warn_of_spellings
from gist_select._typing import Array
from gist_select.api._candidates import Candidates
from gist_select.api._inputs import Points, as_graph
from gist_select.api._methods import LABEL_READERS
from gist_select.api._narrowing import explained_by, near_copies, near_target, topped_up
from gist_select.api._plan import Plan
from gist_select.api._runtime import Runtime
from gist_select.api._scores import predictions
from gist_select.constraints._budget import Budget, Quota
from gist_select.constraints._costs import CostLimit
from gist_select.engines._engine import Engine
from gist_select.evidence._clues import Clues
from gist_select.evidence._dynamics import Dynamics
from gist_select.neighbors._graph import NeighborGraph
from gist_select.spaces._workspace import restarted_smaller


@restarted_smaller
@exact_math()
def select(
    embeddings: Any,
    k: int | float,
    *,
    scores: Any = None,
    logits: Any = None,
    dynamics: Dynamics | None = None,
    method: str = "auto",
    diversity: float = 0.5,
    metric: str = "euclidean",
    labels: Any = None,
    label_kind: str | None = None,
    groups: Any = None,
    quota: Quota = None,
    preselected: Any = None,
    avoid: Any = None,
    avoid_within: float | None = None,
    target: Any = None,
    costs: Any = None,
    seed: int = 0,
    device: Device = None,
    eps: float = 0.05,
    graph: NeighborGraph | None = None,
    partition: str | int | None = None,
    verify: bool | None = None,
    memory: Memory = None,
    engine: Engine | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    progress: bool = False,
) -> Selection:
    """Pick `k` rows that are valuable and far apart.

    The objective is `(1 - diversity) * mean(scores scaled to [0, 1]) + diversity * distance / diameter`,
    where the distance is the mean over pairs for "max_sum", and the smallest for every other method.

    From what, and how much:
        embeddings: (rows, features), a neighbour graph, or a matrix with `metric="precomputed"`.
        metric: "euclidean", "cosine" or "precomputed".
        k: a count, or a share of the rows.
        costs: one number a row, such as its tokens. `k` is then a total, or a share of all costs, which the
            picks nearly fill and never exceed.

    What you know of the rows:
        scores: one number a row, higher for rows more worth having, such as `margin(logits)`.
        logits: a classifier's (rows, classes) logits or probabilities. Their margins are the scores,
            unless `scores` are given, and "auto" also reads the predicted classes.
        labels: for each row a class, a number to predict, or several labels (a list, or a row of 0 and 1);
            None or NaN where unknown. "auto" uses all three kinds, and "herding" and "ccs" use classes.
        label_kind: "classes", "numbers" or "sets", where the labels could be more than one of these.
        dynamics: what a training run recorded, from which "auto" tells hard rows from wrong labels.

    What the picks must do:
        quota: how the classes or `groups` share `k`: "proportional", "balanced", "equal", or a mapping from each
            to its count, its cost or its share.
        groups: one name a row, such as its source, for `quota` to go by. The quota is then "proportional" by default.
        preselected: rows that you have already. They count for distances, but not toward `k`.
        avoid: embeddings, such as a test set. No pick is a near-copy of one.
        avoid_within: the distance below which a row is such a copy. By default it is chosen from the data.
        target: embeddings of what the model will face. The picks come from near each of them.

    How to choose:
        method: "auto", "gist", "max_sum", "max_min", "mmr", "facility_location", "sparse_facility_location",
            "submod", "gist_submod", "tilted", "herding", "ccs", "top_k" or "random".
            A method that needs no scores ignores them.
        diversity: from 0, for scores alone, to 1, for distances alone.
        seed: the same input and seed give the same picks.
        eps: the step between GIST's thresholds.

    Shortcuts for large pools:
        graph: select on this neighbour graph of the embeddings, as the GIST paper does.
        partition: solve parts separately: "labels", "clusters", a number of clusters, or "random",
            which suits "max_sum".
        verify: where the method did not learn the picks' true diversity, measure it in full (True)
            or not (False). By default it is measured if that takes seconds.

    How to run:
        device: "cpu" or "cuda". By default that of a tensor, and otherwise CUDA if there is one.
        memory: the working memory on the host and on the device, such as "8GB". Default 4GB.
        engine: a `RayEngine`, to spread the work.
        checkpoint: a file to save progress to every `checkpoint_every` seconds, and to resume from.
        progress: show progress bars.
    """
    runtime = Runtime.checked(embeddings, device, memory, engine, progress, checkpoint, checkpoint_every)
    pool = Points(embeddings, "embeddings", metric, runtime)
    scores, logits, labels = in_row_order(embeddings, scores, logits, labels)
    limit = None if costs is None else CostLimit.checked(pool.size, k, in_order_of(embeddings, costs, "costs"))
    needs_classes = (quota is not None and groups is None) or partition == "labels" or method in ("herding", "ccs")
    found = checked_labels(labels, label_kind, pool, needs_classes)
    labels = found.spelled(found.values) if needs_classes and found and found.as_matrix else labels
    if groups is not None:
        names, places = encode_labels(in_order_of(embeddings, groups, "groups"), pool.size, partial=True, name="groups")
        groups, quota = [names[place] for place in places.tolist()], "proportional" if quota is None else quota
    groups = labels if groups is None else groups
    budget = Budget.checked(pool.size, 1 if limit else k, preselected, groups, None if limit else quota)
    plan = Plan.checked(method, diversity, eps, seed, partition, labels, verify)
    if dynamics is not None and method != "auto":
        raise InputError(f"only method='auto' reads dynamics: give {method!r} scores, such as dynamics.el2n()")
    clues = checked_clues(found if method in LABEL_READERS else None, logits, pool.size)
    clues = clues.with_dynamics(dynamics, pool.size)
    scores = clues.margins if scores is None else scores
    scores = None if scores is None else _scaled(_checks.vector(scores, "scores", pool.size, signed=True))
    graph, avoid, target = (
        _checked_graph(graph, pool, partition),
        pool.other(avoid, "avoid"),
        pool.other(target, "target"),
    )
    if avoid_within is not None:
        avoid_within = _checks.number(avoid_within, "avoid_within")
        if avoid is None:
            raise InputError("avoid_within needs avoid")

    avoided = _checks.NO_ROWS
    if avoid is not None:
        avoided, avoid_within = near_copies(pool, avoid, avoid_within)
        avoided = np.setdiff1d(avoided, budget.preselected)
    with explained_by(avoided, avoid_within):
        if len(avoided) and not limit:
            budget = Budget.checked(pool.size, budget.k, budget.preselected, groups, quota, avoided)
        open_rows = ~np.isin(np.arange(pool.size), np.concatenate([avoided, budget.preselected]))
        open_rows = limit.affordable(open_rows) if limit else open_rows
        limit = limit.shared(groups, quota, open_rows) if limit and quota is not None else limit
    parts = encode_labels(labels)[1] if partition == "labels" else None
    candidates = Candidates(pool, graph, np.arange(pool.size), scores, clues, parts, budget)
    if target is None:
        result = plan.selection(candidates.only(open_rows), limit, labels)
    else:
        top_up = partial(topped_up, candidates, open_rows, target, limit) if limit else None
        result = plan.selection(near_target(candidates, open_rows, target, limit, method), limit, labels, top_up)
        result = replace(result, guarantee=None, guarantee_reason="only rows near the target were candidates")
    return replace(result, avoided=tuple(avoided.tolist()), avoid_within=avoid_within, pool_size=pool.size)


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
        raise InputError(
            f"the labels are {found.kind}, but herding, ccs, partition='labels' and a quota without groups need classes"
        )
    if found is not labels:
        warn_of_spellings(found.names)
    return found


def checked_clues(labels: Labels | None, logits: Any, rows: int) -> Clues:
    if logits is None:
        return Clues(labels)
    if isinstance(logits, Clues):  # From callers of our own, which have read the logits already.
        return replace(logits, labels=labels)
    margins, predicted = predictions(logits, "logits")
    _checks.same_length(len(margins), "logits", rows)
    return Clues(labels, margins, predicted)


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
