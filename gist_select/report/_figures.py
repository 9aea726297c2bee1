"""The plots. They draw on their own figures, so matplotlib's global state is left alone."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from warnings import catch_warnings

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from gist_select._duplicates_result import Deduplication
from gist_select._result import BudgetCurve, GistDetails, Selection
from gist_select._typing import Array
from gist_select.report._comparison import BASELINE, Comparison

PICKED, OTHER, RANDOM = "#c2410c", "#cbd5e1", "#475569"
COLOURS = (PICKED, "#2563eb", "#059669", "#9333ea", "#ca8a04", "#db2777", "#0891b2")
NARROW, WIDE = (4.4, 3.1), (6.2, 3.6)  # A wide plot has its legend beside it.
MOST_CLASSES = 30
_STYLE: Any = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
}


@dataclass
class Plot:
    title: str
    png: bytes = field(default=b"", repr=False)


@contextmanager
def _drawing(plot: Plot, across: str, up: str, size: tuple[float, float] = NARROW) -> Iterator[Any]:
    with rc_context(_STYLE), catch_warnings(action="ignore"):  # Labels may hold glyphs that the font lacks.
        figure = Figure(size, 130, layout="constrained")
        axes = figure.subplots()
        axes.set(xlabel=across, ylabel=up)
        yield axes
        if axes.get_legend_handles_labels()[0] and size == WIDE:
            figure.legend(loc="outside right upper", fontsize=8)
        elif axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8)
        stream = io.BytesIO()
        figure.savefig(stream, format="png")
        plot.png = stream.getvalue()


def frontier(selection: Selection, to_mean_score: float | None) -> Plot:
    """`to_mean_score` turns the frontier's utilities into the selection's, where they differ by a factor only."""
    plot = Plot("Utility against diversity")
    details, k = selection.details, len(selection)
    full = [point for point in details.frontier if point.size == k] if isinstance(details, GistDetails) else []
    with _drawing(plot, "distance between picks", "mean score, scaled to [0, 1]") as axes:
        if full and to_mean_score:
            utilities = [point.utility * to_mean_score for point in full]
            axes.plot(
                [point.min_distance for point in full],
                utilities,
                ".-",
                color=RANDOM,
                label="thresholds that filled the budget",
            )
        axes.plot(selection.diversity, selection.utility, "*", color=PICKED, markersize=14, label="this selection")
    return plot


def scatter_map(background: Array, picks: Array) -> Plot:
    plot = Plot("Where the picks lie")
    with _drawing(plot, "first principal component", "second") as axes:
        axes.scatter(*background.T, s=6, color=OTHER, linewidths=0, label="pool")
        axes.scatter(*picks.T, s=7, color=PICKED, linewidths=0, label="picks")
        axes.set(xticks=[], yticks=[])
    return plot


def class_balance(names: Sequence[Any], picked: Array, random: Array) -> Plot:
    plot = Plot("Class balance" + (f" (the {MOST_CLASSES} most shifted)" if len(names) > MOST_CLASSES else ""))
    shown = sorted(
        np.argsort(-np.abs(picked - random), kind="stable")[:MOST_CLASSES], key=lambda place: str(names[place])
    )
    with _drawing(plot, "", "rows") as axes:
        places, texts = np.arange(len(shown)), [str(names[place])[:14] for place in shown]
        axes.bar(places - 0.2, picked[shown], 0.4, color=PICKED, label="picks")
        axes.bar(places + 0.2, random[shown], 0.4, color=OTHER, label="random subset")
        axes.set_xticks(places, texts, rotation=90 if len("".join(texts)) > 40 else 0)
    return plot


def histogram(title: str, quantity: str, picked: Array, random: Array) -> Plot:
    plot = Plot(title)
    both = np.concatenate([picked, random])
    pad = 0.0 if np.ptp(both) > 1e-9 * np.abs(both).max() else max(0.5, float(np.abs(both).max()) / 100)
    bins = np.linspace(both.min() - pad, both.max() + pad, 31)
    with _drawing(plot, quantity, "rows") as axes:
        axes.hist(random, bins, color=OTHER, label="random subset")
        axes.hist(picked, bins, color=PICKED, histtype="step", linewidth=1.6, label="picks")
    return plot


def curve(result: BudgetCurve, *, gains: bool) -> Plot:
    plot, whole = Plot("Gain over a random subset" if gains else f"The probe's {result.score}"), result.point("all")
    with _drawing(plot, "picks", "points" if gains else "percent, on held-out rows") as axes:
        for method in dict.fromkeys(point.method for point in result.points[:-1]):
            mine = sorted((point for point in result.points if point.method == method), key=lambda point: point.k)
            values = [(point.gain, point.gain_spread) if gains else (point.accuracy, point.spread) for point in mine]
            colour = {"random": RANDOM, result.points[0].method: PICKED}.get(method)
            axes.errorbar([point.k for point in mine], *zip(*values, strict=True), fmt=".-", color=colour, label=method)
        if not gains:
            axes.axhline(whole.accuracy, color=RANDOM, linestyle=":", label="all the data")
    return plot


def dropped_by_threshold(found: Deduplication) -> Plot:
    plot, positive = Plot("Rows that each threshold would drop"), [point for point in found.curve if point.threshold]
    with _drawing(plot, "threshold", "rows dropped") as axes:
        axes.plot([point.threshold for point in positive], [point.dropped for point in positive], ".-", color=RANDOM)
        for exact in (point.dropped for point in found.curve if not point.threshold):
            colour, chosen = (RANDOM, "") if found.threshold else (PICKED, ", as chosen")
            axes.axhline(exact, color=colour, linestyle=":", label=f"exact copies alone{chosen}: {exact:,}")
        if found.threshold:
            label = f"chosen, {found.threshold:.3g}: {len(found.dropped):,}"
            axes.axvline(found.threshold, color=PICKED, label=label)
        axes.set_yscale("symlog", linthresh=1, linscale=0.4)
        axes.set(xscale="log" if positive else "linear", ylim=(-0.3, 1.5 * (len(found.keep) + len(found.dropped))))
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        if positive and positive[-1].threshold < 300 * positive[0].threshold:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:,.0f}")
    return plot


def comparison(title: str, compared: Comparison, *, gains: bool) -> Plot:
    """Each selector's score against the budget, or its gain over random. Bars are standard deviations over seeds."""
    plot, up = Plot(title), "points" if gains else f"{compared.score}, in percent"
    others = [name for name in compared.selectors if name != BASELINE]
    with _drawing(plot, "budget", up, WIDE) as axes:
        for name in compared.selectors:
            cells = [(place, compared.cell(name, budget, gains)) for place, budget in enumerate(compared.budgets)]
            points = [(place, cell.mean, cell.spread or 0.0) for place, cell in cells if cell]
            if name == BASELINE:
                style = {"color": RANDOM, "linestyle": "--", "marker": "."}
            else:
                turn, colour = divmod(others.index(name), len(COLOURS))
                style = {"color": COLOURS[colour], "marker": "os^Dv"[turn % 5]}
            if points:
                axes.errorbar(*zip(*points, strict=True), markersize=4, capsize=2, label=name[:40], **style)
        if compared.whole is not None and not gains:
            axes.axhline(compared.whole, color="black", linewidth=1, linestyle=":", label="all the data")
        axes.set_xticks(range(len(compared.budgets)), compared.budgets)
        axes.set_xlim(-0.3, len(compared.budgets) - 0.7)
    return plot


def by_method(title: str, across: str, up: str, points: Sequence[tuple[str, float, float]]) -> Plot:
    """One line for each method, through the mean of its points at each x."""
    plot = Plot(title)
    with _drawing(plot, across, up) as axes:
        for method in dict.fromkeys(name for name, _, _ in points):
            mine = np.array([point[1:] for point in points if point[0] == method])
            xs = np.unique(mine[:, 0])
            axes.plot(xs, [mine[mine[:, 0] == x, 1].mean() for x in xs], "o-", markersize=4, label=method)
    return plot
