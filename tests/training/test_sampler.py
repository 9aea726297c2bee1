import json
import os
import pickle
import subprocess
import sys

import pytest
import torch

import gist_select as gs

RANKS = """
import json, pathlib, sys, torch, torch._dynamo, gist_select as gs

def run(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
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
    pathlib.Path(folder, f"{rank}.json").write_text(json.dumps(seen))
    torch.distributed.destroy_process_group()

assert gs.SelectionSampler  # Forking after the imports halves their cost.
torch.multiprocessing.start_processes(run, (sys.argv[1],), 2, start_method="fork")
"""


@pytest.mark.slow
def test_two_ranks_split_one_selection_evenly(tmp_path):
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run([sys.executable, "-c", RANKS, tmp_path], env=environment, check=True, timeout=180)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert [len(epoch) for epoch in first] == [len(epoch) for epoch in second] == [6, 6, 3]
    assert set(first[0] + second[0]) == set(first[1] + second[1]) == set(range(11)) and first[0] != first[1]
    assert sorted(first[2] + second[2]) == list(range(20, 26))


def test_shuffling_follows_the_seed_and_the_epoch():
    sampler, twin = gs.SelectionSampler(range(50), seed=1), gs.SelectionSampler(range(50), seed=1)
    assert list(sampler) == list(twin)
    sampler.set_epoch(1)
    assert list(sampler) != list(twin) and sorted(sampler) == list(range(50))
    assert list(gs.SelectionSampler([4, 2, 9], shuffle=False, rank=1, replicas=2, drop_last=True)) == [2]


def moving(epoch):
    return range(10 * epoch, 10 * epoch + 8)


@pytest.mark.parametrize("stop", range(4))
def test_a_restored_sampler_goes_on_with_the_same_picks_and_order(stop, tmp_path):
    first = gs.SelectionSampler(moving(0), reselect=moving, every=2, seed=7)
    for epoch in range(stop + 1):
        first.set_epoch(epoch)
    torch.save(first.state_dict(), tmp_path / "state.pt")
    second = gs.SelectionSampler([99], reselect=moving, every=2)
    second.load_state_dict(json.loads(json.dumps(torch.load(tmp_path / "state.pt", weights_only=True))))
    for epoch in range(stop, 5):
        assert list(second) == list(first) and sorted(second) == list(moving(epoch - epoch % 2))
        first.set_epoch(epoch + 1)
        second.set_epoch(epoch + 1)


def test_a_state_of_format_1_loads_and_a_bad_one_changes_nothing():
    sampler, state = gs.SelectionSampler([1]), {"format": 1, "rows": [5, 3], "seed": 2, "epoch": 4, "finished": False}
    sampler.load_state_dict(state)
    for change, message in (({"format": 2}, "upgrade"), ({"rows": []}, "empty"), ({"epoch": -1, "rows": [0]}, "epoch")):
        with pytest.raises(gs.InputError, match=message):
            sampler.load_state_dict(state | change)
    with pytest.raises(gs.FormatError, match="does not come from"):
        sampler.load_state_dict({"weight": 1})
    assert sampler.state_dict() == state


def test_resuming_between_two_selections_without_the_state_warns():
    with pytest.warns(UserWarning, match="missed the selection of epoch 2"):
        gs.SelectionSampler(moving(0), reselect=moving, every=2).set_epoch(3)


def test_a_pass_can_be_resumed_at_its_place_and_the_sampler_pickled():
    sampler = gs.SelectionSampler(range(9))
    begun, again = iter(sampler), iter(pickle.loads(pickle.dumps(sampler)))
    start = [next(begun), next(begun)]
    again.load_state_dict(begun.state_dict())
    assert start + list(again) == list(sampler)


def test_a_subset_holds_the_picks_in_order():
    assert list(gs.subset("abc", gs.select([[0], [1], [5]], 2, method="max_min"))) == ["a", "c"]
    with pytest.raises(ValueError, match="selection must hold row numbers from 0 to 2"):
        gs.subset("abc", [3])


def test_a_subset_of_a_hugging_face_dataset_is_one():
    import datasets

    whole = datasets.Dataset.from_dict({"text": list("abcd"), "n": range(4)})
    picked = gs.subset(whole, [3, 0])
    assert isinstance(picked, datasets.Dataset) and picked.to_dict() == {"text": ["d", "a"], "n": [3, 0]}
    assert picked.indices == [3, 0] and picked.dataset is whole and len(picked.filter(lambda row: row["n"])) == 1
    with pytest.raises(gs.InputError, match="splits"):
        gs.subset(datasets.DatasetDict(train=whole), [0])


def test_subsets_of_tables_go_by_position():
    import pandas
    import pyarrow

    frame, found = pandas.DataFrame({"text": list("abc")}, [2, 0, 1]), gs.deduplicate([[0], [0], [1]], 0.5)
    assert list(gs.subset(frame.text, found)) == list(gs.subset(frame, found).text) == ["a", "c"]
    assert gs.subset(pyarrow.table({"text": list("abc")}), [2, 0]).to_pydict() == {"text": ["c", "a"]}
