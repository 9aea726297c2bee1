"""Open the texts or images that a setting names."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from gist_select._progress import Monitor
from gist_select.data._location import Location, file_at
from gist_select.data._texts import Texts, open_texts
from gist_select.data.formats._open import open_source
from gist_select.data.images._images import Images
from gist_select.data.images._open import open_images
from gist_select.jobs._job import Config, locations, read_options


def opened_texts(config: Config, location: Location, role: str = "texts") -> Texts:
    """Open a set's texts. Another set has them in the same column as the pool, unless its own key names one."""
    data = config["data"]
    options = read_options(data, role)
    source, column = open_source(location, options), options.key
    if column is None and (usual := data["texts_key"]) is not None:
        column = usual if set(map(str, usual if isinstance(usual, list) else [usual])) <= set(source.names) else None
    labels = data["labels_key"] if role == "texts" and data["labels"] is None else "none"
    names = (f"data.{role}_key", "data.labels_key")
    return open_texts(
        source, column=named(column), label_column=named(labels), option_names=names, progress=config["progress"]
    )


def opened_images(config: Config, location: Location, role: str = "images") -> Images:
    """Open a set's images. Only the pool may be a folder of splits, which stands for its training split."""
    data, is_pool = config["data"], role == "images"
    options = read_options(data, role)
    places = [_absolute(place) for place in locations(location)]
    with Monitor(config["progress"]).task("Opening images"):
        return open_images(
            places if isinstance(location, list) else places[0],
            replace(options, key=named(data.get("images_key") if options.key is None else options.key)),
            root=data.get("root") if is_pool else None,
            listings=Path(os.path.expanduser(str(config["cache"]))) / "listings",
            option=f"data.{role}_key",
            takes_train=is_pool,
        )


def _absolute(place: str) -> str:
    """Make a local path absolute, so that it holds for workers and in files.txt."""
    return str(path.absolute()) if isinstance(path := file_at(place), Path) else place


def named(key: Any) -> Any:
    """Spell a key as text. Without a header, columns are named 0, 1, ..., which Hydra reads as numbers."""
    return list(map(str, key)) if isinstance(key, list) else None if key is None else str(key)
