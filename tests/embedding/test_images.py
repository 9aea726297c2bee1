import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image
from pytest import approx

import gist_select as gs
from gist_select.embedding import _cache
from gist_select.embedding.images._images import TensorImages, read_image
from gist_select.jobs import _protocol


def image_folder(root, each=6):
    rng = np.random.default_rng(0)
    for channel, name in enumerate(["green", "red"]):
        (root / name).mkdir(parents=True)
        for number in range(each):
            pixels = rng.integers(0, 80, (40, 50, 3), dtype=np.uint8)
            pixels[..., 1 - channel] += 150
            Image.fromarray(pixels).save(root / name / f"{number}.png")
    return root


def tiny_model():
    torch.manual_seed(0)
    layers = (
        torch.nn.Conv2d(3, 4, 3),
        torch.nn.AdaptiveAvgPool2d(1),
        torch.nn.Flatten(),
        torch.nn.Dropout(),
        torch.nn.Linear(4, 2),
    )
    return torch.nn.Sequential(*layers)


def test_grey_cmyk_alpha_deep_and_rotated_images(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (8, 4), "blue").save(tmp_path / "turned.jpg", exif=exif)
    assert read_image(tmp_path / "turned.jpg").size == (4, 8)
    for name, image, colour in [
        ("grey.png", Image.new("L", (4, 4), 90), (90, 90, 90)),
        ("deep.png", Image.new("I;16", (4, 4), 90 * 257), (90, 90, 90)),
        ("cmyk.jpg", Image.new("CMYK", (4, 4), (0, 255, 255, 0)), (255, 0, 0)),
        ("clear.png", Image.new("RGBA", (4, 4), (0, 0, 0, 0)), (255, 255, 255)),
    ]:
        image.save(tmp_path / name)
        assert read_image(tmp_path / name).getpixel((0, 0)) == approx(colour, abs=2)


def test_embeddings_are_the_input_of_the_classifier(tmp_path):
    folder, model = (
        torchvision.datasets.ImageFolder(image_folder(tmp_path / "images"), torchvision.transforms.ToTensor()),
        tiny_model(),
    )
    result = gs.embed(folder, model, tmp_path / "out", batch_size=5, workers=1)
    assert model.training and isinstance(result.embeddings, np.memmap)
    with torch.no_grad():
        images = torch.stack([image for image, _ in folder])
        assert result.embeddings == approx(model.eval()[:-1](images).numpy(), abs=1e-5)
        assert result.margins == approx(gs.margin(model(images)).numpy(), abs=1e-5)
    assert result.labels.tolist() == folder.targets and gs.chosen_files(result, [7]) == gs.chosen_files(
        folder, [7]
    ) == [folder.samples[7][0]]
    assert gs.embed(folder, model[:3], tmp_path / "headless").logits is None


def test_an_unreadable_image_is_named_or_skipped_in_alignment(cli, workdir):
    root = image_folder(workdir / "images")
    whole = gs.embed(root, tiny_model(), "whole", image_size=16)
    (root / "green/2.png").write_bytes(b"not an image")
    with pytest.raises(gs.FormatError, match="green/2.png"):
        gs.embed(root, tiny_model(), "part", image_size=16)
    part = gs.embed(root, tiny_model(), "part", image_size=16, skip_unreadable=True)
    assert part.skipped.tolist() == [2] and part.embeddings == approx(whole.embeddings[part.rows], abs=1e-5)
    assert part.paths == [whole.paths[row] for row in part.rows]
    torch.save({"state_dict": torchvision.models.resnet18(num_classes=2).state_dict()}, "net.pt")
    arguments = ["model.weights=net.pt", "model.image_size=32", "model.workers=0", "data.skip_unreadable=true"]
    assert cli("data.images=images", *arguments, "k=11", "out=run", "report=true") is None
    assert Path("run/files.txt").read_text().splitlines() == [whole.paths[row] for row in np.load("run/indices.npy")]


def test_an_interrupted_embedding_resumes(tmp_path, monkeypatch):
    images, model = torchvision.datasets.FakeData(80, (3, 8, 8)), tiny_model()
    expected, append, starts = (
        gs.embed(images, model, tmp_path / "a", batch_size=1, image_size=8),
        _cache.VectorCache.add,
        [],
    )

    def interrupted(cache, digests, vectors):
        starts.append(digests[0])
        if len(starts) == 33:
            raise KeyboardInterrupt
        append(cache, digests, vectors)

    monkeypatch.setattr(_cache.VectorCache, "add", interrupted)
    with pytest.raises(KeyboardInterrupt):
        gs.embed(images, model, tmp_path / "b", batch_size=1, image_size=8)
    assert not (tmp_path / "b/embeddings.npy").exists()
    with pytest.raises(ValueError, match="a part of .* another model"):
        gs.embed(images, model[:3], tmp_path / "b", image_size=8)
    assert np.array_equal(
        gs.embed(images, model, tmp_path / "b", batch_size=1, image_size=8).embeddings, expected.embeddings
    )
    assert len(starts) == 81 and starts[32] == starts[33]
    with pytest.raises(ValueError, match="another model"):
        gs.embed(images, model[:3], tmp_path / "b", image_size=8)


def test_a_pretrained_timm_network_runs_through_the_command_line(cli, workdir):
    image_folder(workdir / "images")
    error = cli(
        "data.images=images",
        "model.name=timm/resnet18.a1_in1k",
        "model.workers=0",
        "selector=max_min",
        "k=2",
        "out=run",
    )
    if error and "could not be loaded" in error:
        pytest.skip("the pretrained weights cannot be downloaded")
    assert error is None and {Path(name).parent.name for name in json.loads(Path("run/ids.json").read_text())} == {
        "green",
        "red",
    }


def test_the_imagenet_experiment_on_a_tiny_folder(cli, workdir):
    image_folder(workdir / "images")
    small = [
        "model.image_size=32",
        "train.epochs=1",
        "train.seed_epochs=1",
        "train.workers=0",
        "train.seed_share=0.5",
        "train.learning_rate=1e-4",
    ]
    assert cli("experiment=imagenet", "data.images=images", "data.test_images=images", *small, "out=run") is None
    assert np.load(next(workdir.glob("cache/protocol/embeddings-*/embeddings.npy"))).shape == (12, 2048)
    assert "accuracy" in json.loads(Path("run/run.json").read_text())["figures"]


def test_a_sweep_of_the_protocol_trains_the_seed_model_once(cli, workdir, monkeypatch):
    image_folder(workdir / "images", 15)
    train, sizes = _protocol.train, []
    monkeypatch.setattr(
        _protocol, "train", lambda images, rows, *rest: sizes.append(len(rows)) or train(images, rows, *rest)
    )
    small = ["model.image_size=8", "train.least_steps=20", "data.images=images", "data.test_images=images"]
    assert cli("-m", "job=protocol", *small, "selector=random,max_min", "k=10", "out=sweep") is None
    assert sizes == [3, 10, 10] and "Accuracy against budget" in Path("sweep/summary.html").read_text()
    assert json.loads(Path("sweep/1/run.json").read_text())["figures"]["accuracy"] == 100


def test_the_protocol_records_the_seed_run_once_and_selects_by_it(cli, workdir, monkeypatch):
    image_folder(workdir / "images", 15)
    small = ["job=protocol", "model.image_size=8", "train.least_steps=20", "data.images=images", "k=10"]
    small += ["data.test_images=images", "train.dynamics=true", "train.seed_share=1"]
    assert cli(*small, "out=first") is None
    monkeypatch.setattr(_protocol, "train", None)
    assert cli(*small, "out=again") is None
    first, again = (json.loads(Path(run, "run.json").read_text())["figures"]["rule"] for run in ("first", "again"))
    assert "The training run agreed with 100% of 30 labels" in first and again == first
    assert "train.dynamics only with selector.name=auto" in cli(*small, "selector=random")


def test_training_on_the_cpu_leaves_a_visible_but_unusable_gpu_alone(monkeypatch):
    images = TensorImages(np.zeros((4, 8, 8), np.uint8), np.arange(4) % 2, 0, 1)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    for name in ("get_rng_state", "manual_seed", "manual_seed_all"):
        monkeypatch.setattr(torch.cuda, name, lambda *_: pytest.fail("the GPU's generator was touched"))
    before = torch.get_rng_state()
    _protocol.train(images, np.arange(4), _protocol.Recipe("mlp", 1, 0), 0, torch.device("cpu"))
    assert torch.equal(torch.get_rng_state(), before)


def test_the_protocol_notices_images_that_change_at_the_same_size_and_time(cli, workdir, monkeypatch):
    def paint(folder, colours):
        for name, colour in zip(("a", "b"), colours, strict=True):
            (workdir / folder / name).mkdir(parents=True, exist_ok=True)
            for number in range(8):
                path = workdir / folder / name / f"{number}.bmp"
                Image.new("RGB", (8, 8), (*colour, 9 * number)).save(path)
                os.utime(path, ns=(0, 0))

    def run():
        sizes.clear()
        small = ["model.image_size=8", "train.least_steps=30", "train.network=mlp", "train.seed_share=0.5", "k=12"]
        assert (
            cli("job=protocol", "data.images=pool", "data.test_images=test", *small, "out=run", "overwrite=true")
            is None
        )
        return json.loads(Path("run/run.json").read_text())["figures"]["accuracy"], sizes

    train, sizes, colours = _protocol.train, [], [(255, 0), (0, 255)]
    monkeypatch.setattr(
        _protocol, "train", lambda images, rows, *rest: sizes.append(len(rows)) or train(images, rows, *rest)
    )
    paint("pool", colours)
    paint("test", colours)
    assert run() == (100, [8, 12])
    for path in workdir.glob("cache/protocol/*.npz"):  # As the first release wrote them.
        with np.load(path) as stage:
            arrays = {name: stage[name] for name in stage if name != _protocol._CONTENT}
        np.savez(path, **arrays)
    assert run() == (100, [])
    paint("test", colours[::-1])
    assert run() == (0, [12])
    paint("pool", colours[::-1])
    assert run() == (100, [8, 12])


def test_class_names_and_numbers_of_a_manifest_become_its_labels(tmp_path):
    paths = sorted(map(str, image_folder(tmp_path, 2).glob("*/*.png")))

    def embedded(labels):
        return gs.embed(
            [{"path": path, "label": label} for path, label in zip(paths, labels, strict=True)],
            tiny_model(),
            image_size=8,
        )

    named = embedded(["red", None, "green", "red"])
    assert (named.labels.tolist(), named.classes) == ([1, -1, 0, 1], ["green", "red"])
    assert embedded([0.5, 1, 2.25, 4]).labels.tolist() == [0.5, 1, 2.25, 4]
