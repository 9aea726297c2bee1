"""Each row's near-copies and nearest other rows, looked for within its cell."""

from dataclasses import dataclass

import numpy as np
import torch

from gist_select._device import each_to_host, to_device
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.evidence._features import Features, squared_distances
from gist_select.spaces._sketch import sample_rows
from gist_select.spaces._space import Space

PROBES, POOL_SAMPLE = 256, 1024
NEIGHBOURS = 10
VOTES = 1 / np.sqrt(2 + np.arange(NEIGHBOURS))
VOTES /= VOTES.sum()
CROWD, STRIDE = 16, 4  # A row's reach is the distance to about its 16th neighbour, judged from every fourth row.
BURST_SHARE = 0.01
GROUP_SHARE = 0.01  # From this share of the pool on, a tight crowd is a group of distinct rows, and no burst.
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
    copies, floors = np.ones(features.size, np.int32), floors.astype(np.float32)
    copy_limits, reaches = np.empty((2, features.size), np.float32)
    around = np.full((features.size, 0 if known is None else NEIGHBOURS), -1, np.int32)

    def within(rows: Array) -> torch.Tensor:
        squares = squared_distances(features.fetch(rows))
        some = squares[:, ::STRIDE]
        reach = some.topk(min(CROWD // STRIDE, some.shape[1]), largest=False, sorted=False).values.amax(1)
        limits = torch.maximum(COPY_SHARE**2 * reach, to_device(floors[rows], features.device))
        same = squares <= limits.clamp_max(ceiling)[:, None]
        found = [same.sum(1, keepdim=True), limits[:, None], reach[:, None]]
        if known is not None:
            squares.masked_fill_(same | to_device(~known[rows], features.device), torch.inf)
            gaps, places = squares.topk(min(NEIGHBOURS, len(rows)), largest=False)
            found.append(places.masked_fill_(gaps.isinf(), -1))
        return torch.cat(found, 1)

    def search(task: str, chosen: list[Array]) -> None:
        with monitor.task(task, sum(map(len, chosen))) as advance:
            done = 0
            for rows, table in each_to_host((rows, within(rows)) for rows in chosen):
                copies[rows], copy_limits[rows], reaches[rows] = table[:, :3].T
                around[rows, : table.shape[1] - 3] = np.append(rows, -1)[table[:, 3:].astype(np.int64)]
                advance(done := done + len(rows))

    search("Finding neighbours", cells)
    # The reach of a row in a large burst ends within it. So that row is measured against its class and the pool.
    crowded, bursts = np.flatnonzero((reaches <= ceiling) & (floors < ceiling)), np.zeros(features.size, bool)
    class_spreads = floors[crowded] / BURST_SHARE**2  # Undoes the scaling in `burst_floors`.
    wider = COPY_SHARE**2 * np.minimum(_pool_reaches(features, crowded), class_spreads)
    bursts[crowded] = wider > np.maximum(reaches[crowded], floors[crowded])
    if bursts.any():
        floors[bursts] = wider[bursts[crowded]]
        search("Finding bursts", [rows for rows in cells if bursts[rows].any()])
    return Neighbourhood(copies, around, float(copy_limits[~bursts].min(initial=np.inf)))


def _pool_reaches(features: Features, rows: Array) -> Array:
    """The squared distance from each of these rows within which GROUP_SHARE of the pool lies."""
    reaches = np.empty(len(rows), np.float32)
    if len(rows):
        sample = features.fetch(sample_rows(features.size, POOL_SAMPLE))
        count = max(1, round(GROUP_SHARE * len(sample)))
        gaps = ((span, torch.cdist(vectors, sample)) for span, vectors in features.pieces(rows))
        for span, reach in each_to_host((span, table.topk(count, largest=False).values[:, -1]) for span, table in gaps):
            reaches[span] = reach**2
    return reaches


def burst_floors(outline: Array, classes: Array | None) -> Array:
    """For each row, the squared distance within which even a crowd is a burst of copies.

    It follows the spread of the row's class, so that a class that is tight as a whole is no burst.
    """
    groups = np.zeros(len(outline), np.int64) if classes is None else classes + 1
    counts, spreads = np.maximum(np.bincount(groups), 1), np.zeros(groups.max() + 1)
    for column in outline.T:
        spreads += np.bincount(groups, (column - (np.bincount(groups, column) / counts)[groups]) ** 2) / counts
    return BURST_SHARE**2 * spreads[groups]
