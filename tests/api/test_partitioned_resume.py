"""k-means need not repeat, so a resumed run may find other clusters than its checkpoint's."""

import numpy as np
import pytest
import reference as ref

import gist_select as gs
from gist_select import _progress
from gist_select.api import _partitioned

POINTS = ref.clustered(3000, 8)[0]


def select(**settings):
    return gs.select(POINTS, 900, method="max_min", partition=6, **settings)


@pytest.fixture
def checkpoint(tmp_path, monkeypatch):
    """Of a run that stopped after three parts."""
    save = _progress.save_arrays

    def save_and_stop(path, version, arrays):
        save(path, version, arrays)
        if arrays["parts.:done"] == 3:
            raise TimeoutError

    with monkeypatch.context() as patch, pytest.raises(TimeoutError):
        patch.setattr(_progress, "save_arrays", save_and_stop)
        select(checkpoint=tmp_path / "state.npz", checkpoint_every=0)
    return tmp_path / "state.npz"


def move_rows(monkeypatch):
    def moved(*arguments, cluster=_partitioned.cluster_rows):
        parts = cluster(*arguments)
        parts[np.flatnonzero(parts == 0)[:20]] = parts.max()
        return parts

    monkeypatch.setattr(_partitioned, "cluster_rows", moved)


def count_parts(monkeypatch):
    solved, solve = [], _partitioned._solve_part
    monkeypatch.setattr(_partitioned, "_solve_part", lambda *given: solved.append(1) or solve(*given))
    return solved


def test_a_resumed_run_keeps_its_parts(checkpoint, monkeypatch):
    expected = select()
    move_rows(monkeypatch)
    solved = count_parts(monkeypatch)
    assert select(checkpoint=checkpoint) == expected and len(solved) == 3


@pytest.mark.parametrize("moved, parts_left", [(False, 3), (True, 6)])
def test_a_checkpoint_without_parts_resumes_only_if_its_picks_fit(checkpoint, monkeypatch, caplog, moved, parts_left):
    with np.load(checkpoint) as stored:
        released = {name: stored[name] for name in stored if name != "parts.:parts"}
    np.savez(checkpoint, **released)
    if moved:
        move_rows(monkeypatch)
    expected, solved = select(), count_parts(monkeypatch)
    assert select(checkpoint=checkpoint) == expected and len(solved) == parts_left
    assert ("other clusters" in caplog.text) == moved
