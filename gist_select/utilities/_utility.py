"""The set-function interface, sums of set functions, and plain Python functions as one."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from gist_select import _checks
from gist_select._device import to_host
from gist_select._errors import InputError
from gist_select._progress import SILENT, Monitor
from gist_select._typing import Array
from gist_select.spaces._source import spans
from gist_select.spaces._space import Space


class Utility(ABC):
    """A set function, seen from a set that grows. Subclass it and define `gains` and `commit`.

    A new instance stands for the empty set. Selectors work on copies, so yours is never changed and
    can be used again. Utilities add with `+` and scale with `*`.

    Attributes:
        monotone: whether no gain is ever negative. Guarantees are claimed only if this is true.
        submodular: whether gains only fall as the set grows. If so, they are evaluated lazily.
        batch: how many gains are worth asking for in one call.
    """

    monotone: bool = False
    submodular: bool = True
    batch: int = 32

    @abstractmethod
    def gains(self, rows: Array) -> Any:
        """What each of these rows would add to the set, as an array or a tensor.

        Args:
            rows: row numbers, as NumPy int64.
        """

    @abstractmethod
    def commit(self, row: int) -> None:
        """Add a row to the set.

        Args:
            row: a row's number.
        """

    def copy(self) -> Self:
        """An independent copy. Override this to share large constant data."""
        return copy.deepcopy(self)

    def value(self, rows: Any) -> float:
        """What these rows together would add to the set.

        Args:
            rows: row numbers.
        """
        return float(gains_in_turn(self, np.asarray(rows, np.int64)).sum())

    def _bound(self, space: Space) -> "Utility":
        """A fresh copy that is ready for this space."""
        return self.copy()

    def _restrict(self, candidates: Array) -> None:  # noqa: B027
        """A hint: no row outside this mask will be asked about or committed, by this copy or its copies."""

    def _scaled(self, factor: float) -> "Utility":
        """This bound utility times a factor."""
        return Sum([(factor, self)])

    def __add__(self, other: "Utility") -> "Utility":
        return Sum([(1.0, self), (1.0, other)]) if isinstance(other, Utility) else NotImplemented

    def __mul__(self, factor: float) -> "Utility":
        return Sum([(_checks.number(factor, "a utility's factor"), self)])

    __rmul__ = __mul__


def checked_gains(utility: Utility, rows: Array) -> Array:
    gains = to_host(utility.gains(rows)).astype(np.float64)
    if gains.shape != rows.shape:
        raise InputError(f"utility gave gains of shape {gains.shape} for {len(rows)} rows")
    if not np.isfinite(gains).all():
        bad = int(np.isfinite(gains).argmin())
        raise InputError(f"utility must give finite gains, but gave {gains[bad]} for row {rows[bad]}")
    return gains


def all_gains(utility: Utility, rows: Array, monitor: Monitor) -> Array:
    """`checked_gains` of many rows, with a progress bar."""
    gains = np.empty(len(rows))
    with monitor.task("Gains", len(rows)) as advance:
        for span in spans(len(rows), max(utility.batch, len(rows) // 256)):
            gains[span] = checked_gains(utility, rows[span])
            advance(span.stop)
    return gains


def with_rows(utility: Utility, rows: Array) -> Utility:
    """A copy that has committed these rows too."""
    utility = utility.copy()
    for row in rows.tolist():
        utility.commit(row)
    return utility


def gains_in_turn(utility: Utility, rows: Array, monitor: Monitor = SILENT) -> Array:
    utility, gains = utility.copy(), np.empty(len(rows))
    with monitor.task("Gains", len(rows)) as advance:
        for place, row in enumerate(rows.tolist()):
            gains[place] = checked_gains(utility, rows[place : place + 1])[0]
            utility.commit(row)
            advance(place + 1)
    return gains


class Sum(Utility):
    """A weighted sum of utilities."""

    def __init__(self, terms: list[tuple[float, Utility]]) -> None:
        self._terms = terms
        self.monotone = all(term.monotone for _, term in terms)
        self.submodular = all(term.submodular for _, term in terms)

    @property
    def batch(self) -> int:  # type: ignore[override]
        return min(term.batch for _, term in self._terms)

    def gains(self, rows: Array) -> Array:
        return np.sum([factor * checked_gains(term, rows) for factor, term in self._terms], axis=0)

    def commit(self, row: int) -> None:
        for _, term in self._terms:
            term.commit(row)

    def copy(self) -> Self:
        return type(self)([(factor, term.copy()) for factor, term in self._terms])

    def value(self, rows: Any) -> float:
        return sum(factor * term.value(rows) for factor, term in self._terms)

    def _bound(self, space: Space) -> Utility:
        terms = [(factor, term._bound(space)) for factor, term in self._terms]
        return Sum(terms) if len(terms) > 1 else terms[0][1]._scaled(terms[0][0])

    def _restrict(self, candidates: Array) -> None:
        for _, term in self._terms:
            term._restrict(candidates)


class SetFunction(Utility):
    """A plain function of a list of row numbers. Values count from its value on the empty list.

    Say `monotone=True` and `submodular=True` if they hold: the first two together earn a guarantee,
    and the second saves most of the calls.

    Args:
        function: gives the value of a list of rows.
        monotone: whether no gain is ever negative. Guarantees are claimed only if this is true.
        submodular: whether gains only fall as the set grows. If so, they are evaluated lazily.
    """

    batch = 1

    def __init__(
        self, function: Callable[[list[int]], float], *, monotone: bool = False, submodular: bool = False
    ) -> None:
        self._function, self.monotone, self.submodular = function, monotone, submodular
        self._rows: list[int] = []
        self._current: float | None = None

    def _added(self, rows: list[int]) -> float:
        if self._current is None:
            self._current = float(self._function(list(self._rows)))
        return float(self._function(self._rows + rows)) - self._current

    def gains(self, rows: Array) -> Array:
        return np.array([0.0 if row in self._rows else self._added([row]) for row in rows.tolist()])

    def commit(self, row: int) -> None:
        self._rows, self._current = [*self._rows, row], None

    def copy(self) -> Self:
        return copy.copy(self)

    def value(self, rows: Any) -> float:
        return self._added(np.asarray(rows, np.int64).tolist())
