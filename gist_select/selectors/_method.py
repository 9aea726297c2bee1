"""What a method of `select` is: a function from a request to picks, and its traits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from gist_select._progress import Monitor
from gist_select._result import Details, Guarantee
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.evidence._evidence import LabelEvidence
from gist_select.evidence._side_info import SideInfo
from gist_select.spaces._space import Space

Input = Literal["labels", "logits", "dynamics", "eps", "rows"]


@dataclass(frozen=True)
class Request:
    """What a method is asked. `scores` are scaled to [0, 1], and `rows` are the space's rows in the caller's pool."""

    space: Space
    scores: Array | None
    budget: Budget
    diversity: float
    eps: float
    seed: int
    monitor: Monitor
    pool_share: float = 1.0  # Below 1 for one part of a partition.
    side_info: SideInfo = SideInfo()
    rows: Array | None = None

    @property
    def worth(self) -> Array:
        """What each row adds to the objective's score term."""
        return np.zeros(self.space.size) if self.scores is None else (1 - self.diversity) * self.scores / self.budget.k

    @property
    def lam(self) -> float:
        """The objective's weight on a distance. Without scores, distance is all that there is."""
        return (self.diversity or float(self.scores is None)) / (self.space.diameter().value or 1.0)

    @property
    def pairs(self) -> int:
        k = self.budget.k
        return k * (k - 1) // 2 + k * len(self.budget.preselected)


class Picks(NamedTuple):
    """`minimum` is the picks' smallest distance, where the method learnt it on the way."""

    rows: Array
    guarantee: Guarantee
    minimum: float | None = None
    details: Details = None
    route: str | None = None


@dataclass(frozen=True)
class Method:
    """A method, and all that the rest of the package may assume of it. Nothing else goes by a method's name.

    Attributes:
        reads: what it uses beside the distances and the scores.
        needs_classes: whether its labels must be classes.
        needs_graph: whether it works on a neighbour graph, which the command then builds and caches.
        distance: the objective's distance term, over the pairs of picks.
        quick: whether it may run again on a large sample, for a report's estimate of accuracy.
        same_on_all_devices: False if it fits a model or clusters in float32, which each device rounds in its own way.
        picks_by_class: whether its picks come class by class, so that a cost limit must not trim them from the end.
        for_training: whether it aims at accuracy alone. Its runs then lead with that, and not with the objective.
        judges_labels: whether it lists the labels that look wrong, and gives every class a pick.
        linear_frontier: whether its frontier's utilities are the mean score times 1 - diversity.
        probe: judges the labels of the whole pool once, for all of its parts.
        source: a digest of its code, if that is not ours.
    """

    name: str
    run: Callable[[Request], Picks]
    reads: tuple[Input, ...] = ()
    needs_classes: bool = False
    needs_graph: bool = False
    distance: Literal["min", "mean"] = "min"
    quick: bool = False
    same_on_all_devices: bool = True
    picks_by_class: bool = False
    for_training: bool = False
    judges_labels: bool = False
    linear_frontier: bool = False
    probe: Callable[[Request], LabelEvidence | None] | None = None
    source: str = ""

    def on(self, rows: Array) -> "Method":
        """The method for a pool that is these `rows` of the caller's own."""
        return replace(self, run=partial(_renumbered, self.run, rows)) if "rows" in self.reads else self


def _renumbered(run: Callable[[Request], Picks], rows: Array, request: Request) -> Picks:
    return run(replace(request, rows=rows[request.rows]))
