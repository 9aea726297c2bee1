"""The same few pictures, stored in every way that the command reads."""

import csv
import io
import json
import tarfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch
from PIL import Image
from torch import nn

CLASSES = ["cat", "dog"]
MODEL = ["model.name=mlp", "model.weights=mlp.pt", "model.image_size=8", "model.workers=0", "progress=false"]


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Flatten(), nn.Linear(192, 128), nn.ReLU(), nn.Linear(128, 2))


def picture(seed, side=8):
    stream = io.BytesIO()
    Image.fromarray(np.random.default_rng(seed).integers(0, 256, (side, side, 3), np.uint8)).save(stream, "PNG")
    return stream.getvalue()


def samples(count=24, side=8):
    """Each image's name, class number and bytes, in the order of a folder."""
    return [(f"{CLASSES[2 * n // count]}/{n:03}.png", 2 * n // count, picture(n, side)) for n in range(count)]


def write_files(root, files):
    for name, content in files.items():
        Path(root, name).parent.mkdir(parents=True, exist_ok=True)
        Path(root, name).write_bytes(content)


def write_folder(root, images):
    write_files(root, {name: content for name, _, content in images})


def write_manifest(root, images):
    write_folder(Path(root, "files"), images)
    with Path(root, "train.csv").open("w", newline="") as file:
        rows = [(f"files/{name}", CLASSES[label], row % 5) for row, (name, label, _) in enumerate(images)]
        csv.writer(file).writerows([("path", "label", "quality"), *rows])


def write_parquet(root, images, shards=3):
    Path(root).mkdir(exist_ok=True)
    features = {"image": {"_type": "Image"}, "label": {"names": CLASSES, "_type": "ClassLabel"}}
    for number, rows in enumerate(np.array_split(range(len(images)), shards)):
        cells = [{"image": {"bytes": images[r][2], "path": images[r][0]}, "label": images[r][1]} for r in rows]
        table = pa.Table.from_pylist(cells, metadata={"huggingface": json.dumps({"info": {"features": features}})})
        pq.write_table(table, Path(root, f"train-{number:05}-of-{shards:05}.parquet"), row_group_size=3)


def members_of(sample):
    name, label, content = sample
    key = Path(name).stem
    return {f"{key}.png": content, f"{key}.cls": b"%d" % label, f"{key}.json": b'{"quality": %d}' % (int(key) % 5)}


def write_tar(path, members):
    with tarfile.open(path, "w:gz" if str(path).endswith("gz") else "w") as archive:
        for name, content in members.items():
            header = tarfile.TarInfo(name)
            header.size = len(content)
            archive.addfile(header, io.BytesIO(content))


def write_tars(root, images, shards=3, ending="tar"):
    Path(root).mkdir(exist_ok=True)
    for number, rows in enumerate(np.array_split(range(len(images)), shards)):
        members = {name: content for row in rows for name, content in members_of(images[row]).items()}
        write_tar(Path(root, f"train-{number:04}.{ending}"), members)


def picks(run="run"):
    return np.load(f"{run}/indices.npy").tolist()


def picked_ids(run="run"):
    return json.loads(Path(run, "ids.json").read_text())
