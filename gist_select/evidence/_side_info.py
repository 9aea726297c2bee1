"""What the caller knows of the rows beside their embeddings."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gist_select._errors import InputError
from gist_select._labels import Labels
from gist_select._typing import Array
from gist_select.evidence._dynamics import checked_dynamics
from gist_select.evidence._evidence import LabelEvidence
from gist_select.evidence._run import RunEvidence, run_evidence


@dataclass(frozen=True)
class SideInfo:
    """Labels and model outputs, each of which may be None.

    `margins` and `predicted` come from logits, and `run` from the dynamics of a training run.
    `evidence` is given to the parts of a pool, so that labels are judged against all of it.
    """

    labels: Labels | None = None
    margins: Array | None = None
    predicted: Array | None = None
    evidence: LabelEvidence | None = None
    run: RunEvidence | None = None

    @property
    def classes(self) -> Array | None:
        """With -1 for rows without a label."""
        return None if self.labels is None else self.labels.classes

    def with_dynamics(self, dynamics: Any, rows: int) -> "SideInfo":
        if dynamics is None:
            return self
        dynamics = checked_dynamics(dynamics, rows)
        recorded = dynamics._predictions().labels
        if self.labels and self.labels.kind != "classes":
            raise InputError(f"dynamics are those of a classifier, but the labels are {self.labels.kind}")
        run, classes = run_evidence(dynamics, self.classes)
        names = np.unique(recorded[classes >= 0]).tolist()
        return replace(self, labels=self.labels or Labels("classes", classes, classes >= 0, names), run=run)

    def identity(self) -> tuple[Any, ...]:
        """For the key of a checkpoint, which must stay what stored checkpoints have."""
        run = self.run and (self.run.rows, self.run.fit, self.run.doubt, self.run.contradicted, self.run.unlearnt)
        return *(self.labels.identity() if self.labels else [None]), self.margins, self.predicted, None, *(run or ())

    def of(self, rows: Array) -> "SideInfo":
        margins, predicted = (None if values is None else values[rows] for values in (self.margins, self.predicted))
        evidence, run = self.evidence and self.evidence.of(rows), self.run and self.run.of(rows)
        evidence, run = evidence if evidence and len(evidence.rows) else None, run if run and len(run.rows) else None
        return SideInfo(self.labels and self.labels.of(rows), margins, predicted, evidence, run)
