"""The page of one run. It looks at samples only, so its cost hardly grows with the pool."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gist_select._classes import encode_labels
from gist_select._device import exact_math, to_host
from gist_select._labels import Labels
from gist_select._result import Selection
from gist_select._typing import Array
from gist_select.report import _figures, _page
from gist_select.report._items import Items
from gist_select.report._labels import doubtful_section
from gist_select.selectors._method import Method
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._sketch import principal_basis
from gist_select.spaces._space import Space

MAP_ROWS, THUMBNAILS, TEXTS, PAIRS, DOUBTFUL = 4000, 32, 12, 8, 16
PROBE_WORK = 5e10  # Multiplications for each set of nearest-pick distances.


@dataclass(frozen=True)
class Shown:
    """A selection and what is known of its pool. `read` are the labels as their kind."""

    selection: Selection
    method: Method
    space: Space
    diversity: float
    scores: Array | None = None
    labels: list[str] | None = None
    items: Items = Items()
    accuracy: float | None = None
    verdict: str | None = None
    read: Labels | None = None
    suggested: Sequence[Any] = ()

    def probes(self) -> int:
        return int(np.clip(PROBE_WORK / len(self.selection) / getattr(self.space, "dimensions", 1), 64, 1000))


@exact_math()
def run_page(shown: Shown) -> str:
    selection, rng = shown.selection, np.random.default_rng([0, 1])
    picks, size = selection.indices, shown.space.size
    random = rng.permutation(size)[: len(picks)]
    figures = {
        "objective": selection.objective,
        "mean scaled score": selection.utility,
        "distance" if selection.diversity_exact else "distance (not exact)": selection.diversity,
        "route": selection.route,
        **({} if shown.accuracy is None else {"accuracy (%)": shown.accuracy}),
        **({} if selection.cost is None else {"cost": f"{selection.cost:,.10g}"}),
        **({} if selection.avoid_within is None else {"rows avoided": len(selection.avoided)}),
        "guarantee": f"{_page.text(selection.guarantee) or 'none'}: {selection.guarantee_reason}",
    }
    parts = [_page.lead(shown.verdict)] if shown.verdict else []
    if rule := getattr(selection.details, "rule", ""):
        parts.append(f"<p>{_page.text(rule)}</p>")
    parts.append(_page.table(list(figures), [list(figures.values())]))
    parts.append(_page.plots(_plots(shown, random, rng)))
    doubtful = getattr(selection.details, "doubtful", ())
    parts.append(
        doubtful_section(doubtful if shown.labels else (), shown.suggested, shown.items, shown.labels or [], DOUBTFUL)
    )
    if shown.items.visible:
        parts += [_first(shown), _beside_left_out(shown, rng)]
    rows = (
        [
            rank,
            shown.items.name(row),
            shown.labels and shown.labels[row],
            None if shown.scores is None else float(shown.scores[row]),
        ]
        for rank, row in enumerate(picks[:10])
    )
    parts += ["<h2>The first ten</h2>", _page.table(["rank", "id", "label", "score"], rows)]
    return _page.page(f"{len(picks):,} of {size:,} rows, picked by {selection.method}", parts)


def _first(shown: Shown) -> str:
    picks = shown.selection.indices[: TEXTS if shown.items.texts else THUMBNAILS].tolist()
    views = shown.items.views(picks)
    return _page.gallery(
        "The first picks", [(shown.items.name(row), [view]) for row, view in zip(picks, views, strict=True)]
    )


def _beside_left_out(shown: Shown, rng: np.random.Generator) -> str:
    pairs, name = _nearest_left_out(shown, rng), shown.items.name
    views = iter(shown.items.views([row for _, *rows in pairs for row in rows]))
    groups = [(f"{gap:.3g} apart: {name(pick)}, {name(row)}", [next(views), next(views)]) for gap, pick, row in pairs]
    return _page.gallery("Picks, each beside the nearest row that was left out", groups)


def _plots(shown: Shown, random: Array, rng: np.random.Generator) -> list[_figures.Plot]:
    selection, space, picks = shown.selection, shown.space, shown.selection.indices
    linear = shown.method.linear_frontier and shown.diversity < 1
    plots = (
        []
        if shown.method.for_training
        else [_figures.frontier(selection, 1 / (1 - shown.diversity) if linear else None)]
    )
    if isinstance(space, EmbeddingSpace) and space.dimensions > 1:
        pool = space.vectors(np.sort(rng.permutation(space.size)[:MAP_ROWS]))
        some = rng.permutation(picks)[: max(300, MAP_ROWS * len(picks) // space.size)]
        basis = principal_basis(pool, 2)
        plots.append(_figures.scatter_map(to_host(pool @ basis), to_host(space.vectors(np.sort(some)) @ basis)))
    if shown.read is not None and shown.read.kind == "numbers":
        values = (shown.read.values[rows[shown.read.known[rows]]] for rows in (picks, random))
        plots.append(_figures.histogram("Labels", "label", *values))
    elif shown.read is not None and shown.read.kind == "sets":
        counts = (shown.read.values[rows].sum(0).astype(np.int64) for rows in (picks, random))
        plots.append(_figures.class_balance(shown.read.names, *counts))
    elif shown.labels is not None:
        names, classes = encode_labels(shown.labels)
        plots.append(
            _figures.class_balance(
                names, *(np.bincount(classes[rows], minlength=len(names)) for rows in (picks, random))
            )
        )
    if shown.scores is not None:
        plots.append(_figures.histogram("Scores", "score", shown.scores[picks], shown.scores[random]))
    if len(picks) > 1:
        gaps = (_nearest_other(shown, rng.permutation(rows)) for rows in (picks, random))
        plots.append(_figures.histogram("Distance to the nearest other pick", "distance", *gaps))
    return plots


def _nearest_other(shown: Shown, rows: Array) -> Array:
    some, rest = np.split(rows, [shown.probes()])
    among = shown.space.matrix(some, some) + np.diag(np.full(len(some), np.inf))
    return np.minimum(among.min(1), shown.space.nearest(some, np.sort(rest)))


def _nearest_left_out(shown: Shown, rng: np.random.Generator) -> list[tuple[float, int, int]]:
    """The closest pairs of a pick and one of the best rows left out."""
    space, picks = shown.space, np.sort(shown.selection.indices)
    order = rng.permutation(space.size) if shown.scores is None else np.argsort(-shown.scores, kind="stable")
    rows = order[~np.isin(order, picks) & ~np.isin(order, shown.selection.avoided)][: shown.probes()]
    closest = rows[np.argsort(space.nearest(rows, picks), kind="stable")[:PAIRS]]
    return [
        (float(gaps.min()), int(picks[gaps.argmin()]), int(row))
        for row, gaps in zip(closest, space.matrix(closest, picks), strict=True)
    ]
