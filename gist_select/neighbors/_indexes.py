"""Indexes that propose neighbours: FAISS on the CPU or on GPUs, or our own search."""

import functools
import importlib.util
import subprocess
import sys
from typing import Any, NamedTuple

import numpy as np
import torch

from gist_select._device import free_memory, require_memory, to_host
from gist_select._errors import InputError, missing_extra
from gist_select._progress import log
from gist_select._typing import Array, compiled
from gist_select.spaces import _kernels
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._search import PairSearch
from gist_select.spaces._sketch import principal_basis, sample_rows
from gist_select.spaces._source import Rows, growing, spans

GPU_LIMIT = 2048  # FAISS's largest k and nprobe on a GPU.
GPU_SCRATCH = 10**9  # Bytes that one search may take of the 1.5 GiB that FAISS reserves. Beyond those it allocates.
GPU_START = 25 * 10**8  # Free bytes below which FAISS may abort the process as it takes that scratch.
OLDEST_CARD = (7, 0)  # The faiss-gpu wheel has no kernels for older ones, and would abort the process.
PROJECTED_WIDTH = 256
QUERIES = 8192
SPARE = 8  # Proposals beyond the degree, so that rounding at the edge seldom matters.
WORK_PER_CALL, LEAST_QUERIES = 2 * 10**10, 512  # On a CPU: FAISS hears Ctrl-C only every 4,096 queries.
FLOAT16_NORM = 2**14
_BOTH_IN_THREADS = """
import torch
points = torch.rand(4096, 64)
(points @ points.T).sum()
import faiss
faiss.Kmeans(64, 64, niter=2).train(points.numpy())
(points @ points.T).sum()
"""

_resources: dict[int, Any] = {}


class Proposals(NamedTuple):
    """(queries, count) row numbers, -1 where missing, and rough squared distances."""

    rows: Array
    squared: Array

    def merged(self, other: "Proposals", count: int) -> "Proposals":
        rows, squared = (np.hstack(pair) for pair in zip(self, other, strict=True))
        order = np.argsort(np.where(rows < 0, np.inf, squared), axis=1, kind="stable")[:, :count]
        return Proposals(np.take_along_axis(rows, order, 1), np.take_along_axis(squared, order, 1))

    def shifted(self, first_row: int) -> "Proposals":
        return Proposals(np.where(self.rows < 0, -1, self.rows + first_row), self.squared)

    @staticmethod
    def stacked(parts: list["Proposals"]) -> "Proposals":
        return Proposals(*(np.vstack(column) for column in zip(*parts, strict=True)))


def has_faiss() -> bool:
    return importlib.util.find_spec("faiss") is not None


def faiss_may_clash() -> bool:
    """On macOS the wheels of FAISS and PyTorch each bring an OpenMP runtime, and the second can end the process."""
    return sys.platform == "darwin"


def prefers_faiss() -> bool:
    """Whether to use FAISS without being asked for it."""
    return has_faiss() and not faiss_may_clash()


@functools.cache
def runs_beside_torch() -> bool:
    """Tries both in another process, which may die."""
    try:
        return not subprocess.run([sys.executable, "-c", _BOTH_IN_THREADS], capture_output=True, timeout=120).returncode
    except subprocess.TimeoutExpired:
        return False


def _faiss() -> Any:
    # Late, because its OpenMP runtime can clash with torch's and hangs after a fork.
    if not has_faiss():
        raise missing_extra("FAISS", "cpu")
    if faiss_may_clash() and not runs_beside_torch():
        raise InputError(
            "FAISS and PyTorch crash in one process here, as they do where each brings its own OpenMP. Use"
            " backend='exact', or install both from conda-forge"
        )
    import faiss

    return faiss


def faiss_gpus(device: torch.device) -> list[int]:
    """`cuda` means every GPU that FAISS sees, `cuda:N` that one."""
    if device.type != "cuda" or not has_faiss():
        return []
    gpus = [gpu for gpu in range(_faiss().get_num_gpus()) if device.index in (None, gpu)]
    return [
        gpu for gpu in gpus if not torch.cuda.is_available() or torch.cuda.get_device_capability(gpu) >= OLDEST_CARD
    ]


def _gpu_resources(gpu: int) -> Any:
    """One a device for the life of the process: each holds up to 1.5 GiB of scratch."""
    if gpu not in _resources:
        _resources[gpu] = _faiss().StandardGpuResources()
    return _resources[gpu]


def _has_room(gpu: int) -> bool:
    """FAISS starts on several cards within an OpenMP loop, where an exception ends the process."""
    if gpu in _resources or not torch.cuda.is_available():
        return True
    try:
        return free_memory(torch.device("cuda", gpu)) >= GPU_START
    except RuntimeError:  # Too full even to be asked.
        return False


def placed_index(index: Any, gpus: list[int], count: int) -> Any:
    """The index on these GPUs, each with a share of the rows, unless `count` is past their limit."""
    if not gpus or count > GPU_LIMIT:
        return index
    faiss = _faiss()
    options = faiss.GpuMultipleClonerOptions()
    options.shard = True
    return faiss.index_cpu_to_gpu_multiple_py([_gpu_resources(gpu) for gpu in gpus], index, options, gpus)


def _out_of_memory(error: RuntimeError) -> bool:
    """FAISS has no error class for it."""
    return any(words in str(error) for words in ("alloc fail", "out of memory", "CUBLAS_STATUS_ALLOC_FAILED"))


class FilledIndex:
    """An index of `points`. It is trained, filled and searched on the GPUs, or on the CPU where those cannot."""

    def __init__(self, empty: Any, points: Array, gpus: list[int]) -> None:
        self.on_cpu, self.points, self.gpus = empty, points, [gpu for gpu in gpus if _has_room(gpu)]
        if full := [f"cuda:{gpu}" for gpu in gpus if gpu not in self.gpus]:
            others = "uses the other GPUs" if self.gpus else "searches on the CPU"
            log.warning(
                "FAISS needs %.1f GB free, more than %s has, so it %s", GPU_START / 1e9, ", ".join(full), others
            )
        self.on_gpus: Any = None
        self.scratch = GPU_SCRATCH

    def fits_gpus(self, count: int, probes: int = 0) -> bool:
        return bool(self.gpus) and max(count, probes) <= GPU_LIMIT

    def cpu_index(self) -> Any:
        self._filled(self.on_cpu)
        if not self.gpus:
            self.points = np.empty((0, 0))  # Nothing else will be filled with them.
        return self.on_cpu

    def search(self, queries: Array, count: int, probes: int = 0) -> Proposals:
        """`probes` is the number of inverted lists to scan, if the index has any."""
        queries = np.ascontiguousarray(queries)
        while self.fits_gpus(count, probes):
            # A query holds, for each list, that list's centre and the best rows in it.
            each = max(1, probes) * (4 * queries.shape[1] + 12 * count)
            step = max(1, min(len(queries), self.scratch // each))
            try:
                index = self._gpu_index()
                return Proposals.stacked([_search(index, queries[s], count, probes) for s in spans(len(queries), step)])
            except RuntimeError as error:
                if not _out_of_memory(error):
                    raise
                self.scratch = step // 2 * each
                if self.on_gpus is None or step == 1:
                    log.warning("FAISS has run out of memory on the GPU, so it searches on the CPU")
                    self.on_gpus, self.gpus = None, []
        return _search(self.cpu_index(), queries, count, probes)

    def _gpu_index(self) -> Any:
        if self.on_gpus is None:
            torch.cuda.empty_cache()  # FAISS cannot use what PyTorch keeps in reserve.
            self.on_gpus = self._filled(placed_index(self.on_cpu, self.gpus, 0))
        return self.on_gpus

    def _filled(self, index: Any) -> Any:
        if not index.is_trained:
            index.train(self.points[sample_rows(len(self.points), 64 * self.on_cpu.nlist)])
        if not index.ntotal:
            index.add(self.points)
        return index


def _search(index: Any, queries: Array, count: int, probes: int) -> Proposals:
    settings = _faiss().SearchParametersIVF(nprobe=probes) if probes else None
    squared, rows = index.search(queries, count, params=settings)
    return Proposals(rows, squared)


def _on_host(space: EmbeddingSpace, rows: Rows) -> Array:
    """The rows' vectors, possibly a view. They cross a GPU a tile at a time."""
    if space.device.type == "cpu":
        return np.ascontiguousarray(to_host(space.vectors(rows)))
    numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    return np.concatenate([to_host(space.vectors(numbers[span])) for span in spans(len(numbers), space.rows_per_fetch)])


def faiss_exact(queries: EmbeddingSpace, rows: Array, space: EmbeddingSpace, count: int) -> Proposals:
    """Every row of `space` is tried, in as many passes as the memory budget makes necessary."""
    best = Proposals(np.empty((len(rows), 0), np.int64), np.empty((len(rows), 0), np.float32))
    gpus = faiss_gpus(space.device)
    for part in spans(space.size, space.memory // 16 // space.dimensions):
        index = FilledIndex(_faiss().IndexFlatL2(space.dimensions), _on_host(space, part), gpus)
        step = 4 * queries.rows_per_fetch
        if not index.fits_gpus(count):
            step = min(step, max(LEAST_QUERIES, WORK_PER_CALL // index.points.size))
        found = [index.search(_on_host(queries, rows[span]), count) for span in spans(len(rows), min(QUERIES, step))]
        best, gpus = best.merged(Proposals.stacked(found).shifted(part.start), count), index.gpus
        del index  # Before the next part is read.
    return best


@compiled
def _keep_best(best_rows: Array, best: Array, queries: Array, rows: Array, distances: Array) -> None:
    """Insert each pair into its query's ascending list."""
    for pair in range(len(queries)):
        query, place = queries[pair], best.shape[1] - 1
        if distances[pair] < best[query, place]:
            while place and distances[pair] < best[query, place - 1]:
                best[query, place], best_rows[query, place] = best[query, place - 1], best_rows[query, place - 1]
                place -= 1
            best[query, place], best_rows[query, place] = distances[pair], rows[pair]


def searched_exact(queries: EmbeddingSpace, rows: Array, space: EmbeddingSpace, count: int) -> Proposals:
    """By the 8-bit kernel where there is one. Each query's radius shrinks to its last proposal but SPARE."""
    if space.rows.kernel is None or space.size <= 16 * count:
        return _torch_exact(queries, rows, space, np.arange(space.size), count)
    first, others = np.split(np.random.default_rng(0).permutation(space.size), [8 * count])
    best_rows, squared = _torch_exact(queries, rows, space, first, count)
    best = space.frame.distance(squared)
    for span in growing(len(others), len(first), 2):
        some, radii = np.sort(others[span]), best[:, max(count - SPARE, 1) - 1].copy()
        for pairs in PairSearch(space.rows, some, queries.rows, rows, radii).everywhere():
            _keep_best(best_rows, best, pairs.target, some[pairs.row], pairs.high)
    return Proposals(best_rows, space.frame.squared(best))


def _torch_exact(queries: EmbeddingSpace, rows: Array, space: EmbeddingSpace, targets: Array, count: int) -> Proposals:
    found, everyone = [], len(targets) == space.size
    for down in spans(len(rows), min(space.rows_per_fetch, int(space.tile**0.5) // 4)):
        vectors, norms = queries.upper_operands(rows[down])
        best = vectors.new_empty((len(vectors), 0))
        best_rows = best.long()
        for span in spans(len(targets), min(space.rows_per_fetch, space.tile // len(vectors))):
            tile = _kernels.squared_distances(
                vectors, norms, *space.upper_operands(span if everyone else targets[span])
            )
            squared, columns = tile.topk(min(count, tile.shape[1]), largest=False, sorted=False)
            squared, columns = torch.cat([best, squared], 1), torch.cat([best_rows, columns + span.start], 1)
            best, order = squared.topk(min(count, squared.shape[1]), largest=False)
            best_rows = columns.gather(1, order)
        found.append(Proposals(targets[to_host(best_rows)], to_host(best)))
    return Proposals.stacked(found)


class ApproximateIndex:
    """Inverted lists over a projection of the rows."""

    def __init__(self, space: EmbeddingSpace, basis: torch.Tensor) -> None:
        faiss, width = _faiss(), basis.shape[1]
        require_memory(8 * space.size * width, space.memory, f"an approximate index of {space.size:,} rows")
        self.basis = basis.to(space.device)
        self.lists = max(1, min(int(2 * space.size**0.5), space.size // 40))
        # Scanning lists is bound by memory traffic, so they hold float16 offsets from their centres where those fit.
        codes = "SQfp16" if space.largest_norm < FLOAT16_NORM**2 else "Flat"
        empty = faiss.index_factory(width, f"IVF{self.lists},{codes}")
        empty.cp.niter, empty.cp.min_points_per_centroid = 8, 1
        self.space, self.points = space, self._projected(space, np.arange(space.size))
        self.index = FilledIndex(empty, self.points, faiss_gpus(space.device))

    def _projected(self, space: EmbeddingSpace, rows: Array) -> Array:
        points = np.empty((len(rows), self.basis.shape[1]), np.float32)
        for span in spans(len(rows), space.rows_per_fetch):
            points[span] = to_host(space.vectors(rows[span]) @ self.basis)
        return points

    @staticmethod
    def fit_basis(space: EmbeddingSpace) -> torch.Tensor:
        if space.dimensions <= 1.5 * PROJECTED_WIDTH:
            return torch.eye(space.dimensions, dtype=torch.float32, device="cpu")
        return principal_basis(space.vectors(sample_rows(space.size, 8192)), PROJECTED_WIDTH).cpu()

    def search(self, queries: EmbeddingSpace, rows: Array, count: int, probes: int) -> Proposals:
        probes, found = min(probes, self.lists), []
        for span in spans(len(rows), 8 * QUERIES):
            points = self.points[rows[span]] if queries is self.space else self._projected(queries, rows[span])
            order = np.arange(len(points))
            if not self.index.fits_gpus(count, probes):  # Queries of one list run in turn, while it is in the cache.
                order = np.argsort(self.index.cpu_index().quantizer.assign(points, 1)[:, 0], kind="stable")
            by_list = self.index.search(points[order], count, probes)
            found.append(Proposals(*(column[np.argsort(order)] for column in by_list)))
        return Proposals.stacked(found)
