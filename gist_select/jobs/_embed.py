"""The job that embeds texts or images, and writes the embeddings with their ids."""

import time
from functools import partial
from pathlib import Path

from gist_select._errors import InputError
from gist_select.jobs._job import AVOID_KEYS, Config, Outcome, engine_of
from gist_select.jobs._settings import ENGINE, Job
from gist_select.jobs.pool._embed_run import write_embeddings
from gist_select.jobs.pool._pool_settings import POOL_CONDITIONS
from gist_select.jobs.pool._sources import load_pool
from gist_select.jobs.runs._export import check_export, export_file
from gist_select.jobs.runs._folder import EMBEDDINGS

_READING = (
    "source images texts root ids labels merge_labels skip_unreadable id_column match_by encoding delimiter header"
)
_KEYS = " ".join(f"data.{key}" for key in [*_READING.split(), "images_key", "texts_key", "ids_key", "labels_key"])


def run_embedding(config: Config, folder: Path) -> Outcome:
    if config["data"]["images"] is None and config["data"]["texts"] is None:
        raise InputError("job=embed needs data.images or data.texts")
    if config["export"] is not None and not str(config["export"]).endswith(".parquet"):
        raise InputError(f"export={config['export']} must end in .parquet for job=embed")
    check_export(config, folder)
    started = time.monotonic()
    # In a sweep, other jobs may have settings that this one leaves unused.
    unused = dict.fromkeys(("embeddings", "scores", "logits", "preselected", "target", *AVOID_KEYS))
    with engine_of(config) as engine:
        pool = load_pool({**config, "export": None, "data": config["data"] | unused}, engine)
    figures = {
        "embedded": len(pool),
        "dimensions": pool.embeddings.shape[1],
        **pool.figures,
        "embeddings": str(folder / EMBEDDINGS),
        "seconds": round(time.monotonic() - started, 3),
    }
    write = partial(write_embeddings, pool)
    export = (
        None if config["export"] is None else partial(export_file, write, f"{len(pool):,} embeddings", config, folder)
    )
    return Outcome(None, {EMBEDDINGS: write}, figures, pool.inputs, export=export, title="Embedded the pool")


JOB = Job(run_embedding, f"{_KEYS} model.* device memory export {ENGINE}", POOL_CONDITIONS)
