"""Where the jobs of a parallel sweep run: by default, one at a time on each GPU."""

import contextlib
import functools
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import torch
from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from gist_select._errors import InputError
from gist_select.engines import _placement
from gist_select.engines._local_ray import connect, import_ray
from gist_select.jobs._job import Config
from gist_select.jobs._jobs import job_of

_LEASES = "GIST_SELECT_GPU_LEASES"  # Tells joblib's processes the folder in which they share out the GPUs.


def prepare(sweep: DictConfig, jobs: list[DictConfig]) -> Path | None:
    """Fill in what the user left open in the launcher's settings. Returns the folder of leases, if there is one."""
    launcher = sweep.hydra.launcher._target_
    devices = [job.device for job in jobs if "device" in job_of(cast(Config, job)).keys.split()] if jobs else [None]
    # Whoever names a GPU, as in cuda:1, has placed the jobs already.
    wants_gpu = any(device != "cpu" for device in devices) and not any(":" in str(device) for device in devices)
    on_ray = [job.engine for job in jobs if job.engine.name == "ray"]
    whole_cluster = [engine for engine in on_ray if engine.workers is None]  # Such jobs must take turns.
    if launcher.endswith(".RayLauncher"):
        # A job with engine=ray must leave the GPUs to its workers.
        _prepare_ray(sweep, wants_gpu and not on_ray, in_turn=bool(whole_cluster))
    elif launcher.endswith(".JoblibLauncher"):
        if sweep.hydra.launcher.n_jobs == -1 and any(engine.address for engine in whole_cluster):
            sweep.hydra.launcher.n_jobs = 1
        if wants_gpu and torch.cuda.is_available():
            return _prepare_joblib(sweep.hydra.launcher)
    return None


def finish(leases: Path | None) -> None:
    if leases is not None:
        os.environ.pop(_LEASES, None)
        shutil.rmtree(leases, ignore_errors=True)


@contextlib.contextmanager
def placed(callers_folder: str) -> Iterator[None]:
    """Around each job: take a GPU if they are shared out, and read relative paths as the caller would."""
    if _LEASES in os.environ:
        _lease(Path(os.environ[_LEASES]))
    with contextlib.chdir(callers_folder) if os.path.isdir(callers_folder) else contextlib.nullcontext():
        yield


def _prepare_ray(sweep: DictConfig, wants_gpu: bool, in_turn: bool) -> None:
    settings = sweep.hydra.launcher.ray
    connect(settings.init.get("address"), cast(dict[str, Any], OmegaConf.to_container(settings.init, resolve=True)))
    ray = import_ray()
    if wants_gpu and "num_gpus" not in settings.remote and ray.cluster_resources().get("GPU"):
        OmegaConf.update(settings, "remote.num_gpus", 1, force_add=True)
    if in_turn and not settings.remote:  # A node has just one unit of the resource that is named after it.
        settings.remote = {"num_cpus": 0, "resources": {f"node:{ray.util.get_node_ip_address()}": 1}}
    _require_a_place(cast(dict[str, Any], OmegaConf.to_container(settings.remote, resolve=True)))
    folder = cast(dict[str, str], OmegaConf.to_container(sweep.hydra.sweep))["dir"]
    if not os.path.isabs(sweep.hydra.sweep.dir):  # Hydra would make it in the working directory of Ray's process.
        absolute = os.path.join(os.getcwd(), folder).replace("'", "\\'")
        sweep.hydra.overrides.hydra.append(f"hydra.sweep.dir='{absolute}'")


def _require_a_place(options: dict[str, Any]) -> None:
    """Send a trial task with the jobs' `options`: the launcher would wait for ever."""
    ray = import_ray()
    share = _placement.Share(options.get("num_cpus", 1), options.get("num_gpus") or 0)
    if not share.room_in_cluster():
        raise share.shortage("no job can be placed")
    trial = ray.remote(_placement.installed_version).options(**options).remote()
    if not ray.wait([trial], timeout=_placement.PATIENCE)[0]:
        ray.cancel(trial)
        shortage = share.shortage(f"no job found a place within {_placement.PATIENCE:g} s")
        raise InputError(f"{shortage}. hydra.launcher.ray.remote is {options}")
    _placement.require_this_package([trial])


def _prepare_joblib(launcher: DictConfig) -> Path | None:
    count = torch.cuda.device_count()
    if launcher.n_jobs == -1:
        launcher.n_jobs = count
    if launcher.n_jobs == 1 or count == 1:
        return None
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    leases = Path(tempfile.mkdtemp(prefix="gist-select-gpus-"))
    (leases / "gpus").write_text(",".join(visible.split(",")[:count] if visible else map(str, range(count))), "ascii")
    os.environ[_LEASES] = str(leases)
    return leases


@functools.cache
def _lease(leases: Path) -> FileLock:
    """Take the first free seat, for the life of the process: CUDA reads CUDA_VISIBLE_DEVICES only once."""
    gpus, seats = (leases / "gpus").read_text("ascii").split(","), itertools.count()
    while True:
        seat = next(seats)
        lock = FileLock(leases / f"{seat}.lock", timeout=0)
        with contextlib.suppress(Timeout):
            lock.acquire()
            os.environ["CUDA_VISIBLE_DEVICES"] = gpus[seat % len(gpus)]
            return lock
