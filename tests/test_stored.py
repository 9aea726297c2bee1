"""Files written by earlier releases. Add a folder for each new format, and never regenerate one."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import gist_select as gs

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
def test_a_checkpoint_resumes(method, tmp_path):
    checkpoint = shutil.copy(STORED / f"checkpoint-{method}.npz", tmp_path)
    settings = {"scores": SCORES, "method": method, "eps": 0.5}
    assert gs.select(POINTS, 200, checkpoint=checkpoint, **settings) == gs.select(POINTS, 200, **settings)


def test_embeddings_are_reused(tmp_path):
    folder = shutil.copytree(STORED / "embedded", tmp_path / "embedded")
    assert np.array_equal(gs.embed(torch.tensor(POINTS[:9]).float(), network(), folder).embeddings, POINTS[:9])
