"""The Ray engine. Workers find close pairs and neighbours in their shards; the caller makes every decision."""

import copy
import functools
import os
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import numpy as np
import torch

from gist_select import _checks
from gist_select._device import Device, to_host
from gist_select._errors import FormatError, InputError
from gist_select._progress import log
from gist_select._typing import Array
from gist_select.engines._engine import Engine, Result
from gist_select.engines._local_ray import connect, import_ray
from gist_select.engines._placement import RESUMING, Share, first_ready, start_workers
from gist_select.engines._worker import Parcel, Shard, shard_parts
from gist_select.neighbors._builder import Proposer
from gist_select.neighbors._indexes import ApproximateIndex, Proposals
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._source import RowReader
from gist_select.spaces._space import Pairs

REMOTE_WORK = 2**27  # Multiplications below which a search is quicker than the trip to the workers.


class RayEngine(Engine):
    """Spreads the exact GIST scan, graph builds, the partitioned route and `embed` over a Ray cluster.

    Exact routes give the same picks as one process. Workers read memmapped .npy files themselves, so
    on several machines those must lie at the same path on all. Use it in a `with` block, or `close` it.

    A worker computes on its own GPU, unless the call says `device="cpu"`. Workers that find no place in
    the cluster within 40 seconds raise an `InputError`.

    Args:
        address: the cluster to join. By default the instance that is running, or a new private one.
        workers: default one for each free GPU, or as many as the free CPUs allow.
        cpus_per_worker: the threads of each worker.
        gpus_per_worker: default 1 if the cluster has GPUs. With 0 the workers compute on CPUs.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        workers: int | None = None,
        cpus_per_worker: int = 1,
        gpus_per_worker: float | None = None,
    ) -> None:
        cpus = _checks.integer(cpus_per_worker, "cpus_per_worker", 1)
        wanted = None if workers is None else _checks.integer(workers, "workers", 1)
        gpus = None if gpus_per_worker is None else _checks.number(gpus_per_worker, "gpus_per_worker")
        if gpus is not None and gpus > 1 and gpus % 1:
            raise InputError(f"gpus_per_worker must be a whole number or lie below 1, not {gpus:g}")
        self._ray = import_ray()
        self._workers: list[Any] = []
        self._asked: str | None = None  # The type of one call's device: see `_on`.
        self._cpus_chosen = gpus == 0
        self._connected = connect(address)
        try:
            self._share = Share(cpus, min(1, self._ray.cluster_resources().get("GPU", 0)) if gpus is None else gpus)
            self._workers = start_workers(self._share, wanted)
        except BaseException:
            self.close()
            raise
        self._tell("device")  # So that they load PyTorch while the caller reads its data.

    def close(self) -> None:
        """Stop the workers, and Ray too if this engine started it."""
        while self._workers and self._ray.is_initialized():
            self._ray.kill(self._workers.pop())
        if self._connected:
            self._ray.shutdown()
        self._workers, self._connected = [], False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _team(self) -> list[Any]:
        if not self._workers:
            raise InputError("engine is closed")
        return self._workers

    def _tell(self, method: str, *arguments: Any) -> None:
        """Call all workers without waiting or retries. Ray would warn of each retry that `close` cuts short."""
        for worker in self._workers if self._ray.is_initialized() else ():
            worker.run.options(max_task_retries=0).remote(method, *arguments)

    def _get(self, reference: Any) -> Any:
        try:
            return self._ray.get(first_ready([reference], self._workers, self._share))
        except self._ray.exceptions.RayTaskError as error:
            if isinstance(error.cause, FileNotFoundError):
                raise FormatError(
                    f"a worker cannot open {error.cause.filename}: put it where every node sees it"
                ) from None
            if isinstance(error.cause, InputError):
                raise error.cause from None
            raise
        except (self._ray.exceptions.RayActorError, self._ray.exceptions.ObjectLostError) as error:
            said = " ".join(str(error).split())
            raise InputError(f"Ray has lost a worker or its answer ({said}). {RESUMING}") from error

    def _on(self, device: Device) -> Engine:
        bound = copy.copy(self)
        bound._asked = None if device is None else torch.device(device).type
        return bound

    def _on_cpu(self) -> bool:
        """Whether this call keeps the workers off their GPUs. Says so if they cannot use the GPUs that they should."""
        if self._asked == "cpu" or self._cpus_chosen:
            return True
        if not self._share.gpus and self._asked == "cuda":
            raise InputError("device is 'cuda', but the cluster has no GPUs: add some, or set gpus_per_worker=0")
        answers = [worker.run.remote("idle_gpu") for worker in self._team() if self._share.gpus]
        if nodes := sorted({*map(self._get, answers)} - {None}):
            problem = f"PyTorch cannot use the GPUs of {', '.join(nodes)}: run `gist-select check` there"
            if self._asked == "cuda":
                raise InputError(f"device is 'cuda', but {problem}")
            log.warning("%s. Those workers compute on the CPU", problem)
        return False

    def _space(self, source: RowReader, cosine: bool, device: torch.device, memory: int) -> EmbeddingSpace:
        return _ShardedSpace(self, source, cosine, device, memory)

    def _proposer(self, space: EmbeddingSpace) -> Proposer:
        assert isinstance(space, _ShardedSpace)
        return _ShardedProposer(space)

    def _map(
        self, function: Callable[..., Result], jobs: Iterable[tuple[Any, ...]], device: torch.device
    ) -> Iterator[Result]:
        team, pending, on_cpu = self._team(), deque[Any](), self._on_cpu()
        for number, job in enumerate(jobs):
            pending.append(team[number % len(team)].run.remote("call", function, on_cpu, job))
            if len(pending) >= 2 * len(team):
                yield self._get(pending.popleft())
        while pending:
            yield self._get(pending.popleft())

    def _stream(
        self,
        function: Callable[..., Iterable[Result]],
        jobs: Iterable[tuple[Any, ...]],
        device: torch.device,
        shared: tuple[Any, ...] = (),
    ) -> Iterator[Result]:
        team, waiting, asked = self._team(), map(Parcel.of, jobs), {}
        on_cpu, parcel = self._on_cpu(), Parcel.of((os.getcwd(), *shared))

        def ask(worker: Any, job: Parcel | None, done: int) -> None:
            if job is not None:
                asked[worker.run.remote("advance", function, on_cpu, parcel, job, done)] = worker, job, done

        try:
            for worker in team:
                ask(worker, next(waiting, None), 0)
            while asked:
                worker, job, done = asked.pop(answer := first_ready(list(asked), team, self._share))
                if values := self._get(answer):
                    yield values[0]
                    ask(worker, job, done + 1)
                else:
                    ask(worker, next(waiting, None), 0)
        finally:
            self._tell("drop", parcel.token)


class _ShardedSpace(EmbeddingSpace):
    def __init__(self, engine: RayEngine, source: RowReader, cosine: bool, device: torch.device, memory: int) -> None:
        super().__init__(source, cosine, device, memory)
        self.engine = engine

    @functools.cached_property
    def shards(self) -> list[tuple[Any, slice, Any]]:
        """Each worker, its rows, and their description in Ray's object store."""
        team, on_cpu, shards = self.engine._team(), self.engine._on_cpu(), []
        steps = self.workspace.steps("Sharding", self.size, -(-self.size // len(team)))
        for span, worker in zip(steps, team, strict=False):
            shard = Shard(uuid.uuid4().hex, shard_parts(self.source, span), self.frame, self.memory, on_cpu)
            shards.append((worker, span, self.engine._ray.put(shard)))
        return shards

    @functools.cached_property
    def _projection(self) -> Any:
        return self.index.sketch and self.engine._ray.put(self.index.sketch.projection)

    def sent(self, rows: Array) -> Iterator[tuple[slice, Any]]:
        """Put the rows into Ray's object store as they are stored, in pieces that fit the memory budget."""
        for span in self.workspace.steps("Sending", len(rows), self.memory // 32 // self.dimensions):
            yield span, self.engine._ray.put(to_host(self.source.take(rows[span])))

    def close_pairs(self, rows: Array, targets: Array, radii: Array) -> Iterator[Pairs]:
        if len(rows) * len(targets) * self.dimensions < REMOTE_WORK:
            yield from super().close_pairs(rows, targets, radii)
            return
        projection = self._projection if self.index.sketch else None
        for piece, queries in self.sent(rows):
            asked = []
            for worker, span, shard in self.shards:
                mine = np.flatnonzero((targets >= span.start) & (targets < span.stop))
                if len(mine):
                    question = (shard, projection, queries, targets[mine] - span.start, radii[mine])
                    asked.append((mine, worker.run.remote("close_pairs", *question)))
            for mine, answer in asked:
                found = self.engine._get(answer)
                yield Pairs(found.row + piece.start, mine[found.target], found.low.copy(), found.high.copy())


class _ShardedProposer:
    def __init__(self, space: _ShardedSpace) -> None:
        self.space = space

    @functools.cached_property
    def _basis(self) -> Array:
        return to_host(ApproximateIndex.fit_basis(self.space))

    def exact(self, rows: Array, count: int, use_faiss: bool) -> Proposals:
        return self._merged(rows, count, use_faiss, None, 0)

    def approximate(self, rows: Array, count: int, probes: int) -> Proposals:
        return self._merged(rows, count, True, self._basis, probes)

    def _merged(self, rows: Array, count: int, use_faiss: bool, basis: Array | None, probes: int) -> Proposals:
        pieces = []
        for _, queries in self.space.sent(rows):
            asked = [
                (span, worker.run.remote("propose", shard, queries, count, use_faiss, basis, probes))
                for worker, span, shard in self.space.shards
            ]
            answers = [self.space.engine._get(answer).shifted(span.start) for span, answer in asked]
            pieces.append(functools.reduce(lambda best, more: best.merged(more, count), answers))
        return Proposals.stacked(pieces)
