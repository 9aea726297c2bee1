"""Recording and guided draws in two real processes; see killed_runs.py."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from plain_dynamics import plain_scores

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("killed")]

SAVED_STEP = {"plain": 9, "lightning": 9, "hugging_face": 10}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, loopback = tmp_path_factory.mktemp("killed"), "lo0" if sys.platform == "darwin" else "lo"
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1", "HF_HUB_OFFLINE": "1"}
    command = [sys.executable, Path(__file__).with_name("killed_runs.py"), folder]
    subprocess.run(command, env=environment, check=True, timeout=600)
    return lambda name: [json.loads((folder / f"{name} {rank}.json").read_text()) for rank in range(2)]


def assert_plain(scores, batches, size):
    for name, expected in plain_scores(batches, size, window=3).items():
        np.testing.assert_allclose(scores[name], expected, rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("trainer", SAVED_STEP)
def test_a_killed_and_resumed_run_sees_the_batches_of_the_whole_run(runs, trainer):
    for whole, resumed in zip(runs(f"{trainer} whole"), runs(f"{trainer} resumed"), strict=True):
        assert len(whole["seen"]) == 21 and resumed["seen"] == whole["seen"][SAVED_STEP[trainer] :]
        np.testing.assert_equal(resumed["scores"], whole["scores"])


@pytest.mark.parametrize("trainer", SAVED_STEP)
def test_the_ranks_split_each_epoch_and_both_score_all_of_it(runs, trainer):
    ranks = runs(f"{trainer} whole")
    batches = [batch for step in zip(ranks[0]["seen"], ranks[1]["seen"], strict=True) for batch in step]
    epochs = np.reshape([rows for rows, _, _ in batches], (7, 18))
    assert all(len(set(rows)) == 18 for rows in epochs)
    assert np.ptp(np.bincount(epochs.ravel())) > 2, "equal turns would differ by at most 1"
    for rank in ranks:
        assert_plain(rank["scores"], batches, 40)


def test_ranks_with_different_numbers_of_steps_merge_in_order(runs):
    for rank in runs("plain whole"):
        assert_plain(rank["uneven"]["scores"], rank["uneven"]["seen"], 11)
