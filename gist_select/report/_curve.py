"""The page of a budget curve."""

from gist_select._result import BudgetCurve
from gist_select.report import _figures, _page


def curve_page(curve: BudgetCurve) -> str:
    rows = (
        [
            point.method,
            point.budget,
            point.k,
            f"{point.accuracy:.1f} ± {point.spread:.1f}",
            "" if point.method in ("random", "all") else f"{point.gain:+.1f} ± {point.gain_spread:.1f}",
        ]
        for point in curve.points
    )
    parts = [
        _page.lead(curve.verdict),
        _page.plots([_figures.curve(curve, gains=False), _figures.curve(curve, gains=True)]),
        _page.table(["method", "budget", "picks", f"{curve.score} (%)", "gain over random"], rows),
    ]
    return _page.page(
        f"{curve.score[0].upper()}{curve.score[1:]} against budget, on {curve.held_out:,} held-out rows", parts
    )
