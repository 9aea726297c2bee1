"""What a job knows of the rows that it selects from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from PIL import Image

from gist_select import _checks
from gist_select._typing import Array
from gist_select.api._scores import SCORES
from gist_select.jobs._job import Config


@dataclass(frozen=True)
class Pool:
    """`rows` maps to the user's own row numbers, where unreadable images were left out.

    A row without a label has None. `logits` are (rows, classes), or a stack of (passes, rows, classes).
    """

    embeddings: Any
    scores: Array | None = None
    labels: list[Any] | None = None
    ids: list[str] | None = None
    preselected: Array | None = None
    rows: Array | None = None
    paths: list[str] | None = None
    picture: Callable[[int], Image.Image] | None = None
    inputs: dict[str, Any] = field(default_factory=dict)
    logits: Any = None
    logits_kind: str = "auto"


def scorer(config: Config) -> Callable[..., Any]:
    return SCORES[_checks.choice(config["data"]["score"], "data.score", SCORES)]
