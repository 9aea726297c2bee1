"""Send a pool's texts or images through the model, by way of the cache."""

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._device import resolve_device
from gist_select._errors import InputError
from gist_select._progress import Monitor, log
from gist_select.api._inputs import digest
from gist_select.data import _files
from gist_select.data._location import is_url
from gist_select.data._texts import Texts
from gist_select.data.images._folder import FolderImages
from gist_select.data.images._images import Images
from gist_select.embedding._cache import VectorCache
from gist_select.embedding._embed import require_texts, warn_of_missing_logits
from gist_select.embedding._store import EmbeddingFolder, StaleError
from gist_select.embedding._task import Run, Task
from gist_select.embedding.images._dataset_items import DatasetItems
from gist_select.embedding.images._dataset_task import DatasetTask
from gist_select.embedding.images._image_model import ImageModel, load_image_model
from gist_select.embedding.images._image_task import ImageTask
from gist_select.embedding.images._images import ImageFiles, dataset_fingerprint
from gist_select.embedding.images._networks import names_an_image_model
from gist_select.embedding.texts._text_models import DEFAULT_TEXT_MODEL, TextEncoder, load_text_model
from gist_select.embedding.texts._text_task import TextTask
from gist_select.engines._engine import Engine
from gist_select.jobs._job import Config, cache_folder
from gist_select.jobs.pool._pool import Pool, with_outputs

_IMAGE_MODEL = "resnet18"  # The default of model.name, which for texts stands for the default text model.


class PoolEmbedder:
    """Loads the model once, for a pool and the sets beside it."""

    def __init__(self, config: Config, engine: Engine | None) -> None:
        self.config, self.settings, self.device = config, config["model"], resolve_device(config["device"])
        self.batch_size = _checks.integer(self.settings["batch_size"], "batch_size", 1)
        self.workers = _checks.integer(self.settings["workers"], "workers")
        engine = engine and engine._on(config["device"])
        self.run = Run(engine, Monitor(config["progress"]), config["data"]["skip_unreadable"])

    def embedded(self, pool: Pool) -> Pool:
        """Give a pool its embeddings, and leave out the items that were skipped."""
        if pool.embeddings is not None:
            return pool
        if pool.texts is not None:
            return self._with_texts(pool, pool.texts)
        assert pool.images is not None
        return self.with_images(pool.images, pool)

    def with_images(self, images: Images, pool: Pool | None = None) -> Pool:
        """Embed images. Without a pool of them, they need not have been listed yet."""
        task = ImageTask(images, self._image_model, self.device, self.batch_size, self.workers)
        with VectorCache.opened(self._caches / task.model_key[:24], f"{_place(images)} {images.column}") as cache:
            if isinstance(images, FolderImages):
                self._adopt_images(images, task, cache)
            result = self.run.to_cache(task, cache)
        warn_of_missing_logits(self._image_model, result)
        (arrays, kind, _), readable, _ = result
        pool = with_outputs((pool or Pool.of(images)).take(np.flatnonzero(readable)), arrays, kind, self.config)
        return replace(pool, figures=pool.figures | self._counts(readable, "images", self._image_model))

    def _with_texts(self, pool: Pool, texts: Texts) -> Pool:
        require_texts(texts, self.run.skip_unreadable)
        task = TextTask(texts, self._text_encoder, self.device)
        with VectorCache.opened(self._caches / task.model_key[:24], f"{_place(texts)} {texts.columns}") as cache:
            if task.pending(cache) and (folder := self._earlier(digest(texts.fingerprint, self._text_model), task)):
                folder.copy_to(cache, folder.digests[folder.readable])
            result = self.run.to_cache(task, cache)
        rows, ((embeddings,), _, tokens) = np.flatnonzero(result.readable), result.vectors
        assert tokens is not None
        cut_short, pool = task.cut_short(rows, tokens), pool.take(rows)
        for doubt in (*texts.doubts, *task.doubts(rows, tokens, embeddings)):
            log.warning("%s", doubt)
        counts_tokens = pool.costs is None and self.config["data"]["costs"] == "tokens"
        counts = {"texts_cut_short": len(cut_short), **self._counts(result.readable, "texts", self._text_encoder)}
        return replace(
            pool,
            embeddings=embeddings,
            costs=np.maximum(tokens[:, 0], 1) if counts_tokens else pool.costs,
            cut_texts=texts.digests[rows] * np.isin(rows, cut_short),
            inputs={**pool.inputs, "model": self._text_model},
            figures={**pool.figures, "model": self._text_model, **counts},
        )

    def _counts(self, readable: Any, plural: str, model: ImageModel | TextEncoder) -> dict[str, Any]:
        counts = {f"{plural}_skipped": int((~readable).sum()), "precision_moved": model.precision.moved}
        return {name: count for name, count in counts.items() if count}

    @cached_property
    def _caches(self) -> Path:
        return cache_folder(self.config, "embeddings")

    @cached_property
    def _weights(self) -> Path | None:
        return self.settings["weights"] and _files.local_copy(self.settings["weights"])

    @cached_property
    def _image_model(self) -> ImageModel:
        settings, name = self.settings, os.path.expanduser(str(self.settings["name"]))
        if not names_an_image_model(name, looks_like_images=True):
            raise InputError(
                f"model {name!r} is unknown as one for images: set model.name to a torchvision name such as resnet50,"
                " timm/ and a timm name, or a Hugging Face name or folder"
            )
        with self.run.monitor.task("Loading the model"):
            return load_image_model(
                name,
                weights=self._weights,
                classes=settings["classes"],
                layer=settings["layer"],
                image_size=settings["image_size"],
                precision=settings.get("precision"),
            )

    @cached_property
    def _text_model(self) -> str:
        name = os.path.expanduser(str(self.settings["name"]))
        return DEFAULT_TEXT_MODEL if name == _IMAGE_MODEL else os.path.abspath(name) if os.path.isdir(name) else name

    @cached_property
    def _text_encoder(self) -> TextEncoder:
        settings, name = self.settings, self._text_model
        if names_an_image_model(name):
            raise InputError(f"model {name!r} is no text model: give a folder, or a name such as {DEFAULT_TEXT_MODEL}")
        with self.run.monitor.task("Loading the model"):
            return TextEncoder(
                load_text_model(name),
                self.batch_size,
                precision=settings.get("precision"),
                prompt=settings.get("prompt"),
                long_texts=settings.get("long_texts", "cut"),
            )

    def _earlier(self, key: str, task: Task) -> EmbeddingFolder | None:
        """Find the folder in which an earlier release cached this very pool, if it is still right."""
        if not (self._caches / key[:24] / "state.npz").exists():
            return None
        with EmbeddingFolder.opened(self._caches / key[:24]) as folder:
            try:
                task.verify(folder, self.run.monitor)
            except StaleError:
                return None
        log.info("Taking over the embeddings in %s, which can be deleted after this run", folder.path)
        return folder if folder.outputs else None

    def _adopt_images(self, images: FolderImages, task: ImageTask, cache: VectorCache) -> None:
        """Copy what an earlier release cached of this folder, if none of its images is known yet."""
        if is_url(images.location) or not any(self._caches.glob("*/state.npz")) or task.pending(cache) != len(images):
            return
        model, dataset = self._image_model, ImageFiles(images.source)
        checksum = self._weights and _files.file_records([self._weights])[0]["sha256"]
        settings = [self.settings[name] for name in ("name", "classes", "layer", "image_size")]
        earlier = DatasetTask(DatasetItems(dataset, model), model, self.device, self.batch_size, self.workers)
        if folder := self._earlier(digest(dataset_fingerprint(dataset), checksum, *settings), earlier):
            digests = task.read_digests(len(folder.readable), self.run.monitor)
            cache.add_stamps([*zip(images.stamps.tolist(), digests.tolist(), strict=False)])
            folder.copy_to(cache, digests[folder.readable])


def _place(items: Texts | Images) -> str:
    return items.location if is_url(items.location) else os.path.abspath(items.location)
