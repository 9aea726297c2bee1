"""Refuse an exact search that is hopeless by its size alone."""

import numpy as np
from scipy.special import gammaln

from gist_select._errors import BudgetError
from gist_select._typing import Array


def require_reach(rows: int | Array, k: int | Array, limit: float, instead: str) -> None:
    """`limit` is a power of ten. Under a quota, `rows` and `k` hold one number a class."""
    digits = np.sum(gammaln(rows + 1) - gammaln(k + 1) - gammaln(rows - k + 1)) / np.log(10)
    if digits > limit:
        raise BudgetError(
            f"algorithm='exact' cannot search the 1e{digits:.0f} ways to pick k={np.sum(k)} of {np.sum(rows):,} rows"
            f" (its limit is 1e{limit:g}): use {instead}"
        )
