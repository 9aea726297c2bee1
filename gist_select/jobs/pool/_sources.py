"""Make a job's pool: open its source, join the other files, check, and only then embed."""

from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._progress import Monitor
from gist_select.api._inputs import digest
from gist_select.data._join import FewerRowsError
from gist_select.data._texts import Texts
from gist_select.data.images._images import Images
from gist_select.engines._engine import Engine
from gist_select.jobs._job import AVOID_KEYS, FILE_ROLES, Config, location_of
from gist_select.jobs.pool._embed_run import with_outputs_of_run
from gist_select.jobs.pool._embedding import PoolEmbedder
from gist_select.jobs.pool._other_sets import fitted, stacked, with_other_sets
from gist_select.jobs.pool._pool import Pool, check_budget, scorer
from gist_select.jobs.pool._pool_files import state_inputs, with_files
from gist_select.jobs.pool._pool_items import opened_images, opened_texts
from gist_select.jobs.runs._export import check_exportable_images, check_exportable_pool


def load_pool(config: Config, engine: Engine | None) -> Pool:
    """Open, join, check and embed the pool, and the sets to avoid or to serve."""
    config, embedder = _checked(config), PoolEmbedder(config, engine)
    items, data = _items(config), config["data"]
    may_embed_first = isinstance(items, Images) and data["embeddings"] is None
    if may_embed_first and not items.is_quick_to_list and not _needs_all_rows(items, config):
        return _joined_after_embedding(items, embedder, config)  # One pass both lists and embeds such shards.
    try:
        pool = _joined(items, config)
    except FewerRowsError:
        if not (may_embed_first and data["skip_unreadable"]):
            raise
        return _joined_after_embedding(items, embedder, config)  # A file may lack the unreadable images.
    return _with_all_embedded(pool, embedder, config)


def _needs_all_rows(images: Images, config: Config) -> bool:
    """Tell whether a setting may be refused for what the rows are, so that all must be listed before a model runs."""
    data, budgets = config["data"], config["k"] if isinstance(config["k"], list) else [config["k"]]
    if any(data[key] is not None for key in (*FILE_ROLES, "records")) or data["labels_key"] not in (None, "none"):
        return True
    if config["job"]["name"] != "select":
        return False
    return config["quota"] is not None or not all(isinstance(k, float) or images.has_at_least(k) for k in budgets)


def open_pool(config: Config) -> Pool:
    """Open, join and check the pool and the sets beside it. No model runs, so embeddings may be missing."""
    config = _checked(config)
    return _joined(_items(config), config)


def embedded(pool: Pool, config: Config, engine: Engine | None) -> Pool:
    """Embed what `open_pool` left without embeddings."""
    return _with_all_embedded(pool, PoolEmbedder(config, engine), config)


def _checked(config: Config) -> Config:
    """Refuse settings that exclude each other, and spell out those that stand for others."""
    data = config["data"]
    _checks.choice(data["source"], "data.source", ("auto", "digits", "files", "images"))
    for one, other in (("images", "texts"), ("texts", "records"), ("scores", "logits")):
        if data[one] is not None and data[other] is not None:
            raise InputError(f"give data.{one} or data.{other}, not both")
    if len(avoided := [key for key in AVOID_KEYS if data[key] is not None]) > 1:
        raise InputError(f"data.{avoided[0]} and data.{avoided[1]} mean the same: give one")
    if data["source"] == "images" and data["images"] is None:
        raise InputError("data.images is missing: name the folder of images")
    data = with_outputs_of_run(data)
    if data["images"] is not None and data["score"] == "bald" and data["logits"] is None:
        raise InputError("data.score=bald needs a stack of passes in data.logits, but data.images gives one pass")
    if data["labels"] is None and data["labels_key"] not in (None, "none"):  # It names columns of the pool's table.
        several = isinstance(data["labels_key"], list) and (data["texts"] or data["images"])
        data = {**data, "labels": data["embeddings"] if data["encode_table"] else several or None}
    scorer(config)
    return {**config, "data": data}


def _items(config: Config) -> Any:
    data = config["data"]
    if data["images"] is not None:
        return opened_images(config, location_of(data["images"]))
    return None if data["texts"] is None else opened_texts(config, location_of(data["texts"]))


def _joined(items: Texts | Images | None, config: Config) -> Pool:
    data, pool = config["data"], None
    if items is not None:
        with Monitor(config["progress"]).task("Listing the pool"):
            pool = Pool.of(items)
    elif data["embeddings"] is None:
        if data["source"] == "files" or any(data[role] is not None for role in (*FILE_ROLES[:-1], "records")):
            raise InputError("data.embeddings is missing: name the file of embeddings")
        pool = _digits(config)
    return with_other_sets(_checked_pool(with_files(pool, config), config), config)


def _joined_after_embedding(images: Images, embedder: PoolEmbedder, config: Config) -> Pool:
    others = with_other_sets(Pool(np.empty(0, np.int64), 0), config)
    check_exportable_images(images, config)
    pool = _checked_pool(with_files(embedder.with_images(images), config), config)
    return _with_all_embedded(replace(pool, avoid_sets=others.avoid_sets, target=others.target), embedder, config)


def _checked_pool(pool: Pool, config: Config) -> Pool:
    """Check the budget and the export before the inputs are logged, so that a mistake gets only its one line."""
    if config["job"]["name"] == "select":
        check_budget(pool, config)
    check_exportable_pool(pool, config)
    state_inputs(pool)
    return pool


def _with_all_embedded(pool: Pool, embedder: PoolEmbedder, config: Config) -> Pool:
    pool = embedder.embedded(pool)
    sets = [fitted(embedder.embedded(other), pool, config) for other in pool.avoid_sets]
    target = pool.target and fitted(embedder.embedded(pool.target), pool, config)
    inputs = {role: other.inputs for role, other in (("avoid", stacked(sets)), ("target", target)) if other}
    return replace(pool, avoid=stacked(sets), avoid_sets=tuple(sets), target=target, inputs=pool.inputs | inputs)


def _digits(config: Config) -> Pool:
    """Load scikit-learn's digits, scored by a quick model that is fitted on a random tenth."""
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression

    digits = load_digits()
    pixels = digits.data / 16
    tenth = _checks.generator(config["seed"]).spawn(1)[0].permutation(len(pixels))[: len(pixels) // 10]
    model = LogisticRegression(C=10, max_iter=1000).fit(pixels[tenth], digits.target[tenth])

    def drawing(row: int) -> Image.Image:
        picture = Image.fromarray((255 - digits.images[row] * 255 / 16).astype(np.uint8))
        return picture.resize((64, 64), Image.Resampling.NEAREST)

    scores = scorer(config)(model.predict_proba(pixels)).round(6)  # The fit's last digits vary with the threads.
    labels, inputs = digits.target.astype(str).tolist(), {"digits": digest(pixels)}
    return replace(Pool.of(pixels), scores=scores, labels=labels, drawing=drawing, inputs=inputs)
