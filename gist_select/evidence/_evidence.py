"""What is known about each label, whatever its kind and whoever judged it."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from gist_select._labels import Labels
from gist_select._typing import Array


@dataclass(frozen=True)
class LabelEvidence:
    """Of the `rows` that could be judged.

    Attributes:
        fit: how likely the judge finds the row's own label. One minus this is the row's difficulty.
        doubt: the chance that the label is wrong, and not merely hard.
        contradicted: whether the judge prefers another label.
        listed: whether the label is among those that are probably wrong.
        suggested: the likeliest label if the row's own is wrong, in the form of `Labels.values`.
    """

    rows: Array
    fit: Array
    doubt: Array
    contradicted: Array
    listed: Array
    suggested: Any

    def of(self, rows: Array) -> Self:
        """For a part of the pool, with these ascending rows."""
        kept = np.flatnonzero(np.isin(self.rows, rows))
        columns = {column.name: getattr(self, column.name)[kept] for column in fields(LabelEvidence)}
        return replace(self, **columns | {"rows": np.searchsorted(rows, self.rows[kept])})

    def ranked(self) -> Array:
        """The places of the listed rows, the surest first."""
        places = np.flatnonzero(self.listed)
        return places[np.argsort(-self.doubt[places], kind="stable")]


def findings(evidence: LabelEvidence | None, labels: Labels | None) -> tuple[tuple[int, ...], tuple[Any, ...]]:
    """The doubtful rows, the surest first, and the label suggested for each."""
    if evidence is None or labels is None or not len(places := evidence.ranked()):
        return (), ()
    suggested = labels.spelled(evidence.suggested[places]).tolist()
    return tuple(evidence.rows[places].tolist()), tuple(map(tuple, suggested) if labels.as_matrix else suggested)
