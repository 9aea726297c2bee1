"""Every job of the command line, with the settings that it can use."""

from pathlib import Path

from gist_select import _checks
from gist_select.data._export import SHEETS
from gist_select.data._files import suffix_of
from gist_select.jobs import _solvers
from gist_select.jobs._budget_curve import run_budget_curve
from gist_select.jobs._check_labels import run_label_check
from gist_select.jobs._deduplicate import run_deduplication
from gist_select.jobs._export import of_records
from gist_select.jobs._job import AVOID_KEYS, FILE_ROLES, Config
from gist_select.jobs._protocol import run_protocol
from gist_select.jobs._selection import run_selection
from gist_select.jobs._settings import ENGINE, Condition, Job, only_with

_FILES = (*FILE_ROLES, "texts", "records", "target", *AVOID_KEYS)
_AVOID = " ".join(f"data.{key}" for key in AVOID_KEYS)
_EXPORT = "export export_links export_escaped"
_COMMON = f"data.* metric diversity quota device memory {ENGINE}"
_SELECTING = "k selector.* graph.* verify checkpoint_every"


def _has_logits(config: Config) -> bool:
    data = config["data"]
    return data["logits"] is not None or all(data[key] is None for key in ("scores", "embeddings", "texts"))


def _has_graph(config: Config) -> bool:
    selector = config["selector"]
    return config["graph"]["degree"] is not None or ("submod" in str(selector["name"]) and not selector["partition"])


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
    return data["images"] is not None or (data["texts"] is not None and data["embeddings"] is None)


def _on_fashion_mnist(config: Config) -> bool:
    return config["data"]["source"] == "fashion_mnist"


_ANY_POOL = (
    *(
        only_with(f"data.{role}_key data.{role}_by", f"data.{role}")
        for role in (*FILE_ROLES, "texts", "target")
        if role != "labels"
    ),
    Condition(
        "data.labels_key data.merge_labels",
        "with data.labels or data.texts",
        lambda config: any(config["data"][key] for key in ("labels", "texts", "encode_table")),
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
    only_with("selector.eps", "selector.name", "gist", "gist_submod"),
    Condition("graph.backend", "where it builds a graph: see graph.degree", _has_graph),
    Condition(
        "diversity",
        "where selector.diversity does not replace it",
        lambda config: config["selector"]["diversity"] == config["diversity"],
    ),
)
# For the jobs that call `load_pool`.
POOL_KEYS = f"{_COMMON} model.*"
POOL_CONDITIONS = (
    *_ANY_POOL,
    only_with("data.root", "job.name", "protocol"),
    only_with("data.test_images model.weights model.classes model.layer model.image_size model.workers", "data.images"),
    Condition("model.* data.skip_unreadable", "where it embeds data.images or data.texts", _embeds),
    Condition(
        "data.test_texts", "where it embeds data.texts", lambda config: _embeds(config) and config["data"]["texts"]
    ),
    Condition(
        "export_links", "where export names a folder", lambda config: config["export"] and not of_records(config)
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
_DEDUPLICATE_CONDITIONS = (
    only_with("diversity quota data.costs data.target data.preselected data.avoid_within", "job.name", "select"),
    only_with("data.groups data.label_kind", "job.name", "select"),
    only_with("data.score data.logits_kind", "data.logits"),
    *POOL_CONDITIONS,
)
_CHECK_CONDITIONS = (
    only_with(f"diversity quota {_AVOID} data.avoid_* data.costs data.target data.preselected", "job.name", "select"),
    only_with("data.groups data.score*", "job.name", "select"),
    *POOL_CONDITIONS,
)
_CURVE_CONDITIONS = (only_with(f"{_AVOID} data.costs data.target", "job.name", "select"), *POOL_CONDITIONS)
_PROTOCOL_CONDITIONS = (
    *_ANY_POOL,
    only_with(
        "data.embeddings data.skip_unreadable data.texts data.records data.costs data.target", "job.name", "select"
    ),
    only_with("data.avoid* data.against data.test_texts data.test_embeddings data.label_kind", "job.name", "select"),
    only_with("data.source", "data.source", "images", "fashion_mnist"),
    only_with("train.dynamics", "selector.name", "auto"),
    Condition("data.root", "with data.source=fashion_mnist", _on_fashion_mnist),
    Condition(
        "data.images data.test_images model.image_size",
        "without data.source=fashion_mnist",
        lambda config: not _on_fashion_mnist(config),
    ),
)

JOBS = {
    "select": Job(run_selection, f"{POOL_KEYS} {_SELECTING} {_EXPORT}", POOL_CONDITIONS),
    "deduplicate": Job(run_deduplication, f"{POOL_KEYS} checkpoint_every {_EXPORT}", _DEDUPLICATE_CONDITIONS),
    "check_labels": Job(run_label_check, POOL_KEYS, _CHECK_CONDITIONS),
    "protocol": Job(run_protocol, f"{_COMMON} {_SELECTING} train.* model.image_size data.root", _PROTOCOL_CONDITIONS),
    "budget_curve": Job(run_budget_curve, f"{POOL_KEYS} selector.name selector.diversity", _CURVE_CONDITIONS),
    **_solvers.JOBS,
}


def job_of(config: Config) -> Job:
    return JOBS[_checks.choice(config["job"]["name"], "job.name", JOBS)]
