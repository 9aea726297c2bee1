"""A sweep's tables, as text, Markdown and LaTeX, and the sections of its page."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gist_select._typing import Array
from gist_select.report import _figures, _page
from gist_select.report._comparison import BASELINE, Cell, Comparison, cell_of
from gist_select.report._page import Bold

Table = list[list[str]]  # With its header first.

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$", "²": "$^2$"}


class Subset(NamedTuple):
    """What one job picked at one budget. Nested subsets share their job's `seconds`, so only the largest has them."""

    selector: str
    budget: str
    seed: int
    rows: Array
    pool_size: int
    seconds: float | None


def score_table(compared: Comparison) -> Table:
    """Selectors by budgets, with the best of each column in bold."""
    names, averages = compared.selectors, compared.averages()
    columns = {budget: [compared.cell(name, budget) for name in names] for budget in compared.budgets}
    if averages and len(compared.shared_budgets()) > 1:
        columns["mean"] = [cell_of(averages[name][:, 0].tolist()) for name in names]
    texts = [_with_best(cells) for cells in columns.values()]
    table = [["selector", *columns], *([name, *cells] for name, *cells in zip(names, *texts, strict=True))]
    return table + ([] if compared.whole is None else [["all the data", *[f"{compared.whole:.1f}"] * len(columns)]])


def _with_best(cells: Sequence[Cell | None]) -> list[str]:
    best = max((round(cell.mean, 1) for cell in cells if cell), default=None)
    texts = ["" if cell is None else f"{cell.mean:.1f}" + _spread(cell) for cell in cells]
    return [
        Bold(text) if cell and round(cell.mean, 1) == best else text for cell, text in zip(cells, texts, strict=True)
    ]


def _spread(cell: Cell) -> str:
    return "" if cell.spread is None else f" ± {cell.spread:.1f}"


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def as_markdown(table: Table, caption: str) -> str:
    def cell(text: str) -> str:
        escaped = re.sub(r"([\\|*<])", r"\\\1", text)
        return f"**{escaped}**" if isinstance(text, Bold) else escaped

    header, *rows = (f"| {' | '.join(map(cell, row))} |" for row in table)
    return "\n".join([header, "|---|" + "--:|" * (len(table[0]) - 1), *rows, "", cell(caption), ""])


def as_latex(table: Table, caption: str) -> str:
    """A table for the package booktabs."""

    def cell(text: str) -> str:
        escaped = re.sub(r"[\\~^±²&%$#_{}]", lambda found: _LATEX.get(found[0], f"\\{found[0]}"), text)
        return rf"\textbf{{{escaped}}}" if isinstance(text, Bold) else escaped

    header, *rows = (" & ".join(map(cell, row)) + r" \\" for row in table)
    opening = [r"\begin{table}", r"\centering", rf"\caption{{{cell(caption)}}}"]
    body = [rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}", r"\toprule", header, r"\midrule", *rows]
    return "\n".join([*opening, *body, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])


def score_plots(compared: Comparison) -> list[_figures.Plot]:
    title = f"{compared.score[0].upper()}{compared.score[1:]} against budget"
    plots = [_figures.comparison(title, compared, gains=False)]
    if BASELINE in compared.selectors:
        plots.append(_figures.comparison("Gain over a random subset", compared, gains=True))
    return plots


def html_table(table: Table) -> str:
    return _page.table(table[0], table[1:])


def time_section(subsets: Sequence[Subset], selectors: Sequence[str], budgets: Sequence[str]) -> str:
    def median(selector: str, budget: str) -> str:
        times = [each.seconds for each in subsets if each[:2] == (selector, budget) and each.seconds is not None]
        return f"{np.median(times):,.2f}" if times else ""

    rows = [[name, *(median(name, budget) for budget in budgets)] for name in selectors]
    note = (
        "The median over seeds, without reading or embedding the pool. A process's first job also loads compiled code."
    )
    return _page.heading("Seconds to select") + _page.table(["selector", *budgets], rows) + _page.paragraph(note)


def overlaps(subsets: Sequence[Subset]) -> dict[tuple[str, str, str], float]:
    """By budget and pair of selectors: the share of the smaller subset that the other has too, over equal seeds."""
    shares: dict[tuple[str, str, str], list[float]] = {}
    for one, other in itertools.combinations(subsets, 2):
        if (one.budget, one.seed) == (other.budget, other.seed) and one.selector != other.selector:
            share = np.isin(one.rows, other.rows).sum() / min(len(one.rows), len(other.rows))
            shares.setdefault((one.budget, one.selector, other.selector), []).append(share)
            shares.setdefault((one.budget, other.selector, one.selector), []).append(share)
    return {key: float(np.mean(values)) for key, values in shares.items()}


def overlap_section(subsets: Sequence[Subset], selectors: Sequence[str], budgets: Sequence[str]) -> str:
    shares: Mapping[tuple[str, str, str], float] = overlaps(subsets)
    if not shares:
        return ""

    def cell(one: str, other: str) -> str:
        found = (shares.get((budget, one, other)) for budget in budgets)
        return "" if one == other else " / ".join("–" if share is None else f"{100 * share:.0f}" for share in found)

    chance = ([len(each.rows) / each.pool_size for each in subsets if each.budget == budget] for budget in budgets)
    note = (
        f"The percentage of picks that two selectors share, at {' / '.join(budgets)}. Chance would give about"
        f" {' / '.join(f'{100 * np.mean(each):.0f}' for each in chance)}."
    )
    rows = [[one, *(cell(one, other) for other in selectors)] for one in selectors]
    return _page.heading("Overlap") + _page.table(["", *selectors], rows) + _page.paragraph(note)
