"""What `deduplicate` returns."""

from dataclasses import dataclass, field, fields

import numpy as np

from gist_select._typing import Array

EVIDENCE = ("equal", "contained", "overlap", "near")


@dataclass(frozen=True)
class ThresholdCount:
    """The number of rows that `deduplicate` would drop at a threshold.

    Attributes:
        threshold: a distance.
        dropped: the number of rows that are nearer than that to a row kept before them, or to a test row.
    """

    threshold: float
    dropped: int


@dataclass(frozen=True)
class RowPair:
    """Two rows, and how alike they are.

    Attributes:
        row: a row of the pool.
        other: another one, or a row of the test sets if `leaked`.
        distance: between their embeddings, if there were any.
        leaked: whether `other` is a test row.
        overlap: the share of their words that agree, if there were texts.
    """

    row: int
    other: int
    distance: float | None
    leaked: bool
    overlap: float | None = None


@dataclass(frozen=True)
class SetLeaks:
    """Which rows of one test set were found in the pool.

    Attributes:
        name: its key in `against`, or "against".
        start: the number of its first row in `Deduplication.originals`, which counts through all the sets.
        size: its number of rows.
        leaked: those of its rows that have leaked, ascending, counted from 0.
        copies: for each of those, the row of the pool that is most like it.
    """

    name: str
    start: int
    size: int
    leaked: tuple[int, ...] = field(repr=False)
    copies: tuple[int, ...] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Deduplication:
    """The rows to keep, and whose copy each of the others is.

    Attributes:
        keep: int64 row numbers, ascending.
        dropped: the other rows, ascending. The next five arrays, and `groups`, line up with this one.
        originals: the kept row that each one copies, or the row of the test sets.
        distances: between its embedding and that original's; NaN without embeddings.
        leaked: true where the original is a test row.
        evidence: why it was dropped: "equal", "contained" (it holds a test text), "overlap" (of their words) or
            "near" (in their embeddings).
        overlaps: the share of their words that agree; NaN without texts.
        threshold: rows nearer than this are copies, wherever they lie. At 0, only exact copies are.
        ratio: by default, so are rows nearer than this share of the distance to their tenth neighbours.
        leak_ratio: the same for a row of the pool and a test row.
        reason: what was compared and found, in words.
        curve: the rows that other thresholds would drop, if they were counted.
        farthest_copies: the dropped rows that are least like their originals, least like first.
        nearest_kept: pairs that were just not taken for copies, nearest first.
        test_sets: for each test set, its rows that have leaked.
        conflicts: the dropped rows whose label is not that of the row that was kept for them.
        ids: each kept row's id, in a run of the command whose pool had ids. `subset` follows them where it can.
    """

    keep: Array
    dropped: Array
    originals: Array
    distances: Array
    leaked: Array
    threshold: float
    reason: str
    curve: tuple[ThresholdCount, ...] = ()
    farthest_copies: tuple[RowPair, ...] = ()
    nearest_kept: tuple[RowPair, ...] = ()
    ids: tuple[str, ...] | None = field(default=None, compare=False)
    evidence: Array = field(default_factory=lambda: np.empty(0, str))
    overlaps: Array = field(default_factory=lambda: np.empty(0))
    ratio: float | None = None
    leak_ratio: float | None = None
    test_sets: tuple[SetLeaks, ...] = ()
    conflicts: Array = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def groups(self) -> Array:
        """For each dropped row, a number from 0 that it shares with the other copies of its original."""
        return np.unique(np.where(self.leaked, -1 - self.originals, self.originals), return_inverse=True)[1]

    def __eq__(self, other: object) -> bool:
        if type(self) is not type(other):
            return NotImplemented
        pairs = ((getattr(self, part.name), getattr(other, part.name)) for part in fields(self) if part.compare)
        return all(
            np.array_equal(a, b, equal_nan=a.dtype.kind == "f") if isinstance(a, np.ndarray) else a == b
            for a, b in pairs
        )

    def __len__(self) -> int:
        return len(self.keep)

    def __repr__(self) -> str:
        counts = f"{len(self.keep):,} kept, {len(self.dropped):,} dropped, {self.leaked.sum():,} of them leaked"
        return f"<Deduplication: {counts}. {self.reason}>"
