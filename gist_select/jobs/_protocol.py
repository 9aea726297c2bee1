"""The GIST paper's protocol: train on a random tenth, embed and score, select, retrain, evaluate."""

import copy
import hashlib
import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock
from PIL import Image

from gist_select import _checks
from gist_select._atomic import load_arrays, save_arrays
from gist_select._device import resolve_device, to_host
from gist_select._errors import InputError
from gist_select._progress import Monitor, log
from gist_select._typing import Array
from gist_select.api._inputs import digest
from gist_select.data.images._folder import FolderImages, FolderSource
from gist_select.embedding._embed import Embedded, embed
from gist_select.embedding._store import EmbeddingFolder, StaleError
from gist_select.embedding.images._images import (
    ImageFiles,
    TensorImages,
    dataset_fingerprint,
    fashion_mnist,
    file_paths,
    standard_transform,
)
from gist_select.embedding.images._trainer import Recipe, accuracy, new_network, train
from gist_select.evidence._dynamics import Dynamics
from gist_select.jobs._job import Config, Outcome, cache_folder, engine_of
from gist_select.jobs._selection import SELECTOR_CONDITIONS, SELECTOR_KEYS, check_settings, outcome_of, selected
from gist_select.jobs._selector import only_if_read
from gist_select.jobs._settings import Condition, Job, only_with
from gist_select.jobs.pool._pool import Pool, with_outputs
from gist_select.jobs.pool._pool_files import with_files
from gist_select.jobs.pool._pool_settings import (
    COMMON_KEYS,
    FILE_CONDITIONS,
)

STAGE_FORMAT = 1
_CONTENT, _DYNAMICS = "content of the images", "dynamics: "


def _datasets(config: Config) -> tuple[Any, Any, Any]:
    """The pool as it is trained on, the pool as it is embedded, and the test images."""
    data = config["data"]
    if data["source"] == "fashion_mnist":
        root = Path(os.path.expanduser(str(data["root"])))
        images = fashion_mnist(root, "train")
        return images, images, fashion_mnist(root, "t10k")
    if data["images"] is None or data["test_images"] is None:
        raise InputError("this experiment needs data.images and data.test_images: folders with one subfolder a class")
    size = _checks.integer(config["model"]["image_size"] or 224, "model.image_size", 8)
    pool, test = (
        ImageFiles(
            FolderSource(Path(os.path.expanduser(str(data[key]))).absolute(), key == "images"), standard_transform(size)
        )
        for key in ("images", "test_images")
    )
    if pool.classes != test.classes or len(pool.classes) < 2:
        raise InputError("data.images and data.test_images must have the same class subfolders, at least two")
    augmented = copy.copy(pool)
    augmented.transform = standard_transform(size, augment=True)
    return augmented, pool, test


def _content(images: Any, monitor: Monitor) -> str:
    """A digest of the files' bytes, since their fingerprint knows only sizes and times. That of arrays knows all."""
    summary, paths = hashlib.sha256(), file_paths(images) or []
    with monitor.task("Checking images", len(paths)) as advance:
        for done, path in enumerate(paths, 1):
            with open(path, "rb") as stream:
                summary.update(hashlib.file_digest(stream, "sha256").digest())
            advance(done)
    return summary.hexdigest()


def _cached(path: Path, content: str, compute: Any) -> dict[str, Array]:
    """Load a stage, or compute it if its images have changed. A stage stored without their digest is accepted."""
    with FileLock(path.with_suffix(".lock")):  # Parallel jobs wait for the first one's result.
        stage = load_arrays(path, STAGE_FORMAT) if path.exists() else {}
        known = str(stage.pop(_CONTENT, ""))
        if known != content:
            stage = compute() if known or not stage else stage
            save_arrays(path, STAGE_FORMAT, {**stage, _CONTENT: content})
        return stage


def _up_to_date(embedded: Callable[[], Embedded], path: Path) -> Embedded:
    """The folder is named by the files' sizes and times, which can stay the same when their content changes."""
    try:
        return embedded()
    except StaleError:
        log.info("The cached embeddings are out of date")
        with EmbeddingFolder.opened(path) as folder:
            folder.discard()
    return embedded()


def _pool_of(images: ImageFiles | TensorImages) -> Pool:
    if isinstance(images, ImageFiles):
        return Pool.of(FolderImages(images.source))
    return replace(
        Pool.of(images.pixels),
        labels=[images.classes[label] for label in images.targets],
        drawing=lambda row: Image.fromarray(images.pixels[row].astype(np.uint8)),
        inputs={"images": dataset_fingerprint(images)},
    )


def run_protocol(config: Config, folder: Path) -> Outcome:
    check_settings(config)
    settings, seed = dict(config["train"]), _checks.integer(config["seed"], "seed")
    share, seed_epochs = settings.pop("seed_share"), settings.pop("seed_epochs")
    if not isinstance(recorded := settings.pop("dynamics", False), bool):
        raise InputError(f"train.dynamics must be true or false, not {recorded!r}")
    recipe, device, monitor = (Recipe(**settings), resolve_device(config["device"]), Monitor(config["progress"]))
    stretch = _checks.integer(seed_epochs or recipe.epochs, "train.seed_epochs", 1) / recipe.epochs
    seed_recipe = replace(
        recipe, epochs=seed_epochs or recipe.epochs, milestones=[round(stretch * epoch) for epoch in recipe.milestones]
    )
    training, plain, test = _datasets(config)
    _checks.budget(config["k"], len(plain))
    pool = with_files(_pool_of(plain), config)
    count = max(2, round(_checks.number(share, "train.seed_share", 0, 1) * len(plain)))
    stages, identity = cache_folder(config, "protocol"), digest(dataset_fingerprint(plain), seed)
    seed_key = digest(identity, replace(seed_recipe, workers=0), count)[:24] + "-recorded" * recorded
    dynamics = Dynamics(len(plain), shared=False) if recorded else None
    content = _content(plain, monitor)

    def seed_stage() -> dict[str, Array]:
        log.info("Training the seed model on %d images", count)
        rows = np.random.default_rng([seed, 1]).permutation(len(plain))[:count]
        state = train(training, rows, seed_recipe, seed, device, monitor, dynamics).state_dict()
        if dynamics is not None:
            state |= {_DYNAMICS + name: value for name, value in dynamics.state_dict().items()}
        return {name: to_host(value) for name, value in state.items()}

    stage, network = _cached(stages / f"seed-{seed_key}.npz", content, seed_stage), new_network(plain, recipe)
    run = {name.removeprefix(_DYNAMICS): stage.pop(name) for name in list(stage) if name.startswith(_DYNAMICS)}
    network.load_state_dict({name: torch.from_numpy(value) for name, value in stage.items()})
    if dynamics is not None:
        dynamics.load_state_dict(run)
    embeddings = stages / f"embeddings-{seed_key}"
    with engine_of(config) as engine:

        def embedded() -> Embedded:
            return embed(
                plain,
                network,
                embeddings,
                batch_size=recipe.batch_size,
                workers=recipe.workers,
                device=device,
                engine=engine,
                progress=config["progress"],
            )

        made = _up_to_date(embedded, embeddings)
        outputs = [array for array in (made.embeddings, made.logits) if array is not None]
        pool = with_outputs(pool, outputs, made.logits_kind, config)
        selection, figures = selected(pool, config, folder, engine, dynamics)
    rows = np.union1d(selection.indices, _checks.row_numbers(pool.preselected, "preselected", len(plain)))

    def retrained() -> dict[str, float]:
        log.info("Training on the %d selected images", len(rows))
        started = time.monotonic()
        score = accuracy(train(training, rows, recipe, seed, device, monitor), test, recipe, device)
        return {"accuracy": score, "training_seconds": round(time.monotonic() - started, 1)}

    key = digest(identity, dataset_fingerprint(test), replace(recipe, workers=0), rows)[:24]
    measured = _cached(stages / f"accuracy-{key}.npz", content + _content(test, monitor), retrained)
    figures |= {name: float(value) for name, value in measured.items()}
    return outcome_of(pool, selection, figures, config)


def _on_fashion_mnist(config: Config) -> bool:
    return config["data"]["source"] == "fashion_mnist"


_CONDITIONS = (
    *FILE_CONDITIONS,
    *SELECTOR_CONDITIONS,
    only_with(
        "data.embeddings data.skip_unreadable data.texts data.records data.costs data.target", "job.name", "select"
    ),
    only_with("data.avoid* data.against data.test_texts data.test_embeddings data.label_kind", "job.name", "select"),
    only_with("data.source", "data.source", "images", "fashion_mnist"),
    only_if_read("train.dynamics", "dynamics"),
    Condition("data.root", "with data.source=fashion_mnist", _on_fashion_mnist),
    Condition(
        "data.images data.test_images model.image_size",
        "without data.source=fashion_mnist",
        lambda config: not _on_fashion_mnist(config),
    ),
)

JOB = Job(run_protocol, f"{COMMON_KEYS} {SELECTOR_KEYS} train.* model.image_size data.root", _CONDITIONS)
