"""`knn_graph`, and the cache that lets a sweep build a graph once."""

from pathlib import Path
from typing import Any

from filelock import FileLock

from gist_select import _checks
from gist_select._atomic import NewerFormatError, PathLike
from gist_select._device import Device, Memory, exact_math
from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select.api._inputs import Points, digest, embedding_space
from gist_select.api._runtime import Runtime
from gist_select.engines._engine import Engine
from gist_select.neighbors._builder import BACKENDS, build_graph
from gist_select.neighbors._graph import NeighborGraph
from gist_select.spaces._workspace import restarted_smaller


@restarted_smaller
@exact_math()
def knn_graph(
    points: Any,
    degree: int,
    *,
    metric: str = "euclidean",
    backend: str = "auto",
    cache: PathLike | None = None,
    device: Device = None,
    memory: Memory = None,
    engine: Engine | None = None,
    progress: bool = False,
) -> NeighborGraph:
    """Each row's `degree` nearest other rows, or all of them where there are fewer.

    A graph hides close pairs: a burst of copies larger than the degree passes straight through it.
    With a linear utility, prefer the embeddings themselves.

    Args:
        points: (rows, features) embeddings.
        degree: the number of neighbours a row.
        metric: "euclidean" or "cosine".
        backend: "exact" (our 8-bit kernel, or else FAISS), "faiss" (its flat index), "torch" (exact, never FAISS),
            "approximate" (FAISS), or "auto", which chooses by size and hardware. An approximate index raises its effort
            until its recall on a sample is at least 0.95.
        cache: a folder in which graphs are kept by their points and settings.
        device: "cpu" or "cuda". By default that of a tensor, and otherwise CUDA if there is one.
        memory: the working memory, such as "8GB". By default 4GB on the host, and most of what is free on a GPU.
        engine: a `RayEngine`, to spread the work.
        progress: show progress bars.
    """
    runtime = Runtime.checked(points, device, memory, engine, progress)
    pool = Points(points, "points", _checks.choice(metric, "metric", ("euclidean", "cosine")), runtime)
    degree, backend = _checks.integer(degree, "degree", 1), _checks.choice(backend, "backend", BACKENDS)
    monitor = runtime.monitor
    with monitor.task("Preparing"):
        space = embedding_space(pool.space(), "knn_graph")
        fingerprint = "" if cache is None else space.fingerprint()

    def build() -> NeighborGraph:
        return build_graph(space, degree, backend, runtime.engine._proposer(space), monitor, fingerprint)

    if cache is None:
        return build()
    path = Path(cache) / f"graph-{digest(fingerprint, degree, backend)[:24]}.npz"
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):  # Parallel jobs wait for the first one's graph.
        graph = _cached(path, fingerprint, (pool.size, min(degree, pool.size - 1)))
        if graph is None:
            graph = build()
            graph.save(path)
            log.info("Built the %s graph %s (recall %.3f)", graph.backend, path, graph.recall)
    return graph


def _cached(path: Path, fingerprint: str, shape: tuple[int, int]) -> NeighborGraph | None:
    if not path.exists():
        return None
    try:
        graph = NeighborGraph.load(path)
        if graph.fingerprint != fingerprint or graph.indices.shape != shape:
            raise FormatError(f"{path} belongs to other points or settings")
    except NewerFormatError:
        raise
    except FormatError as error:
        log.warning("Rebuilding the cached graph: %s", error)
        return None
    return graph
