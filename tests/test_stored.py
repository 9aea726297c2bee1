"""Files written by earlier releases. Add a folder for each new format, and never regenerate one."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch

import gist_select as gs
from gist_select._progress import Monitor

STORED = Path(__file__).parent / "stored" / "format-1"
POINTS = np.array([[row * 7 % 31, row * row % 43] for row in range(300)])
SCORES = np.arange(300) * 13 % 101


def network():
    layer = torch.nn.Linear(2, 2, bias=False)
    layer.weight.data = torch.tensor([[0.25, 0], [0, 0.125]])
    return layer


def test_a_run_loads_whole():
    assert gs.load_run(STORED / "run") == gs.select(POINTS, 200, scores=SCORES, method="gist", eps=0.5)


def test_a_graph_loads_whole():
    stored, built = gs.NeighborGraph.load(STORED / "graph.npz"), gs.knn_graph(POINTS[:30], 3, backend="torch")
    assert all(np.array_equal(value, vars(built)[name]) for name, value in vars(stored).items())


@pytest.mark.parametrize("method", ["gist", "max_min"])
def test_a_checkpoint_resumes(method, tmp_path, monkeypatch):
    checkpoint = shutil.copy(STORED / f"checkpoint-{method}.npz", tmp_path)
    settings = {"scores": SCORES, "method": method, "eps": 0.5}
    steps, task = [], Monitor.task

    @contextmanager
    def watched(monitor, name, total=None):
        with task(monitor, name, total):
            yield steps.append if name in ("Scanning", "Picking") else lambda done: None

    monkeypatch.setattr(Monitor, "task", watched)
    whole, all_steps = gs.select(POINTS, 200, **settings), len(steps)
    assert gs.select(POINTS, 200, checkpoint=checkpoint, **settings) == whole
    assert len(steps) - all_steps < all_steps


@pytest.mark.parametrize(
    ("stored", "rows", "new"),
    [("format-1/embedded", 9, 0), ("format-1-digests/embedded", 9, 0), ("format-1-digests/interrupted", 40, 8)],
)
def test_embeddings_are_reused(stored, rows, new, tmp_path):
    folder, net, seen = shutil.copytree(STORED.parent / stored, tmp_path / "embedded"), network(), []
    net.register_forward_pre_hook(lambda _, given: seen.extend(given[0].tolist()))
    for _ in range(2):
        assert np.array_equal(gs.embed(torch.tensor(POINTS[:rows]).float(), net, folder).embeddings, POINTS[:rows])
    assert seen == [point for point in POINTS[rows - new : rows].tolist() if point not in POINTS[: rows - new].tolist()]
    assert sorted(path.name for path in folder.glob("*.np*")) == ["embeddings.npy", "logits.npy", "state.npz"]
