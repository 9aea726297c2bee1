"""Every job of the command line, with the settings that it can use."""

from gist_select import _checks
from gist_select.jobs import _solvers
from gist_select.jobs._budget_curve import run_budget_curve
from gist_select.jobs._job import Config
from gist_select.jobs._protocol import run_protocol
from gist_select.jobs._selection import run_selection
from gist_select.jobs._settings import ENGINE, Condition, Job, only_with

_FILES = ("embeddings", "scores", "logits", "labels", "ids", "preselected")
_COMMON = f"data.* metric diversity quota device memory {ENGINE}"
_SELECTING = "k selector.* graph.* verify checkpoint_every"


def _has_logits(config: Config) -> bool:
    data = config["data"]
    return data["logits"] is not None or (data["scores"] is None and data["embeddings"] is None)


def _has_graph(config: Config) -> bool:
    selector = config["selector"]
    return config["graph"]["degree"] is not None or ("submod" in str(selector["name"]) and not selector["partition"])


def _source_decides(config: Config) -> bool:
    data = config["data"]
    return data["source"] == "images" or (
        data["images"] is None and (data["source"] != "digits" or data["embeddings"] is None)
    )


def _on_fashion_mnist(config: Config) -> bool:
    return config["data"]["source"] == "fashion_mnist"


_ANY_POOL = (
    *(only_with(f"data.{role}_key data.{role}_by", f"data.{role}") for role in _FILES),
    Condition(
        "data.id_column data.encoding data.delimiter data.decimal data.header data.match_by",
        "where a file is read",
        lambda config: any(config["data"][role] is not None for role in _FILES),
    ),
    only_with("data.merge_labels", "data.labels"),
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
    only_with("data.test_images data.root", "job.name", "protocol"),
    Condition(
        "data.logits_kind",
        "with data.logits or data.images",
        lambda config: config["data"]["logits"] is not None or config["data"]["images"] is not None,
    ),
    only_with("model.* data.skip_unreadable", "data.images"),
    Condition("data.source", "where data.images and data.embeddings name no other source", _source_decides),
)
_PROTOCOL_CONDITIONS = (
    *_ANY_POOL,
    only_with("data.embeddings data.skip_unreadable", "job.name", "select"),
    only_with("data.source", "data.source", "images", "fashion_mnist"),
    Condition("data.root", "with data.source=fashion_mnist", _on_fashion_mnist),
    Condition(
        "data.images data.test_images model.image_size",
        "without data.source=fashion_mnist",
        lambda config: not _on_fashion_mnist(config),
    ),
)

JOBS = {
    "select": Job(run_selection, f"{POOL_KEYS} {_SELECTING}", POOL_CONDITIONS),
    "protocol": Job(run_protocol, f"{_COMMON} {_SELECTING} train.* model.image_size data.root", _PROTOCOL_CONDITIONS),
    "budget_curve": Job(run_budget_curve, f"{POOL_KEYS} selector.name selector.diversity", POOL_CONDITIONS),
    **_solvers.JOBS,
}


def job_of(config: Config) -> Job:
    return JOBS[_checks.choice(config["job"]["name"], "job.name", JOBS)]
