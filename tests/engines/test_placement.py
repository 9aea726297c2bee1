"""Placing work without a running cluster."""

import os
import socket
from pathlib import Path

import pytest
import torch
from joblib.externals.loky import get_reusable_executor
from omegaconf import OmegaConf

import gist_select as gs
from gist_select.engines import _local_ray
from gist_select.jobs import _parallel


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,7")


def test_each_process_of_a_joblib_sweep_keeps_a_gpu_of_its_own(cli, witness, two_gpus):
    environment = dict(os.environ)
    try:
        assert cli("-m", "selector=random", "k=5,6,7,8", "out=sweep", "hydra/launcher=joblib", witness) is None
    finally:
        get_reusable_executor().shutdown()
    seen = {tuple((job / name).read_text() for name in ("process", "gpus")) for job in Path("sweep").glob("[0-3]")}
    assert sorted(gpus for _, gpus in seen) in (["5"], ["5", "7"])  # One process may be quick enough for all jobs.
    assert set(os.environ) - set(environment) <= {"HYDRA_FULL_ERROR"} and os.environ["CUDA_VISIBLE_DEVICES"] == "5,7"


@pytest.mark.parametrize(
    "job, device, given, parallel, seats",
    [
        ("select", None, -1, 2, ["5", "7"]),
        ("select", "cuda", 4, 4, ["5", "7", "5", "7"]),
        ("select", "cpu", -1, -1, []),
        ("select", "cuda:1", -1, -1, []),
        ("dcg_rank", None, -1, -1, []),
    ],
)
def test_gpus_are_shared_out_evenly_among_jobs_that_want_them(two_gpus, job, device, given, parallel, seats):
    sweep = OmegaConf.create({"hydra": {"launcher": {"_target_": "plugin.JoblibLauncher", "n_jobs": given}}})
    leases = _parallel.prepare(
        sweep, [OmegaConf.create({"job": {"name": job}, "device": device, "engine": {"name": "local"}})]
    )
    held = [(_parallel._lease.__wrapped__(leases), os.environ["CUDA_VISIBLE_DEVICES"]) for _ in seats]
    _parallel.finish(leases)
    assert (sweep.hydra.launcher.n_jobs, [gpu for _, gpu in held], leases is not None) == (parallel, seats, bool(seats))


@pytest.mark.xdist_group("ray")
def test_an_address_where_nothing_listens_is_refused_soon(monkeypatch):
    pytest.importorskip("ray")
    monkeypatch.setattr(_local_ray, "JOINING", 0.1)
    with socket.socket() as deaf:
        deaf.bind((_local_ray.LOOPBACK, 0))
        with pytest.raises(gs.InputError, match="no Ray cluster answers"):
            gs.RayEngine("{}:{}".format(*deaf.getsockname()))


@pytest.mark.parametrize("gone", ["node.Node.start_api_server", "ray_constants.ENABLE_RAY_CLUSTER"])
def test_a_ray_that_cannot_be_kept_private_is_not_started(monkeypatch, gone):
    ray, before = pytest.importorskip("ray"), dict(os.environ)
    monkeypatch.delattr(f"ray._private.{gone}")
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr(ray, "init", lambda **_: pytest.fail("Ray was started"))
    with pytest.raises(gs.InputError, match=f"relies on ray._private.{gone}, which ray .* tested with ray 2"):
        gs.RayEngine()
    assert os.environ == before
