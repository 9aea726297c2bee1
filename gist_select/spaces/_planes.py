"""Rule out a target for a whole group of rows with one product, where a plane separates them.

With v the step from the group's mean to the centre of the target's cell, no row x of the group is
nearer to the target t than (t.v - max x.v) / |v|. That holds for any v, so poor cells cost only speed.
"""

import torch
from torch import Tensor

from gist_select._device import to_device
from gist_select._typing import Array
from gist_select.spaces._sketch import SLACK, Sketch
from gist_select.spaces._source import spans

PROBES = 512
TARGETS_AT_ONCE = 8192


class PlaneFilter:
    """For the targets of one search. `scale` is the largest squared norm of a row or a target."""

    def __init__(self, sketch: Sketch, targets: Array, half_squares: Tensor, stage: int, scale: float) -> None:
        self.sketch = sketch
        self.centres = sketch.centres[:, : sketch.projection.widths[stage] - 1]
        self.targets, self.cells = (
            to_device(values, half_squares.device, torch.int64) for values in (targets, sketch.cells_of(targets))
        )
        self.radii = (2 * half_squares).sqrt()
        self.slack = SLACK * (scale + self.centres.square().sum(1)) + 1e-30
        self.helps = True

    def flag(self, sketch: Sketch, rows: Tensor, out: Tensor, most: float) -> bool:
        """Set (groups, targets) flags where no plane rules the target out.

        Gives up, for the rest of the search, if a sample says that more than the share `most` would be set.
        """
        if not self.helps:
            return False
        groups = self._points(sketch, rows).view(len(out), -1, self.centres.shape[1])
        means = groups.mean(1)
        supports = torch.cat([self._supports(part) for part in groups.split(8)])
        lengths = torch.cdist(means, self.centres, compute_mode="donot_use_mm_for_euclid_dist")

        def near(span: slice) -> Tensor:
            points, cells = self._points(self.sketch, self.targets[span]), self.cells[span]
            along = torch.addmm((points * self.centres.index_select(0, cells)).sum(1), means, points.T, alpha=-1)
            index = cells.expand(len(out), -1)
            # Negated, so that an infinite radius times a length of 0 rules nothing out.
            return ~(along > supports.gather(1, index).addcmul_(lengths.gather(1, index), self.radii[span]))

        count = len(self.targets)
        self.helps = float(near(slice(0, count, max(1, count // PROBES))).float().mean()) <= most
        for span in spans(count if self.helps else 0, TARGETS_AT_ONCE):
            out[:, span] = near(span)
        return self.helps

    def _points(self, sketch: Sketch, rows: Tensor) -> Tensor:
        return sketch.points[:, 1 : 1 + self.centres.shape[1]].index_select(0, rows)

    def _supports(self, groups: Tensor) -> Tensor:
        """(groups, cells): at least the largest x.v."""
        return (groups @ self.centres.T - groups @ groups.mean(1)[:, :, None]).amax(1) + self.slack
