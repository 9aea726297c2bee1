"""Rule out a whole cell for a row, by the plane that lies midway between their two centres.

The way from a row of one cell to a row of another is at least as long as their two distances to that plane together.
Each cell keeps how near its rows come to each of its planes. So one product of a row with the centres names the few
cells that it must visit. That holds whichever cell a row was put in: poor cells cost only speed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.spaces import _kernels
from gist_select.spaces._sketch import Sketch

PROBES = 128
MEAN_ROWS, DEPTH_ROWS = 32, 4  # For each cell, in the samples that give its centre and a first idea of its depths.
# Costs, in multiplications of a large product.
PAIR_TEST_COST = 12  # Of reading one entry of a tile.
LEAD_COST = 220  # Of the passes over a row's lead over one cell.
MEETING_COST = 1e7  # Of the calls that compare one cell with its visitors, on a CPU.
GATHER_COST = 1.2  # The factor by which work on gathered rows is slower.


class Borders:
    """A row's lead over a cell is its distance to their plane, times the gap between the centres.

    `depths[a, b]` is the least lead over cell b among the `measured` rows of cell a. The planes use all dimensions.
    """

    def __init__(self, sketch: Sketch) -> None:
        self.sketch, self.workspace, self.count = sketch, sketch.workspace, len(sketch.centres)
        self.measured = np.zeros(sketch.pool.size, bool)
        # Several times what rounding can add to a lead or take from a gap, as a share of the squared norms.
        self.slack = 4 * _kernels.rounding_factor(sketch.pool.dimensions, self.workspace.device)

    def start(self, rows: Array) -> None:
        """Fit the centres to the first rows that are searched, and measure a sample of them."""
        if self.measured.any():
            return
        sample, pool = np.sort(rows[:: 1 + len(rows) // (MEAN_ROWS * self.count)]), self.sketch.pool
        cells, device = self.sketch.cells_of(sample), self.workspace.device
        # The projected centre counts as one more row, so that no cell is empty.
        sums = self.sketch.centres @ self.sketch.basis[:, : self.sketch.centres.shape[1]].T
        for span in self.workspace.steps("Projecting", len(sample), pool.per_pass):
            sums.index_add_(0, to_device(cells[span], device, torch.int64), pool.vectors(sample[span]))
        self.centres = sums.div_(to_device(1 + np.bincount(cells, minlength=self.count), device)[:, None])
        self.squares = self.centres.square().sum(1)
        raised = self.centres, (1 + self.slack) * self.squares
        # Never too short, nor 0, which an infinite radius would turn into NaN.
        self.gaps = _kernels.squared_distances(*raised, *raised).clamp_min_(1e-30).sqrt_()
        self.depths = torch.full_like(self.gaps, torch.inf)
        self.measure(sample[:: MEAN_ROWS // DEPTH_ROWS])

    def leads(self, sketch: Sketch, rows: Array) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """A few rows at a time: their cells, and their leads over all cells, less what rounding may have added.

        Rows of the own pool are measured on the way, since most visitors become members later.
        """
        cells = to_device(sketch.cells_of(rows), self.workspace.device, torch.int64)
        halves, widest = (1 - self.slack) / 2 * self.squares, max(self.count, sketch.pool.dimensions)
        for span in self.workspace.steps("Comparing", len(rows), self.workspace.tile // 2 // widest):
            (vectors, norms), own = sketch.pool.operands(rows[span]), cells[span]
            losses = torch.sub(halves, _kernels.quick_product(vectors, self.centres))
            slack = self.slack * (self.squares[own] + norms) + 1e-30
            leads = losses.sub_(losses.gather(1, own[:, None]) + slack[:, None])
            if sketch is self.sketch and not self.measured[rows[span]].all():
                self.depths.scatter_reduce_(0, own[:, None].expand_as(leads), leads, "amin")
                self.measured[rows[span]] = True
            yield span, own, leads

    def measure(self, rows: Array) -> None:
        for _ in self.leads(self.sketch, np.sort(rows[~self.measured[rows]])):
            pass


class Side(NamedTuple):
    """The rows or the targets of a search. Only targets have radii."""

    borders: Borders
    rows: Array
    radii: Array | None = None

    @property
    def sketch(self) -> Sketch:
        return self.borders.sketch


class Visits:
    """The cells of the `members` that each of the `visitors` must meet."""

    def __init__(self, visitors: Side, members: Side) -> None:
        self.visitors, self.members, self.borders = visitors, members.rows, members.borders
        self.workspace, cells = self.borders.workspace, members.sketch.cells_of(members.rows)
        self.by_cell = np.argsort(cells, kind="stable")
        self.edges = np.searchsorted(cells[self.by_cell], np.arange(self.borders.count + 1))
        self.cell_radii = np.zeros(self.borders.count)
        if members.radii is not None:
            np.maximum.at(self.cell_radii, cells, members.radii)
        self.borders.start(members.rows)

    def share(self) -> float:
        """Of all pairs, about how many would meet. Too low while few members have been measured."""
        count = len(self.visitors.rows)
        near = self._near(np.arange(0, count, 1 + count // PROBES))
        return float(near.mean(1) @ np.diff(self.edges)) / len(self.members)

    def meetings(self) -> Iterator[tuple[Array, Array]]:
        """Places of the visitors and of the members of each cell."""
        self.borders.measure(self.members)
        order = np.argsort(self.visitors.sketch.cells_of(self.visitors.rows), kind="stable")
        for slab in np.array_split(order, -(-len(order) * self.borders.count // (self.workspace.memory // 32))):
            near = self._near(slab)
            for cell in (span.start for span in self.workspace.steps("Comparing", self.borders.count, 1)):
                members = self.by_cell[self.edges[cell] : self.edges[cell + 1]]
                if len(members) and len(visitors := slab[np.flatnonzero(near[cell])]):
                    yield visitors, members

    def _near(self, places: Array) -> Array:
        """(cells, these visitors) flags."""
        borders, device, radii = self.borders, self.workspace.device, self.visitors.radii
        # For a visitor's cell and a cell of members: the lead that the members' own leaves to be covered.
        margins = (borders.gaps * to_device(self.cell_radii, device, torch.float32)).sub_(borders.depths.T)
        near = torch.empty((borders.count, len(places)), dtype=torch.bool, device=device)
        for span, own, leads in borders.leads(self.visitors.sketch, self.visitors.rows[places]):
            limits = margins.index_select(0, own)
            if radii is not None:
                reach = to_device(radii[places[span]], device, torch.float32)
                limits.addcmul_(borders.gaps.index_select(0, own), reach[:, None])
            near[:, span] = (leads < limits).T
        return to_host(near)


class Meetings(NamedTuple):
    """Places of rows and of targets that must be compared, cell by cell, and their estimated share of all pairs."""

    places: Iterator[tuple[Array, Array]]
    share: float


def cell_meetings(rows: Side, targets: Side, width: float, meeting_width: float) -> Meetings | None:
    """None if it is cheaper to compare all pairs.

    A pair costs `width` multiplications among all pairs, and `meeting_width` within a meeting.
    """
    borders, pairs = targets.borders, len(rows.rows) * len(targets.rows)
    leads = min(len(rows.rows), len(targets.rows)) * (borders.sketch.pool.dimensions + LEAD_COST)
    fixed = borders.count * (leads + MEETING_COST * borders.workspace.pace * borders.workspace.breadth)
    left = pairs * (width + PAIR_TEST_COST) / GATHER_COST - fixed
    if left <= 0:
        return None
    turned = len(targets.rows) < len(rows.rows)  # The shorter side visits.
    visits = Visits(targets, rows) if turned else Visits(rows, targets)
    if (share := visits.share()) * pairs * (meeting_width + PAIR_TEST_COST) > left:
        return None
    return Meetings((places[::-1] if turned else places for places in visits.meetings()), share)
