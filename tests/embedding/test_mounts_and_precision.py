"""Faults of the machine are not stored as facts about the data. tests/engines has the same on real workers."""

import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from pytest import approx
from torch import nn

import gist_select as gs
from gist_select._atomic import load_arrays, save_arrays
from gist_select.embedding import _cache, _precision
from gist_select.engines._engine import Engine


def folder_of(root, seed=0):
    root.mkdir()
    for row, pixels in enumerate(np.random.default_rng(seed).integers(0, 256, (40, 8, 8, 3), dtype=np.uint8)):
        Image.fromarray(pixels).save(root / f"{row:02}.bmp")
    return root


def embedded(images, out, engine=None):
    return gs.embed(images, nn.Flatten(), out, image_size=8, batch_size=1, skip_unreadable=True, engine=engine)


class OtherDisk(Engine):
    """Its last job finds `theirs` where the caller has `ours`."""

    def __init__(self, ours, theirs):
        self.ours, self.theirs = ours, theirs

    def _stream(self, function, jobs, device, shared=()):
        *usual, last = jobs
        yield from super()._stream(function, usual, device, shared)
        aside = self.ours.rename(self.ours.with_name("aside"))
        self.theirs.rename(self.ours)
        results = list(function(device, *shared, *last))
        self.ours.rename(self.theirs)
        aside.rename(self.ours)
        yield from results


@pytest.mark.parametrize(("stale", "message"), [(False, "cannot read image .*32.bmp"), (True, "other content")])
def test_a_worker_with_an_empty_mount_or_an_old_copy_stops_the_run(stale, message, tmp_path):
    ours, theirs = folder_of(tmp_path / "ours"), tmp_path / "theirs"
    folder_of(theirs, 1) if stale else theirs.mkdir()
    (ours / "02.bmp").write_bytes(b"damaged")
    with pytest.raises(gs.FormatError, match=f"a worker .*{message}.*every node"):
        embedded(ours, tmp_path / "out", OtherDisk(ours, theirs))
    resumed = embedded(ours, tmp_path / "out")
    assert resumed.skipped.tolist() == [2] and np.array_equal(resumed.embeddings, embedded(ours, None).embeddings)


def test_a_folder_that_vanishes_is_not_skipped(tmp_path, monkeypatch):
    root, append = folder_of(tmp_path / "images"), _cache.VectorCache.add
    monkeypatch.setattr(_cache.VectorCache, "add", lambda *given: (append(*given), shutil.rmtree(root)))
    with pytest.raises(gs.FormatError, match="01.bmp cannot be read, as its folder is missing"):
        embedded(root, tmp_path / "out")


def test_a_sound_image_that_an_earlier_run_skipped_is_noticed(tmp_path):
    root, out = folder_of(tmp_path / "images"), tmp_path / "out"
    embedded(root, out)
    state = load_arrays(out / "state.npz", 1)
    state["readable"][39] = False
    save_arrays(out / "state.npz", 1, state)
    with pytest.raises(gs.InputError, match="39.bmp, which was skipped but can be read now"):
        embedded(root, out)


class Masked(nn.Linear):
    def forward(self, inputs):
        outputs = super().forward(inputs)
        return outputs.masked_fill(outputs > 1e6, -1e9)


@pytest.mark.parametrize(
    ("kind", "scale", "late"),
    [(nn.Linear, 1e6, 1), (nn.Linear, 1e-9, 1), (nn.Linear, 1, 1e6), (Masked, 1, 1)],
    ids=["overflow", "underflow", "late overflow", "mask"],
)
def test_what_float16_cannot_hold_is_run_in_float32(kind, scale, late, tmp_path, monkeypatch):
    monkeypatch.setattr(_precision, "HALF_DEVICES", ("cpu",))
    torch.manual_seed(0)
    net, items = nn.Sequential(kind(8, 16, bias=False), nn.ReLU(), nn.Linear(16, 3)), torch.randn(24, 8)
    net[0].weight.data *= scale
    items[16:] *= late
    found, exact = gs.embed(items, net, tmp_path, batch_size=4), net[:2](items).detach().numpy()
    errors = np.linalg.norm(found.embeddings - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert errors.max() < 3e-3 and found.logits == approx(net(items).detach().numpy(), rel=1e-3, abs=3e-3)
    in_half = np.flatnonzero(errors > 1e-5).tolist()
    assert in_half == (list(range(4, 16)) if late > 1 else [])


def test_a_model_that_runs_only_under_autocast_still_does(monkeypatch):
    monkeypatch.setattr(_precision, "HALF_DEVICES", ("cpu",))
    net, items = nn.Sequential(nn.Linear(8, 16), nn.Linear(16, 3).half()), torch.randn(6, 8)
    assert gs.embed(items, net, batch_size=4).embeddings == approx(net[0](items).detach().numpy(), abs=0.01)
