"""Refuse an exact search that is hopeless by its size alone."""

import math

from gist_select._errors import BudgetError


def require_reach(rows: int, k: int, limit: float, instead: str) -> None:
    digits = (math.lgamma(rows + 1) - math.lgamma(k + 1) - math.lgamma(rows - k + 1)) / math.log(10)
    if digits > limit:
        raise BudgetError(
            f"algorithm='exact' cannot search the 1e{digits:.0f} ways to pick k={k} of {rows:,} rows"
            f" (its limit is 1e{limit:g}): use {instead}"
        )
