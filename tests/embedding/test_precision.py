"""What `precision` changes, and what it says of that."""

import copy
import io
import logging
import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from pytest import approx
from torch import nn
from torchvision import models, transforms

import gist_select as gs
from gist_select.embedding import _precision
from gist_select.embedding.images import _cpu_tuning
from gist_select.embedding.images._image_model import load_image_model

CPU = torch.device("cpu")
IMAGES = torch.randn(6, 3, 8, 8, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def net(monkeypatch, caplog):
    monkeypatch.setattr(_cpu_tuning, "LEAST_VALUES", 0)
    monkeypatch.setattr(_precision, "_cpu_has", lambda dtype: True)
    caplog.set_level(logging.INFO, "gist_select")
    torch.manual_seed(0)
    layers = nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Conv2d(4, 8, 3)
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(2), nn.Flatten()).eval().requires_grad_(False)


def moved(rows, exact):
    return float((rows.float() - exact).norm(dim=1).mean() / exact.norm(dim=1).mean())


@pytest.mark.parametrize(("name", "least"), [("bfloat16", 1e-3), ("float16", 1e-4), ("fast", 1e-3)])
def test_a_half_type_says_how_far_it_moves_the_rows(name, least, net, caplog):
    model = load_image_model(net, precision=name)
    first, second = (model.read(IMAGES, CPU).embeddings for _ in range(2))
    assert torch.equal(first, second) and least < model.precision.moved < 10 * least
    assert model.precision.moved == approx(moved(first, net(IMAGES)), rel=0.01)
    assert caplog.text.count(f"the first 6 embeddings moved by {model.precision.moved:.2%}") == 1


def test_each_precision_has_its_own_key_and_the_default_adds_nothing(net):
    keys = [repr(load_image_model(net, precision=name).settings()) for name in (None, *_precision.PRECISIONS)]
    assert keys[0] == "[]" and len(set(keys)) == 5
    with pytest.raises(gs.InputError, match="precision"):
        load_image_model(net, precision="half")


def test_float32_widens_half_weights_in_a_copy(net):
    model = load_image_model(net.bfloat16(), precision="float32")
    assert moved(model.read(IMAGES, CPU).embeddings, copy.deepcopy(net).float()(IMAGES)) < 1e-6
    assert model.network[0].weight.dtype == torch.bfloat16


def test_only_a_named_type_may_move_the_rows_far_and_none_may_overflow(net, caplog):
    net[0].bias += 300
    net[1].running_mean += 300  # Subtracted again after bfloat16 has lost the digits.
    net.insert(1, nn.Hardtanh(-1e9, 1e9))
    fast, named = (load_image_model(net, precision=name) for name in ("fast", "bfloat16"))
    assert moved(fast.read(IMAGES, CPU).embeddings, net(IMAGES)) < 1e-3 and fast.precision.moved is None
    assert moved(named.read(IMAGES, CPU).embeddings, net(IMAGES)) > 0.05
    overflowing = load_image_model(net, precision="float16").read(IMAGES * 1e6, CPU)
    assert moved(overflowing.embeddings, net(IMAGES * 1e6)) < 1e-5
    warnings = [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]
    assert len(warnings) == 2 and "With bfloat16" in warnings[0] and "needs more than float16" in warnings[1]


def encoded(width, height, kind="JPEG"):
    pixels = np.random.default_rng(0).integers(0, 256, (6, 6, 3), np.uint8)
    Image.fromarray(pixels).resize((width, height)).save(file := io.BytesIO(), kind)
    return file.getvalue()


def test_fast_decodes_large_jpegs_no_smaller_than_the_transform_wants(net, caplog):
    model, plain = (load_image_model(net, image_size=14, precision=name) for name in ("fast", None))
    decode, files = (
        pickle.loads(pickle.dumps(model.decode)),
        [encoded(200, 70), encoded(64, 31), encoded(90, 90, "PNG")],
    )
    assert [decode(file).size for file in files] == [(50, 18), (64, 31), (90, 90)]
    assert plain.decode(files[0]).size == (200, 70) and plain.compare_decoding(files, CPU) is None
    rows, exact = (net(torch.stack([one.transform(one.decode(file)) for file in files])) for one in (model, plain))
    assert 0 < model.compare_decoding([b"damaged", *files], CPU) == approx(moved(rows, exact), rel=1e-3)
    assert "reduced size, the first 3 embeddings moved" in caplog.text
    assert model.compare_decoding(files[1:], CPU) == 0


@pytest.mark.parametrize(
    ("transform", "side"),
    [
        (models.ResNet50_Weights.DEFAULT.transforms(), 232),
        (transforms.Compose([transforms.Resize((20, 30)), transforms.ToTensor()]), 30),
        (transforms.Compose([transforms.CenterCrop(64), transforms.Resize(16)]), None),
        (np.asarray, None),
    ],
)
def test_only_a_transform_that_first_resizes_gets_reduced_images(transform, side, net):
    assert load_image_model(net, transform=transform, precision="fast").least_side == side
