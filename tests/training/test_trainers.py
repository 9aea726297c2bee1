"""The sampler under the real trainers. One launch of two processes runs them all; see trainer_runs.py."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("trainers")]

RESUMED = {"lightning": (6, 9), "fabric": (6, 9), "accelerate": (9,), "transformers": (2, 6, 7, 9)}
VARIANTS = [
    "lightning, replicas=1",
    "lightning, subclass",
    "accelerate, dispatched",
    "a plain loader beside accelerate",
]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trainers")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    environment = {
        **os.environ,
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
        "HF_HUB_OFFLINE": "1",
    }
    command = [sys.executable, Path(__file__).with_name("trainer_runs.py"), folder, str(port)]
    subprocess.run(command, env=environment, check=True, timeout=400)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(2)]


def epochs(ranks, name, sizes):
    """The rows of both ranks, epoch by epoch."""
    rows = [row for batches in zip(*(rank[name] for rank in ranks), strict=True) for row in sum(batches, [])]
    assert len(rows) == sum(sizes)
    return [rows[sum(sizes[:epoch]) :][:size] for epoch, size in enumerate(sizes)]


@pytest.mark.parametrize("name", [*RESUMED, *VARIANTS])
def test_the_ranks_together_see_each_pick_once_an_epoch(ranks, name):
    seen = epochs(ranks, name, [12] * 5)
    assert [sorted(rows) for rows in seen] == [list(range(first, first + 12)) for first in (0, 0, 6, 6, 12)]
    assert seen[0] != seen[1] and seen[2] != seen[3]


@pytest.mark.parametrize("name, step", [(name, step) for name, steps in RESUMED.items() for step in steps])
def test_a_resumed_run_sees_the_batches_of_the_whole_run(ranks, name, step):
    for rank in ranks:
        assert rank[f"{name} from {step}"] == rank[name][step:]


def test_a_new_number_of_picks_is_followed_or_warned_of(ranks):
    seen = epochs(ranks, "other sizes", [12, 12, 16, 16, 8])
    assert [sorted(rows) for rows in seen[2:]] == [list(range(6, 22)), list(range(6, 22)), list(range(14, 22))]
    [warning] = ranks[0]["warnings"]
    assert "from 12 to 16 picks" in warning
