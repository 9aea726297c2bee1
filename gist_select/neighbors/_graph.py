"""The neighbour graph and its file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from gist_select import _checks
from gist_select._atomic import PathLike, load_arrays, save_arrays
from gist_select._errors import FormatError, InputError
from gist_select._typing import Array
from gist_select.spaces._graph import GraphSpace

GRAPH_FORMAT = 1


@dataclass(frozen=True, eq=False)
class NeighborGraph:
    """Each row's nearest other rows. Selectors take one in place of the points.

    Attributes:
        indices: (rows, degree) row numbers, nearest first, without the row itself.
        distances: (rows, degree) distances under `metric`.
        metric: "euclidean" or "cosine".
        diameter: the distance that selectors assume between rows that share no edge, unless an edge is longer.
        recall: the share of true neighbours found, measured on a sample; 1 for an exact graph.
        backend: what built it.
        fingerprint: identifies the points that it was built from, if known.
    """

    indices: Array
    distances: Array
    metric: str = "euclidean"
    diameter: float = 0.0
    recall: float | None = None
    backend: str = "given"
    fingerprint: str = ""

    def __post_init__(self) -> None:
        indices, distances = (_checks.numeric(getattr(self, name), name) for name in ("indices", "distances"))
        if indices.ndim != 2 or indices.shape != distances.shape or len(indices) == 0 or indices.dtype.kind == "f":
            raise InputError(
                "a graph needs integer indices and distances of one shape (rows, degree),"
                f" not {indices.dtype} {indices.shape} and {distances.shape}"
            )
        outside = (indices < 0) | (indices >= len(indices)) | (indices == np.arange(len(indices))[:, None])
        _checks.refuse(outside, indices, "indices", f"name other rows, from 0 to {len(indices) - 1}")
        _checks.refuse(~(np.isfinite(distances) & (distances >= 0)), distances, "distances", "be finite and at least 0")
        _checks.number(self.diameter, "diameter")
        object.__setattr__(self, "indices", indices.astype(np.int64, copy=False))
        object.__setattr__(self, "distances", distances)

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def degree(self) -> int:
        return self.indices.shape[1]

    def save(self, path: PathLike) -> None:
        """Write an .npz archive, whole or not at all.

        Args:
            path: the file to write.
        """
        save_arrays(path, GRAPH_FORMAT, {name: value for name, value in vars(self).items() if value is not None})

    @staticmethod
    def load(path: PathLike) -> "NeighborGraph":
        """Read a graph that `save` wrote.

        Args:
            path: its .npz archive.
        """
        stored = load_arrays(path, GRAPH_FORMAT)
        fields: dict[str, Any] = {name: value if value.ndim else value.item() for name, value in stored.items()}
        try:
            return NeighborGraph(**fields)
        except (TypeError, InputError) as error:
            raise FormatError(f"{path} is not a neighbour graph: {error}") from None

    def _space(self, device: torch.device, memory: int) -> GraphSpace:
        return GraphSpace(self.indices, self.distances, self.diameter, self.metric == "cosine", device, memory)
