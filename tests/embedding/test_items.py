"""The same pictures give the same embeddings, however they are held."""

import os
import struct
import zlib

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image
from pytest import approx

import gist_select as gs
from gist_select.embedding.images._pixels import read_image

PIXELS = np.random.default_rng(0).integers(0, 256, (4, 8, 6, 3), dtype=np.uint8)
PICTURES = [Image.fromarray(pixels) for pixels in PIXELS]
LABELS = [0, 0, 1, 1]
TO_TENSOR = torchvision.transforms.ToTensor()


def embedded(images, out, transform=TO_TENSOR):
    """Its embeddings are the network's inputs."""
    net = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(144, 2))
    return gs.embed(images, net, out, transform=transform)


def assert_the_pictures(result, labels):
    assert result.embeddings * 255 == approx(PIXELS.transpose(0, 3, 1, 2).reshape(4, -1), abs=1e-3)
    assert result.labels.tolist() == (labels or [-1] * 4)


@pytest.fixture
def paths(tmp_path):
    """Stored on their side, with the EXIF tag that turns them back."""
    exif = Image.Exif()
    exif[0x0112] = 6
    files = [tmp_path / "images" / "ab"[label] / f"{row}.png" for row, label in enumerate(LABELS)]
    for path, picture in zip(files, PICTURES, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        picture.transpose(Image.Transpose.ROTATE_90).save(path, exif=exif)
    return files


def test_lists_of_every_kind_of_item(paths, tmp_path):
    opened = [Image.open(path) for path in paths]
    for number, images in enumerate(
        [
            paths,
            np.array([str(path) for path in paths]),
            [path.read_bytes() for path in paths],
            opened,
            PIXELS,
            PIXELS.astype(np.uint16) * 257,
            torch.from_numpy(PIXELS).permute(0, 3, 1, 2),
            PIXELS.transpose(0, 3, 1, 2) / 255,
        ]
    ):
        assert_the_pictures(embedded(images, tmp_path / f"alone{number}"), None)
        pairs = list(zip(images, LABELS, strict=True))
        assert_the_pictures(embedded(pairs, tmp_path / f"pairs{number}"), LABELS)
        dicts = [{"id": 7, "photo": image, "fine_label": np.array([label])} for image, label in pairs]
        assert_the_pictures(embedded(dicts, tmp_path / f"dicts{number}"), LABELS)
    assert embedded(paths, tmp_path / "named").paths == list(map(str, paths))


def test_tables_and_data_sets_of_other_libraries(paths, tmp_path):
    pandas, polars, datasets = map(pytest.importorskip, ("pandas", "polars", "datasets"))
    columns = {"img": list(map(str, paths)), "label": LABELS}
    frame, table = pandas.DataFrame(columns, index=[3, 2, 1, 0]), datasets.Dataset.from_dict(columns)
    decoded = table.cast_column("img", datasets.Image())
    folder = torchvision.datasets.ImageFolder(tmp_path / "images")
    halves = torch.utils.data.Subset(folder, [0, 1]) + torch.utils.data.Subset(folder, [2, 3])
    undecoded = table.cast_column("img", datasets.Image(decode=False))
    for number, images in enumerate(
        [frame, polars.DataFrame(columns), decoded, decoded.with_format("torch"), undecoded, halves]
    ):
        assert_the_pictures(embedded(images, tmp_path / str(number)), LABELS)
    assert_the_pictures(embedded(frame["img"], tmp_path / "column"), None)
    processed = embedded(decoded, tmp_path / "processed", lambda image: {"pixel_values": [TO_TENSOR(image).numpy()]})
    assert_the_pictures(processed, LABELS)


def test_a_model_that_takes_raw_pixels_gets_them(tmp_path):
    assert gs.embed(PIXELS.reshape(4, 8, 18), torch.nn.Flatten(), tmp_path).embeddings == approx(PIXELS.reshape(4, -1))


@pytest.mark.parametrize(
    ("images", "message"),
    [
        ([{"left": PICTURES[0], "right": PICTURES[1]}], "keys.*left.*name it image"),
        ({"train": PICTURES, "test": PICTURES}, "one data set.*train"),
        ([object()], "item 0 gives a object"),
        (["nowhere.png"], "image nowhere.png cannot be read"),
        (iter(PICTURES), "with a length"),
        ([PICTURES[0], PICTURES[0].resize((3, 3))], r"item 1 is \(3, 3, 3\)"),
    ],
)
def test_unusable_items_are_named(images, message, tmp_path):
    with pytest.raises(gs.InputError, match=message):
        embedded(images, tmp_path)


def test_hidden_folders_and_loops_hold_no_images(paths, tmp_path):
    root = tmp_path / "images"
    for hidden in (".ipynb_checkpoints/0.png", "a/.cache/0.png", "__MACOSX/0.png", "b/@eaDir/0.png", "a/.0.png"):
        (root / hidden).parent.mkdir(exist_ok=True)
        PICTURES[0].save(root / hidden)
    os.symlink(root, root / "b" / "loop")
    assert_the_pictures(embedded(root, tmp_path / "out"), LABELS)


RAMP = np.arange(256).reshape(16, 16)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("full.png", (RAMP * 257).astype("u2")),
        ("twelve.png", np.ceil(RAMP * 4095 / 255).astype("u2")),
        ("eight.png", RAMP.astype("u2")),
        ("thermal.png", (29000 + RAMP).astype("u2")),
        ("big-endian.tif", (RAMP * 257).astype(">u2")),
        ("signed.tif", (RAMP * 8 - 1000).astype("i4")),
        ("huge.tif", (RAMP * 10**6).astype("i4")),
        ("unit.tif", (RAMP / 255).astype("f4")),
        ("tiny.tif", (RAMP * 1e-9).astype("f4")),
        ("holes.tif", np.where(RAMP == 0, np.nan, RAMP).astype("f4")),
    ],
)
def test_deep_images_keep_their_contrast(name, values, tmp_path):
    Image.fromarray(values).save(tmp_path / name)
    assert np.asarray(read_image(tmp_path / name))[..., 0].astype(int) == approx(RAMP, abs=1)


@pytest.mark.parametrize("scale", [1, 16, 257])
def test_deep_colour_keeps_its_contrast(scale):
    colours = np.stack([RAMP, RAMP.T, 255 - RAMP], 2)
    rows = b"".join(b"\0" + row.tobytes() for row in (colours * scale).astype(">u2"))
    parts = [b"IHDR" + struct.pack(">IIBBBBB", 16, 16, 16, 2, 0, 0, 0), b"IDAT" + zlib.compress(rows), b"IEND"]
    chunks = (struct.pack(">I", len(part) - 4) + part + struct.pack(">I", zlib.crc32(part)) for part in parts)
    assert np.asarray(read_image(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))).astype(int) == approx(colours, abs=1)


def test_a_palette_with_a_clear_colour(tmp_path):
    image = Image.fromarray(np.array([[0, 1]], np.uint8))
    image.putpalette([9, 9, 9, 200, 0, 0])
    image.save(tmp_path / "a.gif", transparency=0)
    assert np.asarray(read_image(tmp_path / "a.gif")).tolist() == [[[255, 255, 255], [200, 0, 0]]]


def test_bytes_that_are_no_image_are_named_in_plain_words():
    with pytest.raises(gs.FormatError, match="^image data cannot be read: it is in no known format of images$"):
        read_image(b"<html>404</html>")
