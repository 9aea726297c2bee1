"""Workers on a cluster: how many fit, starting them, and never waiting for one that Ray cannot place."""

import math
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gist_select._errors import InputError
from gist_select._progress import log
from gist_select._version import __version__
from gist_select.engines._local_ray import import_ray

PATIENCE = 40.0  # Seconds for which a worker may wait for its place.
REJOINING = 10.0  # The same where the remaining nodes are too few. Ray took a minute to give up the lost one.
SETTLING = 1.0  # Seconds until Ray counts as free what was just given back.
RETRIES = 5
RESUMING = "Run the same job again to go on from its checkpoint, if it has one"
_RESTARTING = 3  # In Ray's ActorTableData.ActorState.
_ROUNDING = 1e-6  # In floating point, 1 // 0.2 is 4.


@dataclass(frozen=True)
class Share:
    """What one worker holds, all on one node."""

    cpus: float
    gpus: float

    def __str__(self) -> str:
        return f"{self.cpus:g} CPUs and {self.gpus:g} GPUs"

    def room(self, resources: Mapping[str, float]) -> float:
        """Count how many workers fit. A part of a GPU cannot be pieced together from two."""
        cpus, gpus = resources.get("CPU", 0), resources.get("GPU", 0)
        limits: list[float] = [math.floor(cpus / self.cpus + _ROUNDING)] if self.cpus else []
        if self.gpus:
            whole, rest = divmod(gpus, 1) if self.gpus < 1 else (0, gpus)
            limits.append(whole * math.floor(1 / self.gpus + _ROUNDING) + math.floor(rest / self.gpus + _ROUNDING))
        return min(limits, default=math.inf)

    def room_in_cluster(self) -> float:
        return sum(self.room(node["Resources"]) for node in import_ray().nodes() if node["Alive"])

    def shortage(self, what: str) -> InputError:
        ray = import_ray()
        free, total = ray.available_resources(), ray.cluster_resources()
        state = " and ".join(f"{free.get(kind, 0):g} of {total.get(kind, 0):g} {kind}s" for kind in ("CPU", "GPU"))
        return InputError(
            f"{what}: each needs {self} on one node. The cluster has room for {self.room_in_cluster():g} when idle,"
            f" and has {state} free. Ask for less, add nodes, or wait for other jobs to end"
        )


def installed_version() -> str:
    return __version__


class Host:
    """The Ray actor. It loads PyTorch only with its first work, so a slow import is never taken for a lack of room."""

    def __init__(self, share: Share) -> None:
        self.share = share
        self.worker: Any = None
        if not share.gpus:  # Newer versions of Ray leave them visible.
            os.environ["CUDA_VISIBLE_DEVICES"] = ""

    def version(self) -> str:
        return installed_version()

    def run(self, method: str, *arguments: Any) -> Any:
        from gist_select.engines._worker import Worker

        self.worker = self.worker or Worker(max(1, int(self.share.cpus)), self.share.gpus > 0)
        return getattr(self.worker, method)(*arguments)


def start_workers(share: Share, wanted: int | None) -> list[Any]:
    """Start `wanted` actors, or by default as many as the free resources allow."""
    ray, room = import_ray(), share.room_in_cluster()
    if (wanted or 1) > room:
        raise share.shortage(f"workers={wanted or 1} cannot be placed")
    if wanted is None and share.room(ray.available_resources()) < room:
        time.sleep(SETTLING)
    count = wanted or int(max(1, min(room, share.room(ray.available_resources()))))
    actor = ray.remote(
        num_cpus=share.cpus,
        num_gpus=share.gpus,
        max_restarts=RETRIES,
        max_task_retries=RETRIES,
        scheduling_strategy="SPREAD",
    )(Host)
    started, kept = [actor.remote(share) for _ in range(count)], []
    try:
        greetings = {worker.version.remote(): worker for worker in started}
        placed, waiting = ray.wait(list(greetings), num_returns=count, timeout=PATIENCE)
        if waiting and (wanted or not placed):
            raise share.shortage(f"{len(waiting)} of {count} workers found no place within {PATIENCE:g} s")
        require_this_package(placed)
        kept = [greetings[greeting] for greeting in placed]
    finally:
        for worker in started:
            if not any(worker is other for other in kept):
                ray.kill(worker)
    if wanted is None and len(kept) < room:
        log.warning("The cluster is busy: working with %d of the %d workers that it could hold", len(kept), room)
    return kept


def require_this_package(greetings: list[Any]) -> None:
    """Raise unless other processes' answers to `installed_version` are this version."""
    ray, advice = import_ray(), f"install gist_select {__version__} on every node"
    try:
        others = set(ray.get(greetings)) - {__version__}
    except ray.exceptions.RayError as error:
        raise InputError(f"a worker did not start ({str(error).strip().splitlines()[-1]}): {advice}") from error
    if others:
        raise InputError(f"a worker runs gist_select {min(others)}: {advice}")


def first_ready(references: list[Any], workers: Sequence[Any], share: Share) -> Any:
    """Wait for one of the answers, however long the work takes, unless a worker has died and finds no new place."""
    ray, complete = import_ray(), time.monotonic()
    while not (ready := ray.wait(references, timeout=1)[0]):
        # Ray has no public way to ask. Its client, for ray:// addresses, has none at all.
        states = [worker._get_local_state() for worker in workers if hasattr(worker, "_get_local_state")]
        missing = _RESTARTING in states if states else share.room_in_cluster() < len(workers)
        if not missing:
            complete = time.monotonic()
            continue
        patience = PATIENCE if share.room_in_cluster() >= len(workers) else min(PATIENCE, REJOINING)
        if time.monotonic() - complete > patience:
            shortage = share.shortage(f"a worker died and found no new place within {patience:g} s")
            lost = sorted({node["NodeManagerAddress"] for node in ray.nodes() if not node["Alive"]})
            cause = f"the cluster has lost {', '.join(lost)}, so " if lost else ""
            raise InputError(f"{cause}{shortage}. {RESUMING}")
    return ready[0]
