"""`budget_curve`: how much data a probe needs, and whether selecting helps it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from gist_select import _checks
from gist_select._classes import encode_labels
from gist_select._device import Device, Memory, exact_math
from gist_select._errors import InputError
from gist_select._frames import in_order_of
from gist_select._labels import Labels, read_labels
from gist_select._result import BudgetCurve, CurvePoint
from gist_select._typing import Array
from gist_select.api._inputs import Points
from gist_select.api._methods import METHODS
from gist_select.api._runtime import Runtime
from gist_select.api._select import checked_clues, checked_labels, in_row_order, select
from gist_select.evidence._features import features_of
from gist_select.evidence._linear import SCORES, ridge_score
from gist_select.selectors._auto import STREAM
from gist_select.spaces._source import RowReader
from gist_select.spaces._workspace import restarted_smaller

BUDGETS = (0.05, 0.1, 0.3, 0.5, 0.7)
RANDOM_DRAWS = 3  # For each split, since one random subset is a noisy yardstick.
SAMPLED_CLASSES = 100
NEAR_ENOUGH = 1.0  # Points of accuracy below that of all the data.


@restarted_smaller
@exact_math()
def budget_curve(
    embeddings: Any,
    labels: Any,
    *,
    label_kind: str | None = None,
    budgets: Sequence[int | float] = BUDGETS,
    methods: Sequence[str] = ("auto",),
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
    numbers, and its mean average precision for sets, each in percent. Other arguments are those of `select`.

    Args:
        budgets: counts, or shares of the rows that are not held out.
        methods: names of `select`'s methods. "random" is always added.
        held_out: the share of the labelled rows that judges.
        repeats: the number of different splits, over which the spread is taken.
        max_rows: work on a sample of at most this many rows, drawn from at most 100 classes.
    """
    runtime = Runtime.checked(embeddings, device, memory, progress=progress)
    pool = Points(embeddings, "embeddings", metric, runtime)
    source = pool.data
    scores, logits, labels = in_row_order(embeddings, scores, logits, labels)
    if not isinstance(source, RowReader):
        raise InputError("budget_curve needs embeddings or a distance matrix, not a graph")
    budgets, methods = _listed(budgets, "budgets"), _listed(methods, "methods")
    methods = [_checks.choice(method, "methods", METHODS) for method in methods if method != "random"]
    if quota is not None:
        _checks.choice(quota, "quota", ("proportional", "balanced", "equal"))
    held_out, repeats = _checks.number(held_out, "held_out", 0, 1, strict=True), _checks.integer(repeats, "repeats", 1)
    needs_classes = (quota is not None and groups is None) or bool({"herding", "ccs"} & set(methods))
    found = checked_labels(labels, label_kind, pool, needs_classes)
    clues, rng = (
        checked_clues(found, logits, pool.size),
        np.random.default_rng([_checks.integer(seed, "seed"), STREAM, 1]),
    )
    if found is None or not found.known.any() or (found.kind == "classes" and found.values.max() < 1):
        raise InputError("budget_curve needs labels of at least two classes, numbers, or several labels a row")
    classes = found.values if found.kind == "classes" else np.where(found.known, 0, -1)
    scores = None if scores is None else _checks.vector(scores, "scores", pool.size, signed=True)
    if groups is not None:
        groups = encode_labels(in_order_of(embeddings, groups, "groups"), pool.size, partial=True, name="groups")[1]
    elif quota is not None:
        groups = classes
    fixed = np.isin(np.arange(pool.size), _checks.row_numbers(preselected, "preselected", pool.size))
    rows = _sample(classes, pool.size if max_rows is None else _checks.integer(max_rows, "max_rows", 2), rng)
    labelled = rows[(classes[rows] >= 0) & ~fixed[rows]]
    judges = round(held_out * len(labelled))
    if not 0 < judges < len(labelled):
        raise InputError(f"held_out={held_out} of {len(labelled)} labelled rows that are not preselected leaves none")
    counts = [_checks.budget(budget, len(rows) - judges, len(rows) - judges - fixed[rows].sum()) for budget in budgets]
    space = pool.space()
    features, results = features_of(space), defaultdict(list)
    with runtime.monitor.task("Budget curve", repeats * len(counts)) as advance:
        for repeat in range(repeats):
            test = np.sort(rng.permutation(labelled)[:judges])
            rest = np.setdiff1d(rows, test)
            given = cast(RowReader, pool.of(rest).data).original

            def accuracy(picks: Array, rest: Array = rest, test: Array = test) -> float:
                trained = np.union1d(rest[picks], rest[fixed[rest]])
                return ridge_score(features, found, trained[classes[trained] >= 0], test)

            results["all", len(rest)].append(accuracy(np.arange(len(rest))))
            for number, k in enumerate(counts, 1):
                draws = (rng.permutation(np.flatnonzero(~fixed[rest]))[:k] for _ in range(RANDOM_DRAWS))
                results["random", k].append(sum(map(accuracy, draws)) / RANDOM_DRAWS)
                for method in methods:
                    picks = select(
                        given,
                        k,
                        scores=None if scores is None else scores[rest],
                        logits=clues.of(rest),
                        method=method,
                        diversity=diversity,
                        metric=metric,
                        labels=_renumbered(found.of(rest)),
                        groups=None if groups is None else groups[rest],
                        quota=quota,
                        preselected=fixed[rest],
                        seed=seed + repeat,
                        device=runtime.device,
                        verify=False,
                        memory=runtime.memory,
                        progress=progress,
                    )
                    results[method, k].append(accuracy(picks.indices))
                advance(repeat * len(counts) + number)
    points = [
        _point(method, budget, k, results[method, k], results["random", k])
        for method in (*methods, "random")
        for budget, k in zip(budgets, counts, strict=True)
    ]
    whole = _point("all", 1.0, len(rest), results["all", len(rest)], results["all", len(rest)])
    score = SCORES[found.kind]
    sampled = "" if len(rows) == pool.size else f" from a sample of {len(rows):,} rows"
    return BudgetCurve((*points, whole), judges, _verdict(points, whole, sampled, score), score)


def _renumbered(labels: Labels) -> Labels:
    """Classes in the order of their first rows, as `select` would read them."""
    if labels.kind != "classes":
        return labels
    return read_labels([None if own < 0 else own for own in labels.values.tolist()], len(labels.known), "classes")


def _listed(values: Any, name: str) -> list[Any]:
    values = [values] if np.ndim(values) == 0 else values
    if len(values) == 0:
        raise InputError(f"{name} must not be empty")
    return [value.item() if isinstance(value, np.generic) else value for value in dict.fromkeys(values)]


def _sample(classes: Array, most: int, rng: np.random.Generator) -> Array:
    """Fewer classes before fewer rows of each, since the picks a class decide how much selecting helps."""
    if len(classes) <= most:
        return np.arange(len(classes))
    count = int(classes.max()) + 1
    kept = rng.permutation(count)[: max(SAMPLED_CLASSES, count * most // len(classes))]
    rows = np.flatnonzero(np.isin(classes, kept) | (classes < 0))
    return np.sort(rng.permutation(rows)[:most])


def _point(method: str, budget: int | float, k: int, accuracies: list[float], random: list[float]) -> CurvePoint:
    gains, freedom = np.subtract(accuracies, random), min(1, len(accuracies) - 1)
    figures = np.mean(accuracies), np.std(accuracies, ddof=freedom), gains.mean(), gains.std(ddof=freedom)
    return CurvePoint(method, budget, k, *map(float, figures))


def _verdict(points: list[CurvePoint], whole: CurvePoint, sampled: str, score: str) -> str:
    """Of the first method, at the least budget that nearly matches all the data, or else at the largest."""
    mine = sorted((point for point in points if point.method == points[0].method), key=lambda point: point.k)
    point = next((point for point in mine if point.accuracy >= whole.accuracy - NEAR_ENOUGH), mine[-1])
    lead = f"{abs(point.gain):.1f} ± {point.gain_spread:.1f} points {'above' if point.gain >= 0 else 'below'}"
    clear = abs(point.gain) > max(point.gain_spread, 0.05)
    against = f"{lead} a random subset" + ("" if clear else " (no clear difference)")
    reached = f"{point.accuracy:.1f}% of the held-out rows right"
    if score != "accuracy":
        reached = f"a held-out {score} of {point.accuracy:.1f}%"
    return (
        f"Estimate{sampled}: trained on the {point.k / whole.k:.0%} that {point.method} picks, a linear probe gets"
        f" {reached}, {'' if point.method == 'random' else against + ', '}"
        f"where all the data gives {whole.accuracy:.1f}%."
    )
