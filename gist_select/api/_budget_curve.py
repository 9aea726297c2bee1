"""`budget_curve`: how much data a probe needs, and whether selecting helps it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gist_select import _checks
from gist_select._classes import encode_labels
from gist_select._device import Device, Memory, exact_math
from gist_select._errors import InputError
from gist_select._frames import in_order_of
from gist_select._labels import Labels, read_labels
from gist_select._result import BudgetCurve, CurvePoint
from gist_select.api._inputs import Points
from gist_select.api._methods import as_method
from gist_select.api._own import Selector
from gist_select.api._runtime import Runtime
from gist_select.api._select import select
from gist_select.api._task import checked_labels, checked_side_info, in_row_order, listed
from gist_select.api._trial import RANDOM_DRAWS, Trial
from gist_select.evidence._linear import SCORES
from gist_select.selectors._method import Method
from gist_select.spaces._workspace import restarted_smaller

BUDGETS = (0.05, 0.1, 0.3, 0.5, 0.7)
LINEAR = "a linear probe"
NEAR_ENOUGH = 1.0  # Points of accuracy below that of all the data.


@restarted_smaller
@exact_math()
def budget_curve(
    embeddings: Any,
    labels: Any,
    *,
    label_kind: str | None = None,
    budgets: Sequence[int | float] = BUDGETS,
    methods: Sequence[str | Selector] = ("auto",),
    scores: Any = None,
    logits: Any = None,
    diversity: float = 0.5,
    metric: str = "euclidean",
    groups: Any = None,
    quota: str | None = None,
    preselected: Any = None,
    held_out: float = 0.2,
    repeats: int = 3,
    max_rows: int | None = None,
    seed: int = 0,
    device: Device = None,
    memory: Memory = None,
    progress: bool = False,
) -> BudgetCurve:
    """Estimate accuracy against budget for each method, beside a random subset and all the data.

    Some labelled rows are held out, each method selects from the others, and a linear probe on the embeddings
    trains on the picks and is judged on the held-out rows. The score is its accuracy for classes, its R² for
    numbers, and its mean average precision for sets, each in percent.

    Args:
        embeddings: (rows, features), or a matrix with `metric="precomputed"`.
        labels: for each row a class, a number to predict, or several labels; None or NaN where unknown.
        label_kind: "classes", "numbers" or "sets", where the labels could be more than one of these.
        budgets: counts, or shares of the rows that are not held out.
        methods: names of `select`'s methods, or selectors of your own. "random" is always added.
        scores: one number a row, higher for rows more worth having.
        logits: a classifier's (rows, classes) logits or probabilities.
        diversity: from 0, for scores alone, to 1, for distances alone.
        metric: "euclidean", "cosine" or "precomputed".
        groups: one name a row, for `quota` to go by.
        quota: "proportional", "balanced" or "equal". The random subsets have none.
        preselected: rows that you have already. Every probe trains on them too.
        held_out: the share of the labelled rows that judges.
        repeats: the number of different splits, over which the spread is taken.
        max_rows: work on a sample of at most this many rows, drawn from at most 100 classes.
        seed: for the splits and the methods.
        device: "cpu" or "cuda".
        memory: the working memory, such as "8GB".
        progress: show progress bars.
    """
    runtime = Runtime.checked(embeddings, device, memory, progress=progress)
    pool = Points(embeddings, "embeddings", metric, runtime)
    scores, logits, labels = in_row_order(embeddings, scores, logits, labels)
    pool.refuse_graph("budget_curve")
    budgets, compared = list(dict.fromkeys(listed(budgets, "budgets"))), _compared(listed(methods, "methods"))
    if quota is not None:
        _checks.choice(quota, "quota", ("proportional", "balanced", "equal"))
    held_out, repeats = _checks.number(held_out, "held_out", 0, 1, strict=True), _checks.integer(repeats, "repeats", 1)
    needs_classes = (quota is not None and groups is None) or any(method.needs_classes for method in compared)
    found = checked_labels(labels, label_kind, pool, needs_classes)
    side_info, trial = (
        checked_side_info(found, logits, pool.size),
        Trial(pool, found, preselected, held_out, max_rows, seed),
    )
    scores = None if scores is None else _checks.vector(scores, "scores", pool.size, signed=True)
    if groups is not None:
        groups = encode_labels(in_order_of(embeddings, groups, "groups"), pool.size, partial=True, name="groups")[1]
    elif quota is not None:
        groups = trial.classes
    counts, results = [trial.count(budget) for budget in budgets], defaultdict(list)
    with runtime.monitor.task("Budget curve", repeats * len(counts)) as advance:
        for repeat in range(repeats):
            split = trial.split()
            rest, given = split.rest, trial.embeddings(split)
            results["all", len(rest)].append(trial.score(split, np.arange(len(rest))))
            for number, k in enumerate(counts, 1):
                draws = (trial.rng.permutation(np.flatnonzero(~split.fixed))[:k] for _ in range(RANDOM_DRAWS))
                results["random", k].append(sum(trial.score(split, rows) for rows in draws) / RANDOM_DRAWS)
                for method in compared:
                    picks = select(
                        given,
                        k,
                        scores=None if scores is None else scores[rest],
                        logits=side_info.of(rest),
                        method=method.on(rest),  # type: ignore[arg-type]
                        diversity=diversity,
                        metric=metric,
                        labels=_renumbered(trial.labels.of(rest)),
                        groups=None if groups is None else groups[rest],
                        quota=quota,
                        preselected=split.fixed,
                        seed=seed + repeat,
                        device=runtime.device,
                        verify=False,
                        memory=runtime.memory,
                        progress=progress,
                    )
                    results[method.name, k].append(trial.score(split, picks.indices))
                advance(repeat * len(counts) + number)
    points = [
        _point(method, budget, k, results[method, k], results["random", k])
        for method in (*(method.name for method in compared), "random")
        for budget, k in zip(budgets, counts, strict=True)
    ]
    whole = _point("all", 1.0, len(rest), results["all", len(rest)], results["all", len(rest)])
    score, sample = SCORES[trial.labels.kind], None if len(trial.rows) == pool.size else len(trial.rows)
    point = _enough(points, whole)
    verdict = verdict_of(point, point.k / whole.k, whole.accuracy, sample, score)
    return BudgetCurve((*points, whole), trial.judges, verdict, score)


def _compared(methods: list[Any]) -> list[Method]:
    """Each method once, without "random"."""
    given: dict[str, Any] = {}
    for each in methods:
        name = as_method(each, "methods").name
        if given.setdefault(name, each) != each:
            raise InputError(
                f"methods holds two selectors that are both named {name}: define each with a name of its own"
            )
    return [as_method(each) for name, each in given.items() if name != "random"]


def _renumbered(labels: Labels) -> Labels:
    """Classes in the order of their first rows, as `select` would read them."""
    if labels.kind != "classes":
        return labels
    found = read_labels([None if own < 0 else own for own in labels.values.tolist()], len(labels.known), "classes")
    return replace(found, names=[labels.names[own] for own in cast(list[int], found.names)])


def _point(method: str, budget: int | float, k: int, accuracies: list[float], random: list[float]) -> CurvePoint:
    gains, freedom = np.subtract(accuracies, random), min(1, len(accuracies) - 1)
    figures = np.mean(accuracies), np.std(accuracies, ddof=freedom), gains.mean(), gains.std(ddof=freedom)
    return CurvePoint(method, budget, k, *map(float, figures))


def _enough(points: list[CurvePoint], whole: CurvePoint) -> CurvePoint:
    """The first method's point at the least budget that nearly matches all the data, or else at the largest."""
    mine = sorted((point for point in points if point.method == points[0].method), key=lambda point: point.k)
    return next((point for point in mine if point.accuracy >= whole.accuracy - NEAR_ENOUGH), mine[-1])


def verdict_of(
    point: CurvePoint, share: float, whole: float, sample: int | None, score: str, probe: str = LINEAR
) -> str:
    """A point in one sentence. `whole` is the score of all the data, or of a `sample` of that many rows."""
    lead = f"{abs(point.gain):.1f} ± {point.gain_spread:.1f} points {'above' if point.gain >= 0 else 'below'}"
    clear = abs(point.gain) > max(point.gain_spread, 0.05)
    against = f"{lead} a random subset" + ("" if clear else " (no clear difference)")
    reached = f"{point.accuracy:.1f}% of the held-out rows right"
    if score != "accuracy":
        reached = f"a held-out {score} of {point.accuracy:.1f}%"
    sampled = "" if sample is None else f" from a sample of {sample:,} rows"
    return (
        f"Estimate{sampled}: trained on the {share:.0%} that {point.method} picks, {probe} gets"
        f" {reached}, {'' if point.method == 'random' else against + ', '}"
        f"where all the data gives {whole:.1f}%."
    )
