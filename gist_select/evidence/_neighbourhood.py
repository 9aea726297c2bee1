"""Each row's near-copies and nearest other rows, looked for within its cell."""

from dataclasses import dataclass

import numpy as np
import torch

from gist_select._device import each_to_host, to_device
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.evidence._features import Features, squared_distances
from gist_select.spaces._space import Space

PROBES = 256
NEIGHBOURS = 10
VOTES = 1 / np.sqrt(2 + np.arange(NEIGHBOURS))
VOTES /= VOTES.sum()
CROWD, STRIDE = 16, 4  # A row's reach is the distance to about its 16th neighbour, judged from every fourth row.
BURST_SHARE = 0.01
COPY_SHARE = 0.25  # Rows nearer than this share of the typical spacing, and of their own reach, are near-copies.


def distance_power(space: Space) -> int:
    """Cosine distance is a squared length, so shares of it are squared too."""
    frame = getattr(space, "frame", None)
    return 2 if frame is not None and frame.cosine else 1


def typical_spacing(space: Space, size: int, rng: np.random.Generator) -> float:
    """The median distance from a row to a random subset of this size, leaving out near-copies."""
    if space.size == 1:
        return 0.0
    rows = rng.permutation(space.size)
    probes = min(PROBES, space.size // 2)
    gaps = space.nearest(rows[:probes], np.sort(rows[probes : probes + size]))
    return float(np.median(gaps[gaps >= np.quantile(gaps, 0.9) / 4 ** distance_power(space)]))


def copy_distance(space: Space, rng: np.random.Generator) -> float:
    """Beyond this, no rows are near-copies."""
    return typical_spacing(space, max(space.size // 10, 1), rng) * COPY_SHARE ** distance_power(space)


@dataclass(frozen=True)
class Neighbourhood:
    """`copies` counts a row and its near-copies. Rows at a squared distance below `tightest` are copies anywhere.

    `around` is (rows, NEIGHBOURS): the nearest labelled rows, nearest first, and -1 where there are too few.
    Near-copies are left out, since a copy of a wrong label would vouch for it.
    """

    copies: Array
    around: Array
    tightest: float


def neighbourhood(
    features: Features, cells: list[Array], floors: Array, ceiling: float, known: Array | None, monitor: Monitor
) -> Neighbourhood:
    """A row's near-copies are far nearer than its other neighbours, so a tight group is no burst of copies.

    The squared distance of a copy is at least the row's `floor` and at most the `ceiling`. `known` masks the
    labelled rows.
    """
    copies, tightest, done = np.ones(features.size, np.int32), np.inf, 0
    around = np.full((features.size, 0 if known is None else NEIGHBOURS), -1, np.int32)

    def within(rows: Array) -> torch.Tensor:
        squares = squared_distances(features.fetch(rows))
        some = squares[:, ::STRIDE]
        reach = some.topk(min(CROWD // STRIDE, some.shape[1]), largest=False, sorted=False).values.amax(1)
        limits = torch.maximum(COPY_SHARE**2 * reach, to_device(floors[rows], features.device, torch.float32))
        same = squares <= limits.clamp_max(ceiling)[:, None]
        found = [same.sum(1, keepdim=True), limits[:, None]]
        if known is not None:
            squares.masked_fill_(same | to_device(~known[rows], features.device), torch.inf)
            gaps, places = squares.topk(min(NEIGHBOURS, len(rows)), largest=False)
            found.append(places.masked_fill_(gaps.isinf(), -1))
        return torch.cat(found, 1)

    with monitor.task("Finding neighbours", features.size) as advance:
        for rows, table in each_to_host((rows, within(rows)) for rows in cells):
            copies[rows], tightest = table[:, 0], min(tightest, float(table[:, 1].min()))
            around[rows, : table.shape[1] - 2] = np.append(rows, -1)[table[:, 2:].astype(np.int64)]
            done += len(rows)
            advance(done)
    return Neighbourhood(copies, around, tightest)


def burst_floors(outline: Array, classes: Array | None) -> Array:
    """For each row, the squared distance within which even a crowd is a burst of copies.

    It follows the spread of the row's class, so that a class that is tight as a whole is no burst.
    """
    groups = np.zeros(len(outline), np.int64) if classes is None else classes + 1
    counts, spreads = np.maximum(np.bincount(groups), 1), np.zeros(groups.max() + 1)
    for column in outline.T:
        spreads += np.bincount(groups, (column - (np.bincount(groups, column) / counts)[groups]) ** 2) / counts
    return BURST_SHARE**2 * spreads[groups]
