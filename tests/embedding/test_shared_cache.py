"""A cache that all models and pools share never answers with another model's vector, or another item's."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from stored_images import network, picture, samples, write_folder, write_manifest
from torch import nn
from torchvision import transforms

import gist_select as gs
from gist_select.data.images import _parts
from gist_select.embedding import _cache

TO_TENSOR = transforms.Compose([transforms.Resize((8, 8)), transforms.ToTensor()])


class Scaled(nn.Module):
    """No argument shows in its weights or its repr."""

    def __init__(self, factor=1, shift=0.0, buffer=0.0, after=torch.relu):
        super().__init__()
        self.factor, self.shift, self.after = factor, torch.tensor(shift), after
        self.register_buffer("buffer", torch.tensor(buffer), persistent=False)

    def forward(self, images):
        return self.after(images.flatten(1) * self.factor + self.shift + self.buffer)


def edited():
    return type("Scaled", (Scaled,), {"forward": lambda self, images: images.flatten(1) / 2})()


def centre_blacked_out(image):
    values = TO_TENSOR(image)
    values[:, 3:5, 3:5] = 0
    return values


def limited(image):
    image.thumbnail((100, 100))
    return TO_TENSOR(image)


OTHERS = {
    "number": lambda: {"model": Scaled(factor=2)},
    "tensor": lambda: {"model": Scaled(shift=1.0)},
    "buffer": lambda: {"model": Scaled(buffer=1.0)},
    "function": lambda: {"model": Scaled(after=lambda rows: rows + 1)},
    "forward": lambda: {"model": edited()},
    "centre": lambda: {"transform": lambda image: centre_blacked_out(image)},
    "limit": lambda: {"transform": lambda image: limited(image)},
}


@pytest.mark.parametrize("other", OTHERS.values(), ids=OTHERS)
def test_models_that_print_alike_have_their_own_vectors(other, workdir):
    write_folder("pool", samples(3, side=150))
    usual = {"model": Scaled(), "transform": lambda image: TO_TENSOR(image)}
    first = gs.embed("pool", cache="cache", **usual).embeddings
    expected = gs.embed("pool", **usual | other()).embeddings
    assert not np.array_equal(first, expected)
    assert np.array_equal(gs.embed("pool", cache="cache", **usual | other()).embeddings, expected)
    gs.embed("pool", cache="cache", **usual | {"model": Scaled()})
    assert len(list(Path("cache/embeddings").iterdir())) == 2


def test_a_transform_may_take_only_the_pools_own_pictures(workdir):
    write_folder("pool", samples(2, side=500))
    crop = transforms.Compose([transforms.RandomCrop(490), TO_TENSOR])
    assert gs.embed("pool", nn.Flatten(), transform=crop, cache="cache").embeddings.shape == (2, 192)


def test_a_file_that_arrives_during_a_run_lends_its_vector_to_no_missing_one(workdir, monkeypatch):
    write_manifest("pool", samples(6))
    late, missing = sorted(Path("pool/files/cat").iterdir())[:2]
    late.unlink()
    missing.unlink()
    content, options = _parts.file_content, {"image_size": 8, "cache": "cache", "skip_unreadable": True}
    with monkeypatch.context() as patch:
        patch.setattr(_parts, "file_content", lambda file: picture(0) if file.endswith(late.name) else content(file))
        assert gs.embed("pool/train.csv", network(), **options).skipped.tolist() == [0, 1]
    late.write_bytes(picture(0))
    assert gs.embed("pool/train.csv", network(), **options).skipped.tolist() == [1]


def test_rows_that_another_pools_log_held_are_not_dropped_when_it_is_deleted(workdir, monkeypatch):
    write_folder("first", samples(6)[:3])
    write_folder("second", samples(6))
    gs.embed("first", network(), image_size=8, cache="cache")
    (log,), add = Path("cache/embeddings").glob("*/*"), _cache.VectorCache.add
    monkeypatch.setattr(_cache.VectorCache, "add", lambda *given: (add(*given), shutil.rmtree(log)))
    with pytest.raises(gs.FormatError, match="the cache lost image .*000.png"):
        gs.embed("second", network(), image_size=8, cache="cache")
