"""Each row's near-copies and nearest other rows, looked for within its cell."""

from dataclasses import dataclass

import numpy as np
import torch

from gist_select._device import to_device, to_host
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.evidence._features import Features, squared_distances
from gist_select.spaces._space import Space

PROBES = 256
NEIGHBOURS = 10
COPY_SHARE = 0.25  # Rows nearer than this share of the typical spacing are near-copies.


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


def copy_distance(space: Space, picks: int, rng: np.random.Generator) -> float:
    """Below this, rows are near-copies. Between fewer picks than a tenth of the pool lie many rows that are not."""
    return typical_spacing(space, max(picks, space.size // 10, 1), rng) * COPY_SHARE ** distance_power(space)


@dataclass(frozen=True)
class Neighbourhood:
    """`copies` counts a row and its near-copies.

    `classes` is (rows, NEIGHBOURS): those of the nearest labelled rows, nearest first, and -1 where there are
    too few. Near-copies are left out, since a copy of a wrong label would vouch for it.
    """

    copies: Array
    classes: Array


def neighbourhood(
    features: Features, cells: list[Array], closest: float, classes: Array | None, monitor: Monitor
) -> Neighbourhood:
    copies, limit, done = np.ones(features.size, np.int32), features.squared(closest), 0
    around = np.full((features.size, 0 if classes is None else NEIGHBOURS), -1, np.int32)
    with monitor.task("Finding neighbours", features.size) as advance:
        for rows in cells:
            squares = squared_distances(features.fetch(rows))
            same = squares <= limit
            copies[rows] = to_host(same.sum(1))
            if classes is not None:
                squares.masked_fill_(same | to_device(classes[rows] < 0, features.device), torch.inf)
                gaps, places = squares.topk(min(NEIGHBOURS, len(rows)), largest=False)
                nearest = to_host(places.masked_fill_(gaps.isinf(), -1))
                around[rows, : nearest.shape[1]] = np.append(classes[rows], -1)[nearest]
            done += len(rows)
            advance(done)
    return Neighbourhood(copies, around)
