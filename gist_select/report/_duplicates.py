"""The page of a deduplication: what other thresholds would drop, and the pairs on both sides of this one."""

from collections.abc import Sequence

from gist_select._duplicates_result import Deduplication, RowPair
from gist_select.report import _figures, _page
from gist_select.report._items import Items


def duplicates_page(found: Deduplication, pool: Items, against: Items | None, metric: str) -> str:
    size, leaks = len(found.keep) + len(found.dropped), int(found.leaked.sum())
    figures = {"rows": size, "kept": len(found), "copies of kept rows": len(found.dropped) - leaks}
    figures |= {"copies of the other set": leaks} if against else {}
    counts = (
        [
            point.threshold,
            f"{point.dropped:,}",
            f"{point.dropped / size:.2%}",
            "chosen" * (point.threshold == found.threshold),
        ]
        for point in found.curve
    )
    parts = [
        _page.lead(found.reason),
        _page.table(
            [*figures, "threshold", "metric"], [[*map("{:,}".format, figures.values()), found.threshold, metric]]
        ),
        _page.plots([_figures.dropped_by_threshold(found)]),
        _page.details("The counts as a table", _page.table(["threshold", "rows dropped", "share", ""], counts)),
        _pairs(
            "Dropped: the copies that are least like their originals",
            "If these are not copies, lower job.threshold. The dropped row comes first.",
            found.farthest_copies,
            pool,
            against,
        ),
        _pairs(
            "Not dropped: the nearest pairs beyond the threshold",
            "If these are copies too, raise job.threshold.",
            found.nearest_kept,
            pool,
            against,
        ),
    ]
    return _page.page(f"{len(found):,} of {size:,} rows, without their copies", parts)


def _pairs(title: str, advice: str, pairs: Sequence[RowPair], pool: Items, against: Items | None) -> str:
    inside = pool.views([pair.row for pair in pairs] + [pair.other for pair in pairs if not pair.leaked])
    outside = iter(against.views([pair.other for pair in pairs if pair.leaked]) if against else ())
    others, groups = iter(inside[len(pairs) :]), []
    for pair, view in zip(pairs, inside, strict=False):
        other = f"{against.name(pair.other)} of the other set" if against and pair.leaked else pool.name(pair.other)
        caption = f"{pair.distance:.3g} apart: {pool.name(pair.row)}, {other}"
        groups.append((caption, [view, next(outside if pair.leaked else others)]))
    return _page.gallery(title, groups, advice)
