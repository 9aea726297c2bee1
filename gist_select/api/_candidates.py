"""The rows that a method of `select` chooses among. `avoid`, `target` and `costs` all work by narrowing them."""

from dataclasses import dataclass, replace

import numpy as np

from gist_select._typing import Array
from gist_select.api._inputs import Points, subgraph
from gist_select.constraints._budget import Budget, apportion
from gist_select.evidence._side_info import SideInfo
from gist_select.neighbors._graph import NeighborGraph


@dataclass(frozen=True)
class Candidates:
    """What is known of each row, preselected ones included.

    Attributes:
        rows: their numbers in the caller's pool, ascending.
        parts: the labels, where these are the partition.
        served: the target that each row serves, where the picks are to be shared out among targets.
    """

    points: Points
    graph: NeighborGraph | None
    rows: Array
    scores: Array | None
    side_info: SideInfo
    parts: Array | None
    budget: Budget
    served: Array | None = None

    def only(self, wanted: Array) -> "Candidates":
        """The rows of a mask, and the preselected ones."""
        places = np.union1d(np.flatnonzero(wanted), self.budget.preselected)
        if len(places) == len(self.rows):
            return self
        scores, parts, served = (
            None if each is None else each[places] for each in (self.scores, self.parts, self.served)
        )
        preselected = np.searchsorted(places, self.budget.preselected)
        return Candidates(
            self.points.of(places),
            None if self.graph is None else subgraph(self.graph, places),
            self.rows[places],
            scores,
            self.side_info.of(places),
            parts,
            replace(self.budget, preselected=preselected, classes=self.budget.classes[places]),
            served,
        )

    def asking_for(self, count: int, preselected: Array) -> "Candidates":
        """With a budget of this many picks in place of any quota. Targets share them by their open rows."""
        budget = Budget.plain(len(self.rows), count, preselected)
        if self.served is not None:
            available = np.bincount(self.served[budget.open_rows()], minlength=self.served.max() + 1)
            first = (available > 0) & (np.count_nonzero(available) <= count)  # If there are enough, one for each.
            rest = count - int(first.sum())
            budget = Budget(
                count, preselected, self.served, first + (apportion(available - first, rest) if rest else 0)
            )
        return replace(self, budget=budget)
