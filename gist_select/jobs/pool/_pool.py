"""The pool: what a job knows of the rows that it selects from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.api._scores import SCORES
from gist_select.constraints._budget import Budget
from gist_select.constraints._costs import CostLimit
from gist_select.data._encoding import TableEncoding
from gist_select.data._source import Source
from gist_select.data._texts import Texts
from gist_select.data.images._images import Images
from gist_select.embedding.images._pixels import read_image
from gist_select.jobs._job import Config
from gist_select.jobs.runs._store import row_table, selection_files

if TYPE_CHECKING:  # Only a report loads matplotlib.
    from gist_select.report._items import Items

_PER_ROW = ("rows", "item_rows", "source_rows", "ids", "labels", "groups", "scores", "costs", "cut_texts")


@dataclass(frozen=True)
class Pool:
    """Lists and arrays have one entry a row, but for `preselected`, which lists rows.

    Attributes:
        rows: the number by which the user knows each row. Some are missing where unreadable items were left out.
        size: the number of the user's rows.
        texts, images: what the rows are; `item_rows` gives each row's place there.
        source: the records to export; `source_rows` gives each row's place there.
        embeddings: None until a model has made them.
        labels: None for a row without one.
        logits: (rows, classes), or a stack of (passes, rows, classes).
        cut_texts: a digest of each text that the model did not read to its end, and 0 for the others.
        avoid_sets, target: other sets of the pool's kind. `avoid` has the rows of all the first.
        drawing: draws one of the user's rows, where the pool has no stored images.
        inputs, figures: for run.json and the run's summary.
    """

    rows: Array
    size: int
    texts: Texts | None = None
    images: Images | None = None
    item_rows: Array | None = None
    source: Source | None = None
    source_rows: Array | None = None
    embeddings: Any = None
    ids: list[str] | None = None
    labels: list[Any] | None = None
    groups: list[Any] | None = None
    scores: Array | None = None
    costs: Array | None = None
    logits: Any = None
    logits_kind: str = "auto"
    preselected: Array | None = None
    cut_texts: Array | None = None
    encoding: TableEncoding | None = None
    avoid: "Pool | None" = None
    avoid_sets: "tuple[Pool, ...]" = ()
    target: "Pool | None" = None
    name: str = "the pool"
    drawing: Callable[[int], Image.Image] | None = None
    inputs: dict[str, Any] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(content: Any) -> "Pool":
        """Make a pool of all the rows of `Texts`, `Images` or embeddings."""
        pool = Pool(np.arange(len(content)), len(content))
        if not isinstance(content, Texts | Images):
            return replace(pool, embeddings=content)
        pool = replace(pool, item_rows=pool.rows, source=content.source, source_rows=pool.rows, name=content.location)
        return replace(pool, texts=content) if isinstance(content, Texts) else replace(pool, images=content)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: Array) -> "Pool":
        """Keep these ascending rows of a pool that has no embeddings yet."""
        if len(rows) == len(self):
            return self
        kept = {name: taken(values, rows) for name in _PER_ROW if (values := getattr(self, name)) is not None}
        if self.logits is not None:
            kept["logits"] = self.logits[:, rows] if self.logits.ndim == 3 else self.logits[rows]
        if self.preselected is not None:
            if len(lost := np.setdiff1d(self.preselected, rows)):
                problem = "has no text" if self.texts else "is no readable image"
                raise InputError(f"data.preselected holds row {self.users(lost[0])}, which {problem}")
            kept["preselected"] = np.searchsorted(rows, self.preselected)
        return replace(self, **kept)

    def users(self, rows: Any) -> Any:
        """Return the user's numbers of these rows."""
        return self.rows[rows]

    def table(self, rows: Array, **columns: Sequence[Any]) -> bytes:
        return row_table(self.users(rows), rows, self.ids, self.labels, self.scores, columns)

    def listed(self, picks: Array) -> dict[str, bytes]:
        """Make the files that list the picks."""
        files = selection_files(self.users(picks), picks, self.ids, self.labels, self.scores)
        if self.images and self.images.paths and self.item_rows is not None:
            lines = (f"{self.images.paths[row]}\n" for row in self.item_rows[picks].tolist())
            files["files.txt"] = "".join(lines).encode(errors="surrogateescape")
        return files

    def picture(self, row: int) -> Image.Image:
        if self.images is not None and self.item_rows is not None:
            return read_image(self.images.content(int(self.item_rows[row])))
        assert self.drawing is not None
        return self.drawing(int(self.rows[row]))

    def texts_of(self, rows: Array) -> list[str]:
        assert self.texts is not None and self.item_rows is not None
        return self.texts.take(self.item_rows[rows])

    def items(self) -> "Items":
        """Return what a report can show of the rows."""
        from gist_select.report._items import Items

        picture = self.picture if self.images or self.drawing else None
        return Items(self.ids, self.rows, picture, self.texts_of if self.texts else None)


def taken(values: Any, rows: Array) -> Any:
    """Index a list or an array."""
    return [values[row] for row in rows.tolist()] if isinstance(values, list) else values[rows]


def quota_of(config: Config) -> Any:
    quota = config["quota"]  # Labels from files are text.
    return {str(label): count for label, count in quota.items()} if isinstance(quota, dict) else quota


def check_budget(pool: Pool, config: Config) -> None:
    groups = pool.labels if pool.groups is None else pool.groups
    for k in config["k"] if isinstance(config["k"], list) else [config["k"]]:
        if config["data"]["costs"] is None:
            Budget.checked(len(pool), k, pool.preselected, groups, quota_of(config))
        elif pool.costs is not None:  # Tokens are counted by the model.
            CostLimit.checked(len(pool), k, pool.costs)


def with_outputs(pool: Pool, arrays: Sequence[Array], kind: str, config: Config) -> Pool:
    """Give a pool a model's embeddings, and its logits and their scores unless files have given others."""
    embeddings, *logits = arrays
    if not logits or pool.logits is not None:
        return replace(pool, embeddings=embeddings)
    kind = kind if (given := config["data"]["logits_kind"]) == "auto" else given
    scores = scorer(config)(logits[0], kind=kind) if pool.scores is None else pool.scores
    return replace(pool, embeddings=embeddings, logits=logits[0], logits_kind=kind, scores=scores)


def scorer(config: Config) -> Callable[..., Any]:
    return SCORES[_checks.choice(config["data"]["score"], "data.score", SCORES)]
