"""Rule out a whole cell for a row, by the plane that lies midway between their two centres.

The way from a row of cell A to a row of cell B is at least as long as their two distances to that plane together.
Each cell keeps how near its rows come to each of its planes. So one product of a row with the centres names the few
cells that it must visit. That holds whichever cell a row was put in: poor cells cost only speed.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.spaces._sketch import SLACK, Sketch

PROBES = 256
SAMPLE_PER_CELL = 4


class Borders:
    """A row's lead over a cell is its distance to their plane, times the `gaps` between the centres.

    `depths[a, b]` is the least lead over cell b among the `measured` rows of cell a.
    """

    def __init__(self, sketch: Sketch) -> None:
        self.sketch, self.workspace = sketch, sketch.workspace
        self.squares = sketch.centres.square().sum(1)
        self.measured = np.zeros(sketch.pool.size, bool)

    @cached_property
    def gaps(self) -> Tensor:
        """Never too short, nor 0, which an infinite radius would turn into NaN."""
        squared = torch.cdist(self.sketch.centres, self.sketch.centres).square_()
        return squared.add_(self.squares[:, None] + self.squares, alpha=SLACK).sqrt_().add_(1e-15)

    @cached_property
    def depths(self) -> Tensor:
        return torch.full_like(self.gaps, torch.inf)

    @property
    def per_step(self) -> int:
        return max(1, self.workspace.tile // 8 // len(self.gaps))

    def leads(self, sketch: Sketch, rows: Array) -> tuple[Tensor, Tensor]:
        """The rows' cells, and their leads over all cells, lowered by what rounding may have added."""
        device = self.workspace.device
        own = to_device(sketch.cover(rows), device, torch.int64)
        points = sketch.points.index_select(0, to_device(rows, device))[:, 1:]
        losses = torch.addmm((1 - SLACK) / 2 * self.squares, points, self.sketch.centres.T, alpha=-1)
        slack = SLACK * (self.squares[own] + to_device(sketch.pool.norms[rows], device, torch.float32)) + 1e-30
        return own, losses.sub_(losses.gather(1, own[:, None]) + slack[:, None])

    def measure(self, rows: Array) -> None:
        missing = np.sort(rows[~self.measured[rows]])
        for span in self.workspace.steps("Projecting", len(missing), self.per_step):
            own, leads = self.leads(self.sketch, missing[span])
            self.depths.scatter_reduce_(0, own[:, None].expand_as(leads), leads, "amin")
        self.measured[missing] = True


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
        self.visitors, self.members, self.workspace = visitors, members.rows, members.sketch.workspace
        self.borders = members.borders
        cells, count = members.sketch.cover(members.rows), len(members.sketch.centres)
        self.by_cell = np.argsort(cells, kind="stable")
        self.edges = np.searchsorted(cells[self.by_cell], np.arange(count + 1))
        self.cell_radii = np.zeros(count)
        if members.radii is not None:
            np.maximum.at(self.cell_radii, cells, members.radii)

    def share(self) -> float:
        """Of all pairs, about how many would meet. Too low while few members have been measured."""
        if not self.borders.measured.any():
            self.borders.measure(self.members[:: 1 + len(self.members) // (SAMPLE_PER_CELL * len(self.cell_radii))])
        probes = np.arange(0, len(self.visitors.rows), 1 + len(self.visitors.rows) // PROBES)
        near = to_host(self._near(probes, self._margins()))
        return float(near.mean(0) @ np.diff(self.edges)) / len(self.members)

    def meetings(self) -> Iterator[tuple[Array, Array]]:
        """Places of the visitors and of the members of each cell."""
        self.borders.measure(self.members)
        margins, count = self._margins(), len(self.cell_radii)
        order = np.argsort(self.visitors.sketch.cover(self.visitors.rows), kind="stable")
        slabs = -(-len(order) * count // (self.workspace.memory // 32))
        for slab in np.array_split(order, slabs):
            near = torch.empty((count, len(slab)), dtype=torch.bool, device=self.workspace.device)
            for span in self.workspace.steps("Comparing", len(slab), self.borders.per_step):
                near[:, span] = self._near(slab[span], margins).T
            flags = to_host(near)
            for span in self.workspace.steps("Comparing", count, 1):
                members = self.by_cell[self.edges[span.start] : self.edges[span.stop]]
                if len(members) and len(visitors := slab[np.flatnonzero(flags[span.start])]):
                    yield visitors, members

    def _margins(self) -> Tensor:
        """(visitor's cell, members' cell): what the members' depth leaves of their radius, times the gap."""
        radii = to_device(self.cell_radii, self.workspace.device, torch.float32)
        return (self.borders.gaps * radii).sub_(self.borders.depths.T)

    def _near(self, places: Array, margins: Tensor) -> Tensor:
        own, leads = self.borders.leads(self.visitors.sketch, self.visitors.rows[places])
        limits = margins.index_select(0, own)
        if self.visitors.radii is not None:
            radii = to_device(self.visitors.radii[places], own.device, torch.float32)
            limits.addcmul_(self.borders.gaps.index_select(0, own), radii[:, None])
        return leads < limits
