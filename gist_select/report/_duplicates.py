"""The page of a deduplication: what was dropped and why, and the pairs on both sides of the decision."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gist_select._duplicates_result import EVIDENCE, Deduplication, RowPair
from gist_select._typing import Array
from gist_select.report import _figures, _page
from gist_select.report._items import Items

SHOWN = 10
_MEANINGS = {
    "equal": "the same embedding, or the same text but for case, spacing and punctuation",
    "contained": "holds a field of a test record, or a passage of one",
    "overlap": "shares most of its words and phrases",
    "near": "its embedding is near",
}


class _Galleries:
    """Shows pairs of rows side by side."""

    def __init__(self, found: Deduplication, pool: Items, tests: list[Items]) -> None:
        self.found, self.pool, self.tests = found, pool, tests
        self.sections: list[tuple[str, str, Sequence[RowPair], Sequence[str]]] = []

    def add(self, title: str, advice: str, pairs: Sequence[RowPair], notes: Sequence[str] = ()) -> None:
        if pairs:
            self.sections.append((title, advice, pairs, notes or [""] * len(pairs)))

    def dropped(self, places: Array) -> list[RowPair]:
        found = self.found
        distances, overlaps = (
            [None if np.isnan(value) else value for value in column[places].tolist()]
            for column in (found.distances, found.overlaps)
        )
        rows, others, leaked = (column[places].tolist() for column in (found.dropped, found.originals, found.leaked))
        return list(map(RowPair, rows, others, distances, leaked, overlaps))

    def _other(self, pair: RowPair) -> tuple[int, int]:
        """The number of the other row's test set, or -1 for the pool, and its row there."""
        if not pair.leaked:
            return -1, pair.other
        number = sum(leaks.start <= pair.other for leaks in self.found.test_sets) - 1
        return number, pair.other - self.found.test_sets[number].start

    def _caption(self, pair: RowPair, note: str) -> str:
        number, row = self._other(pair)
        owner = "the other set" if len(self.tests) < 2 else self.found.test_sets[number].name
        other = f"{self.tests[number].name(row)} of {owner}" if pair.leaked else self.pool.name(row)
        facts = [note] * bool(note)
        facts += [] if pair.distance is None else [f"{pair.distance:.3g} apart"]
        facts += [] if pair.overlap is None else [f"{pair.overlap:.0%} of the words"]
        return f"{', '.join(facts)}{': ' * bool(facts)}{self.pool.name(pair.row)}, {other}"

    def parts(self) -> list[str]:
        """Each source is read once, for all the sections."""
        wanted = {
            side for *_, pairs, _ in self.sections for pair in pairs for side in ((-1, pair.row), self._other(pair))
        }
        views: dict[tuple[int, int], _page.View] = {}
        for number, items in enumerate([self.pool, *self.tests], -1):
            own = sorted(side for side in wanted if side[0] == number)
            views.update(zip(own, items.views([row for _, row in own]), strict=True))
        return [
            _page.gallery(
                title,
                [
                    (self._caption(pair, note), [views[-1, pair.row], views[self._other(pair)]])
                    for pair, note in zip(pairs, notes, strict=True)
                ],
                advice,
            )
            for title, advice, pairs, notes in self.sections
        ]


def duplicates_page(
    found: Deduplication, pool: Items, tests: list[Items], labels: list[Any] | None, metric: str | None
) -> str:
    """`metric` is None where only words were compared."""
    size, galleries = len(found.keep) + len(found.dropped), _Galleries(found, pool, tests)
    kinds = (
        [kind, *(f"{np.sum((found.evidence == kind) & (found.leaked == leak)):,}" for leak in (0, 1)), _MEANINGS[kind]]
        for kind in EVIDENCE
        if kind in found.evidence
    )
    parts = [
        _page.lead(found.reason),
        _page.table(["rows", "kept", "metric"], [[f"{size:,}", f"{len(found):,}", metric or "words alone"]]),
    ]
    if len(found.dropped):
        parts.append(_page.table(["evidence", "copies of kept rows", "copies of test rows", "meaning"], kinds))
    if tests:
        shares = ([one.name, one.size, len(one.leaked), f"{len(one.leaked) / one.size:.2%}"] for one in found.test_sets)
        parts.append(_page.table(["test set", "rows", "found in the pool", "share"], shares))
    if found.curve:
        counts = (
            [
                one.threshold,
                f"{one.dropped:,}",
                f"{one.dropped / size:.2%}",
                "given" * (one.threshold == found.threshold),
            ]
            for one in found.curve
        )
        parts.append(_page.plots([_figures.dropped_by_threshold(found)]))
        parts.append(
            _page.details("The counts as a table", _page.table(["threshold", "rows dropped", "share", ""], counts))
        )

    galleries.add(
        "Dropped: the rows that are least like their originals",
        "The dropped row comes first." + " If these are not copies, give a lower job.threshold." * bool(metric),
        found.farthest_copies,
        found.evidence[np.searchsorted(found.dropped, [pair.row for pair in found.farthest_copies])].tolist(),
    )
    galleries.add(
        "Not dropped: the nearest pairs that were not taken for copies",
        f"If these are copies too, {'give a higher job.threshold' if metric else 'try job.compare=both'}.",
        found.nearest_kept,
    )
    for leaks in found.test_sets:
        places = np.unique(np.linspace(0, len(leaks.leaked) - 1, min(SHOWN, len(leaks.leaked))).astype(int)).tolist()
        pairs = [RowPair(leaks.copies[place], leaks.start + leaks.leaked[place], None, True) for place in places]
        galleries.add(f"Leaked from {leaks.name}", "The row of the pool comes first. leaks.csv lists them all.", pairs)
    if labels is not None:
        pairs = galleries.dropped(np.searchsorted(found.dropped, found.conflicts[:SHOWN]))
        notes = [f"{labels[pair.row]} against {labels[pair.other]}" for pair in pairs]
        advice = "The second row was kept. duplicates.csv marks them all."
        galleries.add(f"{len(found.conflicts):,} copies whose labels disagree", advice, pairs, notes)
    return _page.page(f"{len(found):,} of {size:,} rows kept", parts + galleries.parts())
