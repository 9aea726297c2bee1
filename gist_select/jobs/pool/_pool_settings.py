"""The settings that describe a pool, and when each has an effect."""

from pathlib import Path

from gist_select.data._export import SHEETS
from gist_select.data._files import suffix_of
from gist_select.jobs._job import AVOID_KEYS, FILE_ROLES, Config
from gist_select.jobs._settings import ENGINE, Condition, only_with
from gist_select.jobs.runs._export import of_records

_FILES = (*FILE_ROLES, "images", "texts", "records", "target", *AVOID_KEYS)
AVOID_SETTINGS = " ".join(f"data.{key}" for key in AVOID_KEYS)
EXPORT_KEYS = "export export_links export_escaped"
COMMON_KEYS = f"data.* metric diversity quota device memory {ENGINE}"


def _has_logits(config: Config) -> bool:
    data = config["data"]
    return data["logits"] is not None or all(data[key] is None for key in ("scores", "embeddings", "texts"))


def _source_decides(config: Config) -> bool:
    data = config["data"]
    return data["source"] == "images" or (
        data["images"] is None
        and (data["source"] != "digits" or (data["embeddings"] is None and data["texts"] is None))
    )


def _with_any(keys: str, *roles: str) -> Condition:
    where = "with " + " or ".join(f"data.{role}" for role in roles[:2])
    return Condition(keys, where, lambda config: any(config["data"][role] is not None for role in roles))


def _embeds(config: Config) -> bool:
    data = config["data"]
    return data["embeddings"] is None and (data["images"] is not None or data["texts"] is not None)


FILE_CONDITIONS = (
    *(
        only_with(f"data.{role}_key data.{role}_by", f"data.{role}")
        for role in (*FILE_ROLES, "images", "texts", "target")
        if role != "labels"
    ),
    Condition(
        "data.labels_key data.merge_labels",
        "with data.labels, data.texts or data.images",
        lambda config: any(config["data"][key] for key in ("labels", "texts", "images", "encode_table")),
    ),
    only_with("data.encode_table", "data.embeddings"),
    _with_any("data.avoid_key data.avoid_within", *AVOID_KEYS),
    Condition(
        "data.id_column data.encoding data.delimiter data.decimal data.header data.match_by",
        "where a file is read",
        lambda config: any(config["data"][role] is not None for role in _FILES),
    ),
    Condition("data.score data.logits_kind", "where it computes the scores from logits", _has_logits),
    only_with("engine.address engine.*worker*", "engine.name", "ray"),
)
# For the jobs that call `load_pool`.
POOL_KEYS = f"{COMMON_KEYS} model.*"
POOL_CONDITIONS = (
    *FILE_CONDITIONS,
    only_with("data.root", "data.images"),
    only_with("data.test_images model.weights model.classes model.layer model.image_size model.workers", "data.images"),
    only_with("model.prompt model.long_texts", "data.texts"),
    Condition("model.*", "where it embeds data.images or data.texts", _embeds),
    Condition(
        "data.skip_unreadable",
        "with data.images or data.texts",
        lambda config: config["data"]["images"] or config["data"]["texts"],
    ),
    Condition(
        "data.test_texts", "where it embeds data.texts", lambda config: _embeds(config) and config["data"]["texts"]
    ),
    Condition(
        "export_links",
        "where export names a folder for data.images",
        lambda config: config["export"] and config["data"]["images"] and not of_records(config),
    ),
    Condition(
        "export_escaped",
        "where export names a .csv or .tsv file",
        lambda config: suffix_of(Path(str(config["export"]))) in SHEETS,
    ),
    Condition(
        "data.logits_kind",
        "with data.logits or data.images",
        lambda config: config["data"]["logits"] is not None or config["data"]["images"] is not None,
    ),
    Condition("data.source", "where data.images, data.texts and data.embeddings name no other source", _source_decides),
)
