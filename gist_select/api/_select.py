"""`select` and `select_nested`: the front door for training subsets."""

from collections.abc import Sequence
from typing import Any

from gist_select._atomic import PathLike
from gist_select._device import Device, Memory, exact_math
from gist_select._result import Selection
from gist_select.api._methods import as_method
from gist_select.api._own import Selector
from gist_select.api._plan import Plan
from gist_select.api._runtime import Runtime
from gist_select.api._task import Task, listed
from gist_select.constraints._budget import Quota
from gist_select.engines._engine import Engine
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
    method: str | Selector = "auto",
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

    Args:
        embeddings: (rows, features), a neighbour graph, or a matrix with `metric="precomputed"`.
        k: a count, or a share of the rows.
        scores: one number a row, higher for rows more worth having, such as `margin(logits)`.
        logits: a classifier's (rows, classes) logits or probabilities. Their margins are the scores,
            unless `scores` are given, and "auto" also reads the predicted classes.
        dynamics: what a training run recorded, from which "auto" tells hard rows from wrong labels.
        method: the name of a built-in method, such as "auto", "gist", "facility_location", "herding" or "random";
            or a function of your own from a `Problem` to its picks. A method that needs no scores ignores them.
        diversity: from 0, for scores alone, to 1, for distances alone. For "ccs" it sets how many hard rows are cut.
        metric: "euclidean", "cosine" or "precomputed".
        labels: for each row a class, a number to predict, or several labels (a list, or a row of 0 and 1);
            None or NaN where unknown. "auto" uses all three kinds, and "herding" and "ccs" use classes.
        label_kind: "classes", "numbers" or "sets", where the labels could be more than one of these.
        groups: one name a row, such as its source, for `quota` to go by. The quota is then "proportional" by default.
        quota: how the classes or `groups` share `k`: "proportional", "balanced", "equal", or a mapping from each
            to its count, its cost or its share.
        preselected: rows that you have already. They count for distances, but not toward `k`.
        avoid: a test set's embeddings, a dict of several, or what `deduplicate` found against them. No pick is a leak,
            in the sense of `deduplicate`.
        avoid_within: a distance below which a row is a leak, in place of the default rule.
        target: embeddings of what the model will face. The picks come from near each of them.
        costs: one number a row, such as its tokens. `k` is then a total, or a share of all costs, which the
            picks nearly fill and never exceed.
        seed: the same input and seed give the same picks.
        device: "cpu" or "cuda". By default that of a tensor, and otherwise CUDA if there is one.
        eps: the step between GIST's thresholds.
        graph: select on this neighbour graph of the embeddings, as the GIST paper does.
        partition: solve parts separately: "labels", "clusters", a number of clusters, or "random",
            which suits "max_sum".
        verify: where the method did not learn the picks' true diversity, measure it in full (True)
            or not (False). By default it is measured if that takes seconds.
        memory: the working memory, such as "8GB". By default 4GB on the host, and most of what is free on a GPU.
        engine: a `RayEngine`, to spread the work.
        checkpoint: a file to save progress to, and to resume from.
        checkpoint_every: the seconds between two saves.
        progress: show progress bars.
    """
    runtime = Runtime.checked(embeddings, device, memory, engine, progress, checkpoint, checkpoint_every)
    task = Task.checked(
        embeddings,
        [k],
        runtime,
        metric=metric,
        costs=costs,
        scores=scores,
        logits=logits,
        labels=labels,
        label_kind=label_kind,
        dynamics=dynamics,
        quota=quota,
        groups=groups,
        preselected=preselected,
        avoid=avoid,
        avoid_within=avoid_within,
        target=target,
        graph=graph,
        plan=Plan.checked(as_method(method), diversity, eps, seed, partition, labels, verify),
    )
    return task.selections()[0]


@restarted_smaller
@exact_math()
def select_nested(
    embeddings: Any,
    budgets: Sequence[int | float],
    *,
    scores: Any = None,
    logits: Any = None,
    dynamics: Dynamics | None = None,
    method: str | Selector = "auto",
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
) -> list[Selection]:
    """Pick one subset for each budget, so that each holds the smaller ones.

    The smallest is what `select` picks. Each larger one begins with the picks of the last, and the method adds to
    them. So a subset does not depend on the larger budgets, and the list can be extended later.

    Args:
        embeddings: (rows, features), a neighbour graph, or a matrix with `metric="precomputed"`.
        budgets: counts or shares, in any order, each as `k` of `select`. The results come in the same order.
        scores: one number a row, higher for rows more worth having.
        logits: a classifier's (rows, classes) logits or probabilities.
        dynamics: what a training run recorded, for "auto".
        method: the name of a built-in method, or a function of your own from a `Problem` to its picks.
        diversity: from 0, for scores alone, to 1, for distances alone.
        metric: "euclidean", "cosine" or "precomputed".
        labels: for each row a class, a number to predict, or several labels; None or NaN where unknown.
        label_kind: "classes", "numbers" or "sets", where the labels could be more than one of these.
        groups: one name a row, for `quota` to go by.
        quota: how the classes or `groups` share each budget: "proportional", "balanced", "equal", or a mapping from
            each to its share. Nesting comes first, so rounding can leave a class a pick above or below its due.
        preselected: rows that you have already. They count for distances, but toward no budget.
        avoid: a test set's embeddings, a dict of several, or what `deduplicate` found against them. No pick is a leak,
            in the sense of `deduplicate`.
        avoid_within: a distance below which a row is a leak, in place of the default rule.
        target: embeddings of what the model will face.
        costs: one number a row. The budgets are then totals, or shares of all costs.
        seed: the same input and seed give the same picks.
        device: "cpu" or "cuda".
        eps: the step between GIST's thresholds.
        graph: select on this neighbour graph of the embeddings.
        partition: solve parts separately: "labels", "clusters", a number of clusters, or "random".
        verify: whether to measure each subset's true diversity in full.
        memory: the working memory, such as "8GB".
        engine: a `RayEngine`, to spread the work.
        checkpoint: a file to save progress to, and to resume from.
        checkpoint_every: the seconds between two saves.
        progress: show progress bars.
    """
    runtime = Runtime.checked(embeddings, device, memory, engine, progress, checkpoint, checkpoint_every)
    task = Task.checked(
        embeddings,
        listed(budgets, "budgets"),
        runtime,
        metric=metric,
        costs=costs,
        scores=scores,
        logits=logits,
        labels=labels,
        label_kind=label_kind,
        dynamics=dynamics,
        quota=quota,
        groups=groups,
        preselected=preselected,
        avoid=avoid,
        avoid_within=avoid_within,
        target=target,
        graph=graph,
        plan=Plan.checked(as_method(method), diversity, eps, seed, partition, labels, verify),
    )
    return task.selections()
