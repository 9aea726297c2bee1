import errno
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference as ref
from filelock import FileLock

import gist_select as gs
from gist_select.jobs import _selection
from gist_select.jobs.runs import _folder

POINTS, SCORES = ref.clustered(12_000, 16)
JOB = [
    "data.embeddings=emb.npy",
    "data.scores=scores.npy",
    "k=0.4",
    "selector=gist",
    "checkpoint_every=0",
    "report=false",
    "out=run",
]


@pytest.fixture
def expected(workdir):
    np.save("emb.npy", POINTS)
    np.save("scores.npy", SCORES)
    return gs.select(POINTS, 0.4, scores=SCORES, method="gist")


@pytest.fixture
def small_pool(workdir):
    np.save("emb.npy", POINTS[:40])
    np.save("scores.npy", SCORES[:40])
    return JOB[:2]


@pytest.mark.slow
def test_twenty_kills_at_random_moments_leave_no_corrupt_output(cli, expected):
    command = [sys.executable, Path(__file__).with_name("killed_jobs.py"), *JOB]
    one_thread = {**os.environ, "OMP_NUM_THREADS": "1"}  # A fork would wait for the threads of its parent.
    subprocess.run(command, env=one_thread, check=True, timeout=600)
    resumed = 0
    for number in range(20):
        os.rename(f"killed-{number}", "run")
        if not Path("run/run.json").exists():
            resumed += 1
            assert cli(*JOB) is None or Path("run/run.json").exists()
        assert gs.load_run("run") == expected
        assert len(Path("run/selection.csv").read_text().splitlines()) == 1 + len(expected)
        os.rename("run", f"run-{number}")
    assert resumed > 0


def test_ctrl_c_keeps_the_checkpoint(cli, expected, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(_selection, "outcome_of", lambda *_: signal.default_int_handler(signal.SIGINT, None))
        assert cli(*JOB) == 130
    assert not Path("run/run.json").exists() and cli(*JOB) is None
    assert "Resuming" in capsys.readouterr().err and gs.load_run("run") == expected
    assert not Path("run/checkpoint.npz").exists()


@pytest.mark.parametrize("survives", range(9))
def test_a_stop_at_each_rename_of_an_overwrite_leaves_one_whole_run(cli, small_pool, monkeypatch, survives):
    cli(*small_pool, "selector=top_k", "k=3", "out=run")
    replace, renames = os.replace, []

    def failing(source, target):
        renames.append(target)
        if len(renames) > survives:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        error = cli(*small_pool, "selector=top_k", "k=5", "out=run", "overwrite=true")
    size = len(gs.load_run("run"))
    assert size == 5 or (size == 3 and "No space left" in error)
    assert "finished run" in cli("out=run")
    assert len(Path("run/selection.csv").read_text().splitlines()) == size + 1


def test_a_full_disk_is_one_line_and_no_output(cli, expected):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, limits[1]))
    try:
        error = cli(*JOB)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "File too large" in error and {path.name for path in Path("run").iterdir()} <= {".lock", "checkpoint.npz"}
    assert cli(*JOB) is None and gs.load_run("run") == expected


def test_an_unwritable_folder_is_found_before_the_work(cli, monkeypatch):
    def refusing(path):
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    monkeypatch.setattr(_folder, "atomic_write", refusing)  # Permissions do not stop root, so they cannot show this.
    assert "Permission denied" in cli("data.embeddings=not-even-opened.npy", "out=run")


def test_two_runs_cannot_share_a_folder_and_a_finished_one_needs_overwrite(cli, small_pool):
    Path("run").mkdir()
    with FileLock("run/.lock"):
        assert "in use by another run" in cli("out=run")
    assert cli(*small_pool, "out=run", "k=3") is None
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    assert "overwrite=true" in cli(*small_pool, "out=run", "k=4")
    assert before == {path: path.read_bytes() for path in Path("run").iterdir()}
    assert cli(*small_pool, "out=run", "k=4", "overwrite=true") is None and len(gs.load_run("run")) == 4
