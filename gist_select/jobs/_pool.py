"""What a job knows of the rows that it selects from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from PIL import Image

from gist_select import _checks
from gist_select._typing import Array
from gist_select.api._scores import SCORES
from gist_select.constraints._budget import Budget
from gist_select.constraints._costs import CostLimit
from gist_select.data._encoding import TableEncoding
from gist_select.data._source import Source
from gist_select.jobs._job import Config
from gist_select.jobs._store import row_table, selection_files

if TYPE_CHECKING:  # Only a report loads matplotlib.
    from gist_select.report._items import Items


@dataclass(frozen=True)
class Pool:
    """`rows` maps to the user's own row numbers, where unreadable images or texts were left out.

    A row without a label has None. `logits` are (rows, classes), or a stack of (passes, rows, classes).
    `record_rows` gives each row's place in `records`. `figures` are for the run's summary.
    `cut_texts` has a digest of each text that the model did not read to its end, and 0 for the others.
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
    costs: Array | None = None
    texts: Callable[[Array], list[str]] | None = None
    cut_texts: Array | None = None
    records: Source | None = None
    record_rows: Array | None = None
    avoid: "Pool | None" = None
    target: "Pool | None" = None
    figures: dict[str, Any] = field(default_factory=dict)
    groups: list[Any] | None = None
    encoding: TableEncoding | None = None

    def users(self, rows: Any) -> Any:
        """The user's numbers of these rows."""
        return rows if self.rows is None else self.rows[rows]

    def table(self, rows: Array, **columns: Sequence[Any]) -> bytes:
        return row_table(self.users(rows), rows, self.ids, self.labels, self.scores, columns)

    def listed(self, picks: Array) -> dict[str, bytes]:
        """The files that list the picks."""
        files = selection_files(self.users(picks), picks, self.ids, self.labels, self.scores)
        if self.paths:
            files["files.txt"] = "".join(f"{self.paths[row]}\n" for row in picks).encode(errors="surrogateescape")
        return files

    def items(self) -> "Items":
        from gist_select.report._items import Items

        return Items(self.ids, self.rows, self.picture, self.texts)


def quota_of(config: Config) -> Any:
    quota = config["quota"]  # Labels from files are text.
    return {str(label): count for label, count in quota.items()} if isinstance(quota, dict) else quota


def check_budget(pool: Pool, config: Config) -> None:
    rows, groups, quota = len(pool.embeddings), pool.labels if pool.groups is None else pool.groups, quota_of(config)
    if config["data"]["costs"] is None:
        Budget.checked(rows, config["k"], pool.preselected, groups, quota)
    elif pool.costs is not None:  # Tokens are counted by the model.
        CostLimit.checked(rows, config["k"], pool.costs)


def scorer(config: Config) -> Callable[..., Any]:
    return SCORES[_checks.choice(config["data"]["score"], "data.score", SCORES)]
