"""A folder of images as a pool."""

import os
from pathlib import Path

import numpy as np
from PIL import Image

from gist_select._errors import InputError
from gist_select.api._inputs import digest
from gist_select.engines._engine import Engine
from gist_select.jobs._job import Config, cache_folder
from gist_select.jobs._pool import Pool, scorer
from gist_select.jobs._store import file_fingerprints
from gist_select.vision._embed import Embedded, embed
from gist_select.vision._images import ImageFiles, TensorImages, dataset_fingerprint, read_image


def image_pool(config: Config, engine: Engine | None) -> Pool:
    data, model = config["data"], config["model"]
    if data["images"] is None:
        raise InputError("data.images is missing: name the folder of images")
    images = ImageFiles(Path(os.path.expanduser(str(data["images"]))).absolute())
    weights = model["weights"] and Path(os.path.expanduser(str(model["weights"])))
    checksum = file_fingerprints([weights])[0]["sha256"] if weights else None
    settings = [model[name] for name in ("name", "classes", "layer", "image_size")]
    embedded = embed(
        images,
        model["name"],
        cache_folder(config, "embeddings") / digest(dataset_fingerprint(images), checksum, *settings)[:24],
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
    return pool_of_images(images, embedded, config)


def pool_of_images(images: ImageFiles | TensorImages, embedded: Embedded, config: Config) -> Pool:
    paths = embedded.paths

    def picture(row: int) -> Image.Image:
        if isinstance(images, TensorImages):
            return Image.fromarray(images.pixels[row].astype(np.uint8))
        return read_image(images.samples[embedded.rows[row]][0])

    return Pool(
        embedded.embeddings,
        None if embedded.logits is None else scorer(config)(embedded.logits, kind="logits"),
        [images.classes[label] for label in embedded.labels] if any(images.classes) else None,
        [os.path.relpath(path, images.root) for path in paths] if paths and isinstance(images, ImageFiles) else None,
        rows=embedded.rows,
        paths=paths,
        picture=picture,
        inputs={"images": dataset_fingerprint(images)},
        logits=embedded.logits,
    )
