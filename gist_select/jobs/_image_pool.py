"""A folder of images as a pool."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

from gist_select._errors import InputError
from gist_select._progress import log
from gist_select.api._inputs import digest
from gist_select.embedding._embed import Embedded, embed
from gist_select.embedding._images import ImageFiles, TensorImages, dataset_fingerprint
from gist_select.embedding._pixels import read_image
from gist_select.embedding._store import EmbeddingStore, StaleError
from gist_select.engines._engine import Engine
from gist_select.jobs._job import Config, cache_folder
from gist_select.jobs._pool import Pool, scorer
from gist_select.jobs._store import file_fingerprints


def image_pool(config: Config, engine: Engine | None, key: str = "images") -> Pool:
    data, model = config["data"], config["model"]
    if data[key] is None:
        raise InputError("data.images is missing: name the folder of images")
    if data["score"] == "bald" and data["logits"] is None:
        raise InputError("data.score=bald needs a stack of passes in data.logits, but data.images gives one pass")
    images = ImageFiles(Path(os.path.expanduser(str(data[key]))).absolute())
    weights = model["weights"] and Path(os.path.expanduser(str(model["weights"])))
    checksum = file_fingerprints([weights])[0]["sha256"] if weights else None
    settings = [model[name] for name in ("name", "classes", "layer", "image_size")]
    folder = cache_folder(config, "embeddings") / digest(dataset_fingerprint(images), checksum, *settings)[:24]

    def embedded() -> Embedded:
        return embed(
            images,
            model["name"],
            folder,
            weights=weights,
            classes=model["classes"],
            layer=model["layer"],
            image_size=model["image_size"],
            batch_size=model["batch_size"],
            workers=model["workers"],
            skip_unreadable=data["skip_unreadable"],
            device=config["device"],
            engine=engine,
            progress=config["progress"],
        )

    return pool_of_images(images, up_to_date(embedded, folder, len(images)), config)


def up_to_date(embedded: Callable[[], Embedded], folder: Path, size: int) -> Embedded:
    """A folder of the cache is named by sizes and times, which can stay the same when the content changes."""
    try:
        return embedded()
    except StaleError:
        log.info("The cached embeddings are out of date")
        with EmbeddingStore.opened(folder, size) as store:
            store.discard()
    return embedded()


def pool_of_images(images: ImageFiles | TensorImages, embedded: Embedded, config: Config) -> Pool:
    paths, kind = embedded.paths, config["data"]["logits_kind"]
    kind = embedded.logits_kind if kind == "auto" else kind

    def picture(row: int) -> Image.Image:
        if isinstance(images, TensorImages):
            return Image.fromarray(images.pixels[row].astype(np.uint8))
        return read_image(images.samples[embedded.rows[row]][0])

    return Pool(
        embedded.embeddings,
        None if embedded.logits is None else scorer(config)(embedded.logits, kind=kind),
        [images.classes[label] for label in embedded.labels] if any(images.classes) else None,
        [os.path.relpath(path, images.root) for path in paths] if paths and isinstance(images, ImageFiles) else None,
        rows=embedded.rows,
        paths=paths,
        picture=picture,
        inputs={"images": dataset_fingerprint(images)},
        logits=embedded.logits,
        logits_kind=kind,
    )
