"""How fast `embed` is: beside a plain loop, in each precision, and from tar shards through the command.

The images are random crops of a folder of large photographs, by default those of Debian's `mate-backgrounds`.
With OMP_NUM_THREADS=1, the first two parts count CPU time.
"""

import argparse
import functools
import io
import json
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import timm
import torch
from _common import CACHE, header, row
from PIL import Image

import gist_select as gs
from gist_select._typing import Array
from gist_select.embedding._precision import PRECISIONS
from gist_select.embedding.images._image_model import ImageModel, load_image_model
from gist_select.embedding.texts._text_models import TextEncoder, load_text_model

RESNETS = {"resnet18.a1_in1k": 192, "resnet50.a1_in1k": 64}  # With the number of images for each thread.
SMALL, LARGE = (500, 375), (1280, 960)
SHARD, REPEATS = 256, 3
CPU = torch.device("cpu")


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result and its seconds. On one thread those are CPU seconds, which other programs disturb less."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    return work(), clock() - start


def crops(photos: Path, count: int, size: tuple[int, int]) -> list[Path]:
    """JPEG files of this size. None is enlarged, which would leave it without fine detail."""
    folder = CACHE / f"crops-{size[0]}"
    paths = [folder / f"{number:05}.jpg" for number in range(count)]
    if paths[-1].exists():
        return paths
    sources = [Image.open(path).convert("RGB") for path in sorted(photos.glob("*.jpg"))]
    if not (sources := [photo for photo in sources if photo.width >= size[0] and photo.height >= size[1]]):
        raise SystemExit(f"{photos} holds no large JPEGs: apt-get install mate-backgrounds, or give --photos")
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    for number, path in enumerate(paths):
        photo = sources[number % len(sources)]
        scale = rng.uniform(1, min(photo.width / size[0], photo.height / size[1]))
        width, height = (int(side * scale) for side in size)
        left, top = (int(rng.integers(spare + 1)) for spare in (photo.width - width, photo.height - height))
        photo.resize(size, box=(left, top, left + width, top + height)).save(path, quality=90)
    return paths


@torch.inference_mode()
def plain_loop(network: Any, items: Any, prepare: Callable[[Any], torch.Tensor]) -> tuple[Array, Array]:
    """The embeddings and logits, as a user would compute them."""
    embeddings, logits = [], []
    for start in range(0, len(items), 64):
        batch = torch.stack([prepare(item) for item in items[start : start + 64]])
        embeddings.append(network.forward_head(network.forward_features(batch), pre_logits=True))
        logits.append(network.get_classifier()(embeddings[-1]))
    return torch.cat(embeddings).numpy(), torch.cat(logits).numpy()


def beside_plain_loop(photos: Path) -> None:
    """`embed` also pays for copying, hashing and tuning the model, which weighs less in a larger pool."""
    header("model", "from", "plain loop, images/s", "`embed`, images/s", "ratio", "largest difference")
    for name, each in RESNETS.items():
        count = each * torch.get_num_threads()
        network, files = timm.create_model(name, pretrained=True).eval(), crops(photos, count, SMALL)
        transform = timm.data.create_transform(**timm.data.resolve_data_config({}, model=network))

        def from_file(path: Path, transform: Any = transform) -> torch.Tensor:
            return transform(Image.open(path).convert("RGB"))

        tensors = [from_file(path) for path in files]
        plain_loop(network, tensors[:2], torch.as_tensor)  # Neither side pays for what a process does once.
        gs.embed(files[:2], network, device=CPU)
        for kind, items, prepare in (("tensors", tensors, torch.as_tensor), ("JPEG files", files, from_file)):
            seconds = []
            for _ in range(REPEATS):  # In turns, so that a slow spell of the machine falls on both.
                exact, plain = timed(functools.partial(plain_loop, network, items, prepare))
                found, ours = timed(functools.partial(gs.embed, items, network, device=CPU))
                seconds.append((plain, ours))
            plain, ours = np.median(seconds, 0)
            difference = max(np.abs(found.embeddings - exact[0]).max(), np.abs(found.logits - exact[1]).max())
            row([name, kind, f"{count / plain:.1f}", f"{count / ours:.1f}", f"{plain / ours:.2f}", f"{difference:.0e}"])


def embed_files(model: ImageModel, files: list[Path]) -> Array:
    inputs = torch.stack([model.transform(model.decode(path)) for path in files])
    return model.read(inputs, CPU).embeddings.float().numpy()


def embed_texts(encoder: TextEncoder, texts: list[str]) -> Array:
    rows, parts = zip(*encoder.batches(texts, CPU), strict=True)
    return np.concatenate([part.embeddings for part in parts])[np.argsort(np.concatenate(rows))]


def compare_precisions(name: str, load: Callable[..., Any], embed: Callable[[Any, Any], Array], items: Any) -> None:
    """Timed after the first batch, which runs both ways."""
    exact, cells = None, [name]
    for precision in PRECISIONS:
        model = load(precision=precision)
        embed(model, items[:2])
        found, seconds = timed(functools.partial(embed, model, items))
        exact = found if exact is None else exact
        moved = np.linalg.norm(found - exact, axis=1).mean() / np.linalg.norm(exact, axis=1).mean()
        cells.append(f"{len(items) / seconds:.1f}/s, {moved:.2%}")
    row(cells)


def precisions(photos: Path) -> None:
    header("model", *PRECISIONS)
    files = crops(photos, 8, LARGE)
    for name in (*(f"timm/{name}" for name in RESNETS), "facebook/dinov2-small"):
        compare_precisions(name, functools.partial(load_image_model, name), embed_files, files)
    manual = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text().split("\n\n")
    texts = [paragraph for paragraph in manual if paragraph[:1].isalpha()][:32]
    compare_precisions(
        "all-MiniLM-L6-v2", functools.partial(TextEncoder, load_text_model(None), 64), embed_texts, texts
    )


def shards(photos: Path, count: int) -> Path:
    """A folder of WebDataset tars. Bytes after each JPEG's end make it differ, so that no cache takes it for a copy."""
    folder, files = CACHE / f"tars-{count}", crops(photos, SHARD, SMALL)
    folder.mkdir(exist_ok=True)
    for shard in (shard for shard in range(count) if not (folder / f"{shard:04}.tar").exists()):
        with tarfile.open(folder / f"{shard:04}.tar", "w") as tar:
            for number, path in enumerate(files, shard * SHARD):
                for suffix, data in (("jpg", path.read_bytes() + b"%d" % number), ("cls", b"%d" % (number % 10))):
                    member = tarfile.TarInfo(f"{number:07}.{suffix}")
                    member.size = len(data)
                    tar.addfile(member, io.BytesIO(data))
    return folder


def measure_command(arguments: list[str]) -> None:
    """Run the command in this process, and print its seconds, those in the model, and its peak memory."""
    from gist_select._cli import main

    read, calls = ImageModel.read, []

    def timed_read(*given: Any) -> Any:
        start = time.perf_counter()
        reading = read(*given)
        calls.append((start, time.perf_counter()))
        return reading

    ImageModel.read, sys.argv = timed_read, ["gist-select", *arguments]
    start = time.perf_counter()
    main()
    own = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    peaks = [own / 1024, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024]
    print(json.dumps([time.perf_counter() - start, sum(stop - begin for begin, stop in calls), *peaks]))


def command(folder: Path, *settings: str) -> list[float]:
    with tempfile.TemporaryDirectory() as work:
        arguments = ["job=embed", f"data.images={folder}", f"out={work}/out", f"cache={work}/cache", "progress=false"]
        done = subprocess.run(
            [sys.executable, __file__, "--command", *arguments, "device=cpu", *settings], capture_output=True, text=True
        )
    if done.returncode:
        raise SystemExit(done.stdout + done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def from_tars(photos: Path) -> None:
    header("model", "images", "images/s", "the model's share of the time")
    for name, count in zip(RESNETS, (4, 2), strict=True):
        seconds, in_model, *_ = command(shards(photos, count), f"model.name=timm/{name}")
        row([name, count * SHARD, f"{count * SHARD / seconds:.1f}", f"{in_model / seconds:.0%}"])


def memory(photos: Path) -> None:
    """With a tiny model, whose own memory hides nothing."""
    header("shards", "images", "MB of tars", "peak MB of the command", "of its largest loader")
    torch.manual_seed(0)
    torch.save(timm.create_model("test_resnet", num_classes=10).state_dict(), weights := CACHE / "tiny-resnet.pt")
    for count in (4, 40):
        folder = shards(photos, count)
        *_, own, loader = command(
            folder, "model.name=timm/test_resnet", f"model.weights={weights}", "model.image_size=32"
        )
        size = sum(path.stat().st_size for path in folder.glob("*.tar")) / 2**20
        row([count, count * SHARD, round(size), round(own), round(loader)])


PARTS = {"loop": beside_plain_loop, "precision": precisions, "tars": from_tars, "memory": memory}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--photos", type=Path, default=Path("/usr/share/backgrounds/mate/nature"))
    parser.add_argument("--command", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    CACHE.mkdir(parents=True, exist_ok=True)
    if options.command:
        measure_command(options.command)
    else:
        for part in options.parts:
            PARTS[part](options.photos)
