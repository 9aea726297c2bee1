"""The labels that look wrong: a page of their own, and a section of a run's page."""

from collections.abc import Sequence
from typing import Any

from gist_select._result import LabelCheck
from gist_select.report import _page
from gist_select.report._items import Items

SHOWN = 100


def label_page(found: LabelCheck, items: Items, labels: Sequence[Any], suggested: Sequence[Any]) -> str:
    parts = [_page.lead(found.summary)]
    if found.confused:
        parts += ["<h2>What is confused</h2>", _page.table(["label", "suggested", "rows"], found.confused)]
    parts.append(doubtful_section(found.doubtful.tolist(), suggested, items, labels, SHOWN))
    return _page.page(f"{len(found.doubtful):,} of {len(found.doubt):,} labels look wrong", parts)


def doubtful_section(
    rows: Sequence[int], suggested: Sequence[Any], items: Items, labels: Sequence[Any], most: int
) -> str:
    if not rows:
        return ""
    title = f"Labels that look wrong: the surest of {len(rows):,}"
    cells = [(items.name(row), labels[row], better) for row, better in zip(rows[:most], suggested, strict=False)]
    if not items.visible:
        return f"<h2>{title}</h2>" + _page.table(["id", "label", "suggested"], cells)
    captions = (f"{name}, labelled {label}" + f", suggested {better}" * (better != "") for name, label, better in cells)
    return _page.gallery(
        title, [(caption, [view]) for caption, view in zip(captions, items.views(rows[:most]), strict=True)]
    )
