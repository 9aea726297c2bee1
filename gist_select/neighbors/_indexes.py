"""Indexes that propose neighbours: FAISS on the CPU or on GPUs, or plain torch."""

import functools
import importlib.util
from typing import Any, NamedTuple

import numpy as np
import torch

from gist_select._device import require_memory, to_host
from gist_select._errors import missing_extra
from gist_select._typing import Array
from gist_select.spaces import _kernels
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._sketch import principal_basis, project, sample_rows
from gist_select.spaces._source import spans

GPU_LIMIT = 2048  # FAISS's largest k and nprobe on a GPU.
PROJECTED_WIDTH = 256
QUERIES = 8192
WORK_PER_CALL, LEAST_QUERIES = 2 * 10**10, 512  # On a CPU: FAISS hears Ctrl-C only every 4,096 queries.
FLOAT16_NORM = 2**14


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


def _faiss() -> Any:
    # Late, because its OpenMP runtime can clash with torch's and hangs after a fork.
    if not has_faiss():
        raise missing_extra("FAISS", "cpu")
    import faiss

    return faiss


def faiss_gpus(device: torch.device) -> list[int]:
    """`cuda` means every GPU that FAISS sees, `cuda:N` that one."""
    if device.type != "cuda" or not has_faiss():
        return []
    return [gpu for gpu in range(_faiss().get_num_gpus()) if device.index in (None, gpu)]


@functools.cache
def _gpu_resources(gpu: int) -> Any:
    """One a device for the life of the process: each holds up to 1.5 GiB of scratch."""
    return _faiss().StandardGpuResources()


def placed_index(index: Any, gpus: list[int], count: int) -> Any:
    """The index on these GPUs, each with a share of the rows, unless `count` is past their limit."""
    if not gpus or count > GPU_LIMIT:
        return index
    faiss = _faiss()
    options = faiss.GpuMultipleClonerOptions()
    options.shard = True
    return faiss.index_cpu_to_gpu_multiple_py([_gpu_resources(gpu) for gpu in gpus], index, options, gpus)


def _search(index: Any, vectors: torch.Tensor, count: int) -> Proposals:
    squared, rows = index.search(np.ascontiguousarray(to_host(vectors)), count)
    return Proposals(rows, squared)


def faiss_exact(queries: EmbeddingSpace, rows: Array, space: EmbeddingSpace, count: int) -> Proposals:
    """Every row of `space` is tried, in as many passes as the memory budget makes necessary."""
    best = Proposals(np.empty((len(rows), 0), np.int64), np.empty((len(rows), 0), np.float32))
    for part in spans(space.size, space.memory // 16 // space.dimensions):
        index = placed_index(_faiss().IndexFlatL2(space.dimensions), faiss_gpus(space.device), count)
        index.add(np.ascontiguousarray(to_host(space.vectors(part))))
        step = min(QUERIES, 4 * queries.rows_per_fetch)
        if not faiss_gpus(space.device):
            step = min(step, max(LEAST_QUERIES, WORK_PER_CALL // (index.ntotal * space.dimensions)))
        found = [_search(index, queries.vectors(rows[span]), count) for span in spans(len(rows), step)]
        best = best.merged(Proposals.stacked(found).shifted(part.start), count)
    return best


def torch_exact(queries: EmbeddingSpace, rows: Array, space: EmbeddingSpace, count: int) -> Proposals:
    found = []
    for down in spans(len(rows), min(queries.rows_per_fetch, int(space.tile**0.5) // 4)):
        vectors, norms = queries.upper_operands(rows[down])
        best = vectors.new_empty((len(vectors), 0))
        best_rows = best.long()
        for span in spans(space.size, min(space.rows_per_fetch, space.tile // len(vectors))):
            tile = _kernels.squared_distances(vectors, norms, *space.upper_operands(span))
            squared, columns = tile.topk(min(count, tile.shape[1]), largest=False, sorted=False)
            squared, columns = torch.cat([best, squared], 1), torch.cat([best_rows, columns + span.start], 1)
            best, order = squared.topk(min(count, squared.shape[1]), largest=False)
            best_rows = columns.gather(1, order)
        found.append(Proposals(to_host(best_rows), to_host(best)))
    return Proposals.stacked(found)


class ApproximateIndex:
    """Inverted lists over a projection of the rows."""

    def __init__(self, space: EmbeddingSpace, basis: torch.Tensor) -> None:
        faiss, width = _faiss(), basis.shape[1]
        require_memory(8 * space.size * width, space.memory, f"an approximate index of {space.size:,} rows")
        self.basis, self.gpus = basis.to(space.device), faiss_gpus(space.device)
        self.lists = max(1, min(int(2 * space.size**0.5), space.size // 40))
        # Scanning lists is bound by memory traffic, so they hold float16 offsets from their centres where those fit.
        codes = "SQfp16" if space.largest_norm < FLOAT16_NORM**2 else "Flat"
        self.index = faiss.index_factory(width, f"IVF{self.lists},{codes}")
        self.index.cp.niter, self.index.cp.min_points_per_centroid = 8, 1
        self.space, self.points = space, to_host(project(space.vectors, np.arange(space.size), self.basis))
        self.index.train(self.points[sample_rows(space.size, 64 * self.lists)])
        self.index.add(self.points)

    @staticmethod
    def fit_basis(space: EmbeddingSpace) -> torch.Tensor:
        if space.dimensions <= 1.5 * PROJECTED_WIDTH:
            return torch.eye(space.dimensions, dtype=torch.float32, device="cpu")
        return principal_basis(space.vectors(sample_rows(space.size, 8192)), PROJECTED_WIDTH).cpu()

    def search(self, queries: EmbeddingSpace, rows: Array, count: int, probes: int) -> Proposals:
        self.index.nprobe = min(probes, self.lists)  # A copy on GPUs inherits it.
        index = placed_index(self.index, self.gpus, max(count, self.index.nprobe))
        found = []
        for span in spans(len(rows), 8 * QUERIES):
            own = queries is self.space
            points = self.points[rows[span]] if own else to_host(project(queries.vectors, rows[span], self.basis))
            # Queries of one list run in turn, while it is still in the cache.
            order = np.argsort(self.index.quantizer.assign(points, 1)[:, 0], kind="stable")
            by_list = _search(index, torch.from_numpy(points[order]), count)
            found.append(Proposals(*(column[np.argsort(order)] for column in by_list)))
        return Proposals.stacked(found)
