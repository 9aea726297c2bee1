"""A folder of embeddings is reused for the same content only, and never holds useless results."""

import os
import random
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image
from torch import nn

import gist_select as gs
from gist_select._atomic import load_arrays, save_arrays
from gist_select.data.images._folder import FolderSource
from gist_select.embedding._model_key import job_of
from gist_select.embedding.images._images import ImageFiles, dataset_fingerprint

TO_TENSOR = torchvision.transforms.ToTensor()


def counted():
    """A network, and the sizes of the batches that it has seen."""
    torch.manual_seed(0)
    net, batches = nn.Sequential(nn.Flatten(), nn.Linear(48, 6), nn.Tanh(), nn.Linear(6, 3)), []
    net.register_forward_pre_hook(lambda _, given: batches.append(len(given[0])))
    return net, batches


def bitmaps(root, count=7):
    root.mkdir()
    for row, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (count, 4, 4, 3), dtype=np.uint8)):
        Image.fromarray(pixels).save(root / f"{row}.bmp")
    return root


def repaint(path):
    """Other content of the same size and time."""
    before = path.stat()
    Image.new("RGB", (4, 4), "red").save(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("key", ["pixel_values", "label"])
def test_one_changed_item_among_many_is_noticed(key, tmp_path):
    (net, batches), items = counted(), [{"pixel_values": image, "label": 0} for image in torch.randn(300, 3, 4, 4)]
    gs.embed(items, net, tmp_path, batch_size=300)
    gs.embed([dict(item) for item in items], net, tmp_path)
    assert batches == [300]
    items[201][key] += 1
    with pytest.raises(gs.InputError, match="item 201 has changed"):
        gs.embed(items, net, tmp_path)


def test_files_are_known_by_their_bytes(tmp_path):
    (net, batches), out = counted(), tmp_path / "out"
    gs.embed(bitmaps(tmp_path / "a"), net, out, transform=lambda image: TO_TENSOR(image))
    moved = shutil.copytree(tmp_path / "a", tmp_path / "b", copy_function=shutil.copy)
    assert gs.embed(moved, net, out, transform=lambda image: TO_TENSOR(image)).paths[0] == str(moved / "0.bmp")
    assert batches == [7]
    with pytest.raises(gs.InputError, match="other images"):
        gs.embed(moved, net, out, transform=lambda image: TO_TENSOR(image) * 2)
    repaint(moved / "5.bmp")
    with pytest.raises(gs.InputError, match="5.bmp has changed"):
        gs.embed(moved, net, out, transform=lambda image: TO_TENSOR(image))


def test_the_command_embeds_changed_images_again(cli, workdir):
    bitmaps(workdir / "images")
    torch.save({"1.weight": torch.randn(128, 192), "1.bias": torch.zeros(128)}, "backbone.pt")
    model = ["model.name=mlp", "model.weights=backbone.pt", "model.image_size=8", "model.workers=0"]
    found = []
    for out in "ab":
        assert cli("job=embed", "data.images=images", *model, f"out={out}") is None
        found.append(gs.read_embeddings(out)[0])
        repaint(workdir / "images/5.bmp")
    assert np.flatnonzero((found[0] != found[1]).any(1)).tolist() == [5]


def test_random_transforms_repeat_and_leave_the_callers_generators_alone(tmp_path):
    def noisy(image):
        return TO_TENSOR(image) + torch.rand(3, 4, 4) + random.random() + np.random.rand()

    def states():
        return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()

    root, net = bitmaps(tmp_path / "images"), nn.Flatten()
    before, first = states(), gs.embed(root, net, tmp_path / "a", transform=noisy).embeddings
    assert states() == before
    for out in "ab":
        again = gs.embed(root, net, tmp_path / out, transform=noisy, workers=1, batch_size=3)
        assert np.array_equal(first, again.embeddings)


def as_the_first_release_left_it(out, root, net, layer=None):
    state = load_arrays(out / "state.npz", 1)
    state["job"] = job_of(net, dataset_fingerprint(ImageFiles(FolderSource(root))), layer, net, TO_TENSOR)
    save_arrays(out / "state.npz", 1, {name: state[name] for name in ("job", "labels", "readable", "outputs")})


def test_a_folder_without_digests_is_reused_and_given_them(tmp_path):
    out = shutil.copytree(Path(__file__).parents[1] / "stored/format-1/embedded", tmp_path / "out")
    points, net = torch.tensor([[row * 7 % 31, row * row % 43] for row in range(9)]).float(), nn.Linear(2, 2, False)
    net.weight.data = torch.tensor([[0.25, 0], [0, 0.125]])
    net.register_forward_pre_hook(lambda *_: pytest.fail("the network ran"))
    for _ in ("adopted", "verified"):
        assert np.array_equal(gs.embed(points, net, out).embeddings, points)
    with pytest.raises(gs.InputError, match="item 0 has changed"):
        gs.embed(points + 1, net, out)


@pytest.mark.parametrize(("wrong", "message"), [(np.ones((7, 6)), "constant"), (np.eye(7, 4), "not the 6 features")])
def test_wrong_results_of_the_first_release_are_not_reused(wrong, message, tmp_path):
    root, net, out = bitmaps(tmp_path / "images"), counted()[0], tmp_path / "out"
    gs.embed(root, net, out, layer="2", transform=TO_TENSOR)
    as_the_first_release_left_it(out, root, net, "2")
    np.save(out / "embeddings.npy", wrong.astype(np.float32))
    with pytest.raises(gs.InputError, match=message):
        gs.embed(root, net, out, layer="2", transform=TO_TENSOR)


@pytest.mark.parametrize(
    ("layer", "value", "message"),
    [(1, 0, "embeddings are constant"), (1, np.nan, "embedding of item 0 must be finite"), (3, np.nan, "logits")],
)
def test_a_broken_model_stops_at_the_first_batch_and_leaves_nothing(layer, value, message, tmp_path):
    (net, batches), images = counted(), torch.randn(40, 3, 4, 4)
    net[layer].weight.data.fill_(value)
    with pytest.raises(gs.InputError, match=message):
        gs.embed(images, net, tmp_path, batch_size=4)
    assert batches == [4] and not list(tmp_path.glob("*.np*"))
    assert len(gs.embed(images, counted()[0], tmp_path).embeddings) == 40


def test_blank_items_may_come_first_but_may_not_be_all(tmp_path):
    (net, batches), images = counted(), torch.zeros(40, 3, 4, 4)
    with pytest.raises(gs.InputError, match="constant.*images and transform"):
        gs.embed(images, net, tmp_path, batch_size=1)
    assert not list(tmp_path.glob("*.np*"))
    images[38], images[39] = 1, np.nan
    with pytest.raises(gs.InputError, match="item 39 must be finite"):
        gs.embed(images, net, tmp_path, batch_size=1)
    images[39] = 2
    batches.clear()
    assert len(gs.embed(images, net, tmp_path, batch_size=1).embeddings) == 40 and len(batches) == 1


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_interrupt_that_python_drops_still_stops_the_run(tmp_path):
    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    net, batches = counted()
    net.register_forward_pre_hook(lambda *_: Finalised() and None)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        gs.embed(torch.randn(9, 3, 4, 4), net, tmp_path, batch_size=3)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler and batches == [3]
