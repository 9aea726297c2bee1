"""One look at a pool: its cells, its near-copies, and how well each label fits its row."""

from dataclasses import dataclass

import numpy as np

from gist_select._labels import Labels
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.evidence._confusion import class_evidence
from gist_select.evidence._evidence import LabelEvidence
from gist_select.evidence._features import CELL_ROWS, Features, Splitter, features_of
from gist_select.evidence._neighbourhood import Neighbourhood, burst_floors, copy_distance, neighbourhood
from gist_select.evidence._probe import probe
from gist_select.evidence._regression import number_evidence, set_evidence
from gist_select.spaces._graph import GraphSpace
from gist_select.spaces._space import Space

REGIONS = 10
SHRINKAGE, CCS_SHRINKAGE = 0.3, 1.0


@dataclass(frozen=True)
class Survey:
    """`regions` split the pool coarsely, and `cells` finely."""

    features: Features
    splitter: Splitter
    regions: list[Array]
    cells: list[Array]
    near: Neighbourhood

    @staticmethod
    def of(space: Space, labels: Labels | None, monitor: Monitor) -> "Survey":
        """No seed and no budget has a say, so that every caller finds the same wrong labels."""
        features, rng = features_of(space), np.random.default_rng(0)
        splitter = Splitter(features, space.memory, rng, monitor)
        regions = splitter.cells(np.arange(space.size), max(CELL_ROWS, space.size // REGIONS))
        cells = [cell for rows in regions for cell in splitter.cells(rows)]
        floors, ceiling = burst_floors(splitter.outline, labels.classes if labels else None), copy_distance(space, rng)
        near = neighbourhood(
            features, cells, floors, features.squared(ceiling), labels.known if labels else None, monitor
        )
        return Survey(features, splitter, regions, cells, near)

    def evidence(self, labels: Labels, monitor: Monitor) -> LabelEvidence | None:
        """None where the labels are too few, or the embeddings say nothing of the classes."""
        if labels.kind != "classes":
            judge = number_evidence if labels.kind == "numbers" else set_evidence
            return judge(self.features, labels, self.near.around, monitor)
        beliefs = probe(self.features, labels.values, self.near.around, SHRINKAGE, monitor)
        return class_evidence(beliefs) if beliefs else None


def label_evidence(space: Space, labels: Labels | None, monitor: Monitor) -> LabelEvidence | None:
    """For callers that need nothing else of the rows."""
    if labels is None or isinstance(space, GraphSpace):
        return None
    return Survey.of(space, labels, monitor).evidence(labels, monitor)


def ccs_evidence(
    space: Space, classes: Array | None, rng: np.random.Generator, monitor: Monitor
) -> LabelEvidence | None:
    """The probe with the settings of `method="ccs"`, which must keep its picks."""
    if classes is None or isinstance(space, GraphSpace):
        return None
    features = features_of(space)
    cells = Splitter(features, space.memory, rng, monitor).cells(np.arange(space.size))
    closest = features.squared(copy_distance(space, rng))
    near = neighbourhood(features, cells, np.full(space.size, closest), closest, classes >= 0, monitor)
    beliefs = probe(features, classes, near.around, CCS_SHRINKAGE, monitor)
    return class_evidence(beliefs) if beliefs else None
