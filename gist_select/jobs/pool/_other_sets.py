"""The sets beside a pool: those to avoid, and the target to serve."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gist_select._errors import FormatError, InputError
from gist_select._progress import log
from gist_select.data import _files
from gist_select.data._data import mixed_columns
from gist_select.data._location import Location, file_at
from gist_select.data.formats._open import open_source
from gist_select.jobs._job import AVOID_KEYS, Config, field_of, location_of, locations, read_options
from gist_select.jobs.pool._embed_run import embeddings_of_run
from gist_select.jobs.pool._pool import Pool
from gist_select.jobs.pool._pool_files import item_inputs
from gist_select.jobs.pool._pool_items import opened_images, opened_texts


def with_other_sets(pool: Pool, config: Config) -> Pool:
    """Open the other sets, without embedding them. Each entry of a list to avoid is a set of its own."""
    data = config["data"]
    key = next((key for key in AVOID_KEYS if data[key] is not None), None)
    sets = [_opened(pool, config, "avoid", key, location) for location in locations(data[key])] if key else []
    target = data["target"] and _opened(pool, config, "target", "target", location_of(data["target"]))
    return replace(pool, avoid_sets=tuple(sets), target=target or None)


def _opened(pool: Pool, config: Config, role: str, key: str, location: Location) -> Pool:
    """Open a set as the kind that the run embeds, unless it is a file of embeddings."""
    data, name = config["data"], _files.spelled(location)
    if pool.encoding is not None:
        source = open_source(location, read_options(data, role))
        features = pool.encoding.of(mixed_columns(source, pool.encoding.names), name)
        return replace(Pool.of(features), name=name, inputs={"embeddings": _files.file_records(source.files)})
    if data["embeddings"] is not None or key == "test_embeddings" or _holds_embeddings(location, data):
        return replace(_embeddings(config, role, key, location), name=name)
    if data["images"] is None:
        other = Pool.of(opened_texts(config, location, role))
        return replace(other, inputs=item_inputs(other))
    try:
        other = Pool.of(images := opened_images(config, location, role))
    except FormatError:
        with suppress(FormatError):  # A table without images may hold their embeddings.
            return replace(_embeddings(config, role, key, location), name=name)
        raise
    return replace(other, ids=images.field.ids, inputs=item_inputs(other))


def _holds_embeddings(location: Any, data: Config) -> bool:
    if (data["images"] is None and data["texts"] is None) or embeddings_of_run(location):
        return True
    first = locations(location)[0]
    if data["images"] is not None and file_at(first).is_dir():
        return False
    return _files.suffix_of(_files.shard_files(first)[0] if file_at(first).is_dir() else Path(first)) in _files.ARRAYS


def _embeddings(config: Config, role: str, key: str, location: Location) -> Pool:
    data = config["data"]
    options = replace(read_options(data, role), id_column="none")
    suffixes = {_files.suffix_of(Path(locations(given)[0])) for given in (location, data["embeddings"] or "")}
    if options.key is None and len(suffixes) == 1:
        options = replace(options, key=data["embeddings_key"])
    try:
        field = field_of(config, location, "embeddings", options)
    except FormatError as error:
        problem = str(error).replace("embeddings_key", f"data.{role}_key")
        raise FormatError(f"data.{key} must hold embeddings like those of the pool: {problem}") from None
    inputs = {"embeddings": _files.file_records([table.path for table in field.tables])}
    return replace(Pool.of(field.values), inputs=inputs)


def fitted(other: Pool, pool: Pool, config: Config) -> Pool:
    """Refuse a set whose embeddings are of another width than the pool's."""
    data = config["data"]
    is_target = pool.target is not None and pool.target.name == other.name
    key = "target" if is_target else next(key for key in AVOID_KEYS if data[key] is not None)
    width, own = other.embeddings.shape[1], pool.embeddings.shape[1]
    if width != own and config["metric"] != "precomputed":
        raise InputError(f"data.{key} has {width} dimensions, but the pool has {own}: embed both with one model")
    log.info("%s: %s; %s rows", key, other.name, f"{len(other):,}")
    return other


def stacked(sets: list[Pool]) -> Pool | None:
    """Make one pool of several sets' embeddings. Its rows are numbered through, and its ids name their sets."""
    if len(sets) < 2:
        return sets[0] if sets else None
    starts = np.cumsum([0, *(one.size for one in sets)])
    return Pool(
        np.concatenate([start + one.rows for start, one in zip(starts, sets, strict=False)]),
        int(starts[-1]),
        embeddings=np.concatenate([one.embeddings[:] for one in sets]),
        ids=[f"{one.name}: {name}" for one in sets for name in one.ids or one.rows.tolist()],
        name=", ".join(one.name for one in sets),
        inputs={one.name: one.inputs for one in sets},
    )
