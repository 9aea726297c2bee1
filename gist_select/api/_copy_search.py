"""The search behind `deduplicate` and `avoid`, on checked input, and its result in rows and in words."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gist_select._checks import NO_ROWS
from gist_select._duplicates_result import EVIDENCE, Deduplication, RowPair, SetLeaks, ThresholdCount
from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.api._inputs import Points, _parts, digest
from gist_select.api._runtime import Runtime
from gist_select.selectors._copies import CopyScan, nearest_earlier
from gist_select.selectors._copy_evidence import EQUAL, NEAR, NO_LINKS, NONE, CopyJudge, Findings, Links
from gist_select.selectors._copy_threshold import Scales, kept_counts, surely_copies
from gist_select.selectors._near_copies import Close, Nearness, near_copies, rounding_error
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._source import RowReader, Shards
from gist_select.words._corpus import Corpus

EXAMPLES = 10
EXAMINED = 256  # Kept rows among which the examples beyond a threshold are found.
_FOUND = {
    "equal": "equal to another",
    "contained": "holding a test text",
    "overlap": "with the words of another",
    "near": "near another",
}


def named_sets(sets: Any, name: str) -> dict[str, Any]:
    """One test set or a dict of them, by the names that messages give them."""
    if not isinstance(sets, Mapping):
        return {} if sets is None else {name: sets}
    if not sets:
        raise InputError(f"{name} is an empty dict: give it a test set, or leave it out")
    return {str(key): value for key, value in sets.items()}


def set_embeddings(pool: Points, sets: Any, name: str) -> dict[str, RowReader]:
    """Each test set's embeddings, checked."""
    readers = {}
    for key, points in named_sets(sets, name).items():
        label = f"{name}[{key!r}]" if isinstance(sets, Mapping) else name
        if (reader := pool.other(points, label)) is None:
            raise InputError(f"{label} is None")
        readers[key] = reader
    return readers


def joint_space(pool: Points, sets: list[RowReader], purpose: str) -> EmbeddingSpace:
    """The space of a pool's embeddings, followed by those of some other sets."""
    joined = sets[0] if sets else None
    if len(sets) > 1:
        joined = RowReader(Shards([part for reader in sets for part in _parts(reader)]), purpose)
    with pool.runtime.monitor.task("Reading"):
        space = pool.space_with(joined, purpose)
    space.watch(pool.runtime.monitor)
    return space


@dataclass(frozen=True)
class CopySearch:
    """A pool, taken in `order`, and the sizes of its test sets, whose rows follow in `space` and `corpus`."""

    runtime: Runtime
    order: Array
    sets: dict[str, int]
    space: EmbeddingSpace | None
    corpus: Corpus | None = None
    match: Array | None = None

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def set_rows(self) -> list[Array]:
        ends = self.size + np.cumsum(list(self.sets.values()), dtype=np.int64)
        return [np.arange(end - size, end) for size, end in zip(self.sets.values(), ends, strict=True)]

    def run(self, threshold: float | None = None, curve: bool = False) -> Deduplication:
        """Without a threshold, near is relative to each row's neighbourhood."""
        if self.space is None:
            return self._result(self._judged(None), Nearness(NO_ROWS, 0.0), None, ())
        scales, counts, beyond = None, tuple[ThresholdCount, ...](), NO_LINKS
        if threshold is None or curve:
            with self.runtime.monitor.task("Sampling"):
                scales = Scales.of(self.space, self.size)
        # Earlier releases scanned for the default too, and their checkpoints go on to give the curve.
        resumed = self.runtime.checkpoint is not None and os.path.exists(self.runtime.checkpoint)
        if threshold is not None or curve or resumed:
            scan = self._scan(self.space, scales, threshold or 0.0)
            if scales is not None:
                counts = tuple(map(ThresholdCount, scan.thresholds.tolist(), (self.size - kept_counts(scan)).tolist()))
        if threshold is None:
            assert scales is not None
            nearness = near_copies(self.space, scales, self.order)
            return self._result(self._judged(nearness), nearness, None, counts)
        level = int(np.searchsorted(scan.thresholds, threshold))
        found, nearness = self._below(scan, level)
        if curve:
            places, others, distances = scan.near_misses(level, EXAMINED)
            beyond = Links.of(scan.order[places], scan.order[others], NONE, np.nan, distances)
        if self.corpus is not None or self.match is not None:
            found = self._judged(nearness)
        return self._result(found._replace(refused=found.refused.plus(beyond)), nearness, threshold, counts)

    def _judged(self, nearness: Nearness | None) -> Findings:
        match = np.zeros(self.size, np.int64) if self.match is None else self.match
        return CopyJudge(self.order, match, self.set_rows, self.space, nearness, self.corpus).findings()

    def _scan(self, space: EmbeddingSpace, scales: Scales | None, threshold: float) -> CopyScan:
        """With `scales`, for a ladder of other thresholds too."""
        order, fixed = np.concatenate([*self.set_rows, self.order]), space.size - self.size
        thresholds = np.unique([0.0, threshold])
        if scales is not None:
            with self.runtime.monitor.task("Sampling"):
                thresholds = np.union1d(thresholds, scales.ladder(surely_copies(space, scales), 2 * threshold))
        with self.runtime.monitoring(
            lambda: digest("copies", space.fingerprint(), order, fixed, thresholds)
        ) as monitor:
            scan = CopyScan(space, order, fixed, thresholds, monitor)
        space.watch(self.runtime.monitor)
        return scan

    def _below(self, scan: CopyScan, level: int) -> tuple[Findings, Nearness]:
        """What a threshold finds by itself, and the same as proposals for the words to judge."""
        threshold, (places, others, distances) = float(scan.thresholds[level]), scan.originals(level)
        dropped = Links.of(scan.order[places], scan.order[others], np.where(distances, NEAR, EQUAL), np.nan, distances)
        dropped = dropped.where(np.argsort(dropped.row))
        leaks, own = dropped.where(dropped.other >= self.size), dropped.where(dropped.other < self.size)
        # A row may copy several test rows, and was dropped for the nearest.
        rows, count = np.concatenate([leaks.row, *self.set_rows]), len(leaks.row)
        tests = np.arange(count, len(rows))
        found, gaps = nearest_earlier(scan.space, rows, tests, np.arange(count), threshold or np.finfo(float).tiny)
        more = Links.of(rows[found], rows[tests], np.where(gaps, NEAR, EQUAL), np.nan, gaps)
        leaks, heads = leaks.plus(more.where(found >= 0)), np.arange(self.size)
        heads[own.row] = own.other
        close = Close(leaks.row, leaks.other, np.zeros(len(leaks.row)))
        return Findings(dropped, leaks, NO_LINKS, 0), Nearness(
            heads, threshold, rounding_error(scan.space), leaks=close
        )

    def _distances(self, links: Links) -> Array:
        return np.full(len(links.row), np.nan) if self.space is None else self.space.paired(links.row, links.other)

    def _pairs(self, links: Links) -> tuple[RowPair, ...]:
        leaked = links.other >= self.size
        distances, overlaps = (
            [None if np.isnan(value) else value for value in column.tolist()]
            for column in (self._distances(links), links.overlap)
        )
        others = links.other - self.size * leaked
        return tuple(map(RowPair, links.row.tolist(), others.tolist(), distances, leaked.tolist(), overlaps))

    def _nearest_kept(self, refused: Links, threshold: float | None) -> tuple[RowPair, ...]:
        """By default, as many pairs with test rows as pairs within the pool."""
        by_words = self.space is None
        refused = refused.where(np.argsort(-refused.overlap if by_words else refused.ratio, kind="stable"))
        refused = refused.where(np.sort(np.unique(refused.row, return_index=True)[1]))
        kinds = (refused.other >= self.size) & (threshold is None)
        return self._pairs(refused.where(np.concatenate([np.flatnonzero(kinds == kind)[:EXAMPLES] for kind in (0, 1)])))

    def _set_leaks(self, leaks: Links) -> tuple[SetLeaks, ...]:
        leaks = leaks.best_first(leaks.other)
        leaks, found = leaks.where(np.diff(leaks.other, prepend=-1) != 0), []
        for name, rows in zip(self.sets, self.set_rows, strict=True):
            own = leaks.where((leaks.other >= rows[0]) & (leaks.other <= rows[-1]))
            leaked, copies = (tuple(column.tolist()) for column in (own.other - rows[0], own.row))
            found.append(SetLeaks(name, int(rows[0]) - self.size, len(rows), leaked, copies))
        return tuple(found)

    def _result(
        self, found: Findings, nearness: Nearness, threshold: float | None, curve: tuple[ThresholdCount, ...]
    ) -> Deduplication:
        dropped, distances = found.dropped, self._distances(found.dropped)
        leaked = dropped.other >= self.size
        farthest = np.argsort(dropped.overlap if self.space is None else -distances, kind="stable")[:EXAMPLES]
        result = Deduplication(
            keep=np.setdiff1d(np.arange(self.size), dropped.row, assume_unique=True),
            dropped=dropped.row,
            originals=dropped.other - self.size * leaked,
            distances=distances,
            leaked=leaked,
            evidence=np.array(EVIDENCE)[dropped.evidence],
            overlaps=dropped.overlap,
            threshold=nearness.threshold,
            ratio=nearness.ratio,
            leak_ratio=nearness.leak_ratio,
            reason="",
            curve=curve,
            farthest_copies=self._pairs(dropped.where(farthest)),
            nearest_kept=self._nearest_kept(found.refused, threshold),
            test_sets=self._set_leaks(found.leaks),
        )
        return replace(result, reason=" ".join(self._account(result, threshold, found.vetoed)))

    def _account(self, result: Deduplication, threshold: float | None, vetoed: int) -> Iterator[str]:
        """What was found and how, and what may be left."""
        kinds = [f"{count:,} {_FOUND[kind]}" for kind in EVIDENCE if (count := np.sum(result.evidence == kind))]
        if kinds:
            yield f"{len(result.dropped):,} of {self.size:,} rows are dropped: {', '.join(kinds)}."
        else:
            yield "No copies were found, which does not prove that there are none."
        for tests in result.test_sets:
            name = "the test set" if len(result.test_sets) == 1 else tests.name
            yield f"{len(tests.leaked):,} of the {tests.size:,} rows of {name} were found in the pool."
        if threshold is not None:
            yield f"The threshold {threshold:g} was given: rows at a smaller distance are near."
        elif result.ratio is not None:
            leaks = "" if result.leak_ratio is None else f" ({result.leak_ratio:.2g} for a test row)"
            yield (
                f"Rows are near below {result.ratio:.2g} of the distance to their tenth neighbours{leaks},"
                f" and anywhere below {result.threshold:.3g}."
            )
        if vetoed and self.corpus is not None:
            yield f"{vetoed:,} rows that are near another are kept, since their words differ."
        if self.space is None:
            yield "Only words were compared, so copies in other words remain."
        elif threshold is None:
            compared = "Only embeddings were compared, and copies" if self.corpus is None else "Copies"
            yield f"{compared} that are no nearer than similar rows may remain."
