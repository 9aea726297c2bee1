"""What `deduplicate` returns."""

from dataclasses import dataclass, field

from gist_select._result import ComparedByValue
from gist_select._typing import Array


@dataclass(frozen=True)
class ThresholdCount:
    """The number of rows that `deduplicate` would drop at a threshold."""

    threshold: float
    dropped: int


@dataclass(frozen=True)
class RowPair:
    """Two rows and their distance. If `leaked`, `other` is a row of `against`."""

    row: int
    other: int
    distance: float
    leaked: bool


@dataclass(frozen=True, eq=False)
class Deduplication(ComparedByValue):
    """The rows to keep, and whose copy each of the others is.

    Attributes:
        keep: int64 row numbers, ascending.
        dropped: the other rows, ascending. The next three arrays line up with this one.
        originals: the kept row that each one copies, or the row of `against`.
        distances: how near it is to that original.
        leaked: true where the original is a row of `against`.
        threshold: rows nearer than this are copies. At 0, only exact copies are.
        reason: where the threshold comes from, in words.
        curve: the rows that other thresholds would drop, if they were counted.
        farthest_copies: the dropped rows that are least like their originals, least like first.
        nearest_kept: pairs just beyond the threshold, nearest first. They come with the `curve`.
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

    def __len__(self) -> int:
        return len(self.keep)

    def __repr__(self) -> str:
        counts = f"{len(self.keep):,} kept, {len(self.dropped):,} dropped, {self.leaked.sum():,} of them leaked"
        return f"<Deduplication: {counts}. {self.reason}>"
