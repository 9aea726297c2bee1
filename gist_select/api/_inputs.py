"""Turn what the caller passed into a space, a utility and a monitor."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from gist_select import _checks
from gist_select._atomic import PathLike
from gist_select._device import Device, Memory, resolve_device, resolve_memory
from gist_select._errors import InputError
from gist_select._progress import Checkpoint, Monitor
from gist_select._result import Selection
from gist_select.constraints._budget import Budget
from gist_select.engines._engine import LOCAL, Engine
from gist_select.neighbors._graph import NeighborGraph
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._matrix import MatrixSpace
from gist_select.spaces._source import Source
from gist_select.spaces._space import Space
from gist_select.utilities._modular import Linear
from gist_select.utilities._utility import SetFunction, Utility, with_rows

METRICS = ("euclidean", "cosine", "precomputed")
DIAMETER_MODES = ("auto", "exact", "estimate")


class Points:
    """The caller's points. Their shape is known at once; their values are read only by `space`."""

    def __init__(
        self, points: Any, name: str, metric: str, device: Device, memory: Memory, engine: Engine | None = None
    ) -> None:
        self.metric = _checks.choice(metric, "metric", METRICS)
        self.device, self.memory = resolve_device(device, points), resolve_memory(memory)
        if engine is not None and not isinstance(engine, Engine):
            raise InputError(f"engine must be None or a RayEngine, not {engine!r}")
        self.engine = (engine or LOCAL)._on(device)
        self.data = as_graph(points) or Source(points, name)
        self.size = len(self.data) if isinstance(self.data, NeighborGraph) else self.data.rows

    def space(self) -> Space:
        if isinstance(self.data, NeighborGraph):
            return self.data._space(self.device, self.memory)
        if self.metric == "precomputed":
            return MatrixSpace(self.data, self.device, self.memory)
        return self.engine._space(self.data, self.metric == "cosine", self.device, self.memory)


def as_graph(points: Any) -> NeighborGraph | None:
    if isinstance(points, NeighborGraph):
        return points
    if hasattr(points, "indices") and hasattr(points, "distances"):
        return NeighborGraph(points.indices, points.distances)
    return None


def embedding_space(space: Space, purpose: str) -> EmbeddingSpace:
    if not isinstance(space, EmbeddingSpace):
        raise InputError(f"{purpose} needs embeddings, not a graph or a precomputed matrix")
    return space


def as_utility(utility: Any, rows: int) -> Utility:
    if utility is None:
        return Linear(np.zeros(rows))
    if isinstance(utility, Utility):
        return utility
    if isinstance(utility, type):
        raise InputError(f"utility must be an instance, not the class {utility.__name__}")
    if callable(utility):
        return SetFunction(utility)
    return Linear(_checks.vector(utility, "utility", rows))


def bound_utility(utility: Utility, space: Space, budget: Budget) -> Utility:
    """A private copy for this space, whose gains count from the preselected rows."""
    utility = utility._bound(space)
    return utility if isinstance(utility, Linear) else with_rows(utility, budget.preselected)


def digest(*parts: Any) -> str:
    """Identifies arrays, budgets and plain values."""
    summary = hashlib.sha256()
    for part in parts:
        if isinstance(part, Budget):
            part = digest(*vars(part).values())
        summary.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        summary.update(b"|")
    return summary.hexdigest()


@dataclass(frozen=True)
class KeptCheckpoint:
    """A checkpoint that its owner removes, once the results are safe. Another job's may be `replaced`."""

    path: Path
    replaced: bool

    def __fspath__(self) -> str:
        return str(self.path)


@contextmanager
def monitoring(
    progress: bool, checkpoint: PathLike | None, interval: float, job: Callable[[], str]
) -> Iterator[Monitor]:
    """With a checkpoint: lock it, resume from it, and remove it once the work is done."""
    if checkpoint is None:
        yield Monitor(progress)
        return
    path, interval = Path(checkpoint), _checks.number(interval, "checkpoint_every")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"checkpoint={str(path)!r} is not in a folder that can be written to")
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"checkpoint {path} is in use by another run") from None
    try:
        yield Monitor(progress, Checkpoint(path, job(), interval, getattr(checkpoint, "replaced", False)))
        if not isinstance(checkpoint, KeptCheckpoint):
            path.unlink(missing_ok=True)
    finally:
        Path(lock.lock_file).unlink(missing_ok=True)
        lock.release()


def checked_against(selection: Selection, lam: float, diversity: float) -> Selection:
    """The result of a run on a graph, with the diversity that its picks have in the embeddings."""
    objective = selection.objective + lam * (diversity - selection.diversity)
    return replace(selection, objective=objective, diversity=diversity, diversity_exact=True)


def true_space(points: Points, verify: Any) -> Space | None:
    """The embeddings that a run on a graph is to be verified against."""
    if verify is None:
        return None
    if not isinstance(points.data, NeighborGraph):
        raise InputError("verify is for runs on a neighbour graph; these points give exact distances already")
    embeddings = Points(verify, "verify", points.data.metric, points.device, points.memory, points.engine)
    _checks.same_length(embeddings.size, "verify", points.size)
    return embeddings.space()
