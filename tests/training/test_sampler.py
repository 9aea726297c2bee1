import json
import os
import subprocess
import sys

import pytest

import gist_select as gs

RANK = """
import json, sys, torch, gist_select as gs
rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", f"file://{sys.argv[2]}", rank=rank, world_size=2)
model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(1, 1))
# The ranks disagree on purpose: rank 0 must win.
sampler = gs.SelectionSampler(range(rank, 11), reselect=lambda epoch: range(20 + rank, 26), every=2)
loader, seen = torch.utils.data.DataLoader(torch.arange(30.0)[:, None], 2, sampler=sampler), []
for epoch in range(3):
    sampler.set_epoch(epoch)
    seen.append([])
    for batch in loader:
        model(batch).sum().backward()
        seen[-1] += batch[:, 0].int().tolist()
print(json.dumps(seen))
torch.distributed.destroy_process_group()
"""


def test_two_ranks_split_one_selection_evenly(tmp_path):
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    commands = ([sys.executable, "-c", RANK, str(rank), tmp_path / "store"] for rank in range(2))
    ranks = [subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) for command in commands]
    first, second = (json.loads(rank.communicate(timeout=180)[0].splitlines()[-1]) for rank in ranks)
    assert [len(epoch) for epoch in first] == [len(epoch) for epoch in second] == [6, 6, 3]
    assert set(first[0] + second[0]) == set(first[1] + second[1]) == set(range(11)) and first[0] != first[1]
    assert sorted(first[2] + second[2]) == list(range(20, 26))


def test_shuffling_follows_the_seed_and_the_epoch():
    sampler, twin = gs.SelectionSampler(range(50), seed=1), gs.SelectionSampler(range(50), seed=1)
    assert list(sampler) == list(twin)
    sampler.set_epoch(1)
    assert list(sampler) != list(twin) and sorted(sampler) == list(range(50))
    assert list(gs.SelectionSampler([4, 2, 9], shuffle=False, rank=1, replicas=2, drop_last=True)) == [2]


def test_a_subset_holds_the_picks_in_order():
    assert list(gs.subset("abc", gs.select([[0], [1], [5]], 2, method="max_min"))) == ["a", "c"]
    with pytest.raises(ValueError, match="selection must hold row numbers from 0 to 2"):
        gs.subset("abc", [3])
