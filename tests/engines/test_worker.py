"""A worker on a pretend card, without Ray."""

import numpy as np
import pytest
import reference as ref
import torch
from pretend_gpu import PretendCard

from gist_select._device import DEFAULT_MEMORY
from gist_select.engines._worker import Shard, Worker
from gist_select.spaces._frame import Frame
from gist_select.spaces._source import RowReader

POINTS = ref.clustered(300, 16)[0]


def answers(memory=DEFAULT_MEMORY):
    worker = Worker(torch.get_num_threads(), has_gpu=True)
    shard = Shard("token", [POINTS], Frame.fit(RowReader(POINTS, "points"), False), memory, on_cpu=False)
    pairs = worker.close_pairs(shard, None, POINTS[:20], np.arange(300), np.full(300, 1e-3))
    nearest = worker.propose(shard, POINTS[:20], 3, False, None, 0).rows
    return worker, (sorted(zip(pairs.row.tolist(), pairs.target.tolist(), strict=True)), nearest.tolist())


def test_a_worker_recovers_from_running_out_of_memory(monkeypatch):
    monkeypatch.setattr("gc.collect", lambda: 0)
    with PretendCard() as whole:
        expected = answers()[1]
    assert len(expected[0]) >= 20
    for number in range(1, whole.allocations + 1):
        with PretendCard(fail_at=number):
            assert answers()[1] == expected, number


@pytest.mark.parametrize("memory, on_card", [(10**9, 1e9), (650 * 10**9, 0.8 * 16e9)])
def test_the_callers_budget_does_not_exceed_a_workers_card(memory, on_card):
    with PretendCard(16 * 10**9):
        assert answers(memory)[0].space.workspace.device_memory == pytest.approx(on_card)
