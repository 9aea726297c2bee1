"""Hold labelled rows out of a pool, so that a probe can judge subsets of the others."""

from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._labels import Labels
from gist_select._typing import Array
from gist_select.api._inputs import Points
from gist_select.evidence._features import Features, features_of
from gist_select.evidence._linear import ridge_score
from gist_select.selectors._auto import STREAM
from gist_select.spaces._source import RowReader

RANDOM_DRAWS = 3  # For each split, since one random subset is a noisy yardstick.
SAMPLED_CLASSES = 100


class Split(NamedTuple):
    """Rows of the pool. A method picks among the `rest`, of which the mask `fixed` is preselected."""

    rest: Array
    test: Array
    fixed: Array


class Trial:
    """A sample of the pool's `rows`, of which each split holds out as many as `judges`. Only `seed` decides which."""

    def __init__(
        self,
        pool: Points,
        labels: Labels | None,
        preselected: Any,
        held_out: float,
        max_rows: int | None,
        seed: int,
        left_out: Array = _checks.NO_ROWS,
    ) -> None:
        if labels is None or not labels.known.any() or (labels.kind == "classes" and labels.values.max() < 1):
            raise InputError("budget_curve needs labels of at least two classes, numbers, or several labels a row")
        self.pool, self.labels = pool, labels
        self.rng = np.random.default_rng([_checks.integer(seed, "seed"), STREAM, 1])
        self.classes = labels.values if labels.kind == "classes" else np.where(labels.known, 0, -1)
        self.fixed = np.isin(np.arange(pool.size), _checks.row_numbers(preselected, "preselected", pool.size))
        most = pool.size if max_rows is None else _checks.integer(max_rows, "max_rows", 2)
        self.rows = np.setdiff1d(_sample(self.classes, most, self.rng), left_out)
        self.labelled = self.rows[(self.classes[self.rows] >= 0) & ~self.fixed[self.rows]]
        self.judges = round(held_out * len(self.labelled))
        if not 0 < self.judges < len(self.labelled):
            raise InputError(
                f"held_out={held_out} of {len(self.labelled)} labelled rows that are not preselected leaves none"
            )

    def count(self, budget: int | float) -> int:
        """The picks that a budget comes to, among the rows that are not held out."""
        size = len(self.rows) - self.judges
        return _checks.budget(budget, size, size - self.fixed[self.rows].sum())

    def split(self) -> Split:
        """Draw the next split."""
        test = np.sort(self.rng.permutation(self.labelled)[: self.judges])
        rest = np.setdiff1d(self.rows, test)
        return Split(rest, test, self.fixed[rest])

    def embeddings(self, split: Split) -> Any:
        return cast(RowReader, self.pool.of(split.rest).data).original

    def trained(self, split: Split, picks: Array) -> Array:
        """The pool's rows that a probe learns from: the picks, which are places in `split.rest`, and the fixed rows."""
        rows = np.union1d(split.rest[picks], split.rest[split.fixed])
        return rows[self.labels.known[rows]]

    def score(self, split: Split, picks: Array) -> float:
        """That of a linear probe, on the held-out rows."""
        return ridge_score(self.features, self.labels, self.trained(split, picks), split.test)

    @cached_property
    def features(self) -> Features:
        return features_of(self.pool.space())


def _sample(classes: Array, most: int, rng: np.random.Generator) -> Array:
    """Fewer classes before fewer rows of each, since the picks a class decide how much selecting helps."""
    if len(classes) <= most:
        return np.arange(len(classes))
    count = int(classes.max()) + 1
    kept = rng.permutation(count)[: max(SAMPLED_CLASSES, count * most // len(classes))]
    rows = np.flatnonzero(np.isin(classes, kept) | (classes < 0))
    return np.sort(rng.permutation(rows)[:most])
