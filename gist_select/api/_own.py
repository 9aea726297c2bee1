"""Selectors of the caller's own: the view of the problem that they get, and the checks of what they return."""

import inspect
from collections.abc import Callable, Collection
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gist_select import _checks
from gist_select._device import exact_math, require_memory, to_host
from gist_select._errors import InputError
from gist_select._result import Guarantee
from gist_select._typing import Array
from gist_select.api._inputs import digest, embedding_space
from gist_select.selectors._method import Method, Picks, Request
from gist_select.selectors._partition import split_by
from gist_select.spaces._source import spans
from gist_select.spaces._space import Pairs

FEW_OTHERS = 256  # Up to this many rows, measuring every distance is quicker than a search.
BYTES_PER_PAIR = 96  # Of a list of close pairs, while it is joined and sorted.
UNKNOWN = Guarantee(None, "the selector is your own")


class Problem:
    """What a selector of your own is given. It returns `k` different numbers from 0 to `size - 1`, the best first.

    The problem holds only rows that may be picked, numbered from 0. Under a quota, a target, a partition or a limit on
    costs, the selector is called once for each group, part or round, so it need not know of these.

    Attributes:
        size: the number of rows to choose from.
        k: how many of them to pick.
        seed: for the selector's random numbers.
        scores: one number a row, scaled so that the pool's lie in [0, 1]; or None.
        rows: each row's number in the whole pool, with which to look up data of your own.
    """

    size: int
    k: int
    seed: int
    scores: Array | None
    rows: Array

    def __init__(self, request: Request, places: Array, k: int, chosen: Array) -> None:
        self._space, self._labels, self._places, self._chosen = request.space, request.side_info.labels, places, chosen
        self.size, self.k, self.seed = len(places), k, request.seed
        self.scores = None if request.scores is None else request.scores[places]
        self.rows = places.copy() if request.rows is None else request.rows[places]

    @cached_property
    def embeddings(self) -> Array:
        """A (size, features) copy of the rows, made on first use: float64 if they are, and otherwise float32."""
        source = embedding_space(self._space, "problem.embeddings").source
        dtype = np.dtype(np.float64 if source.take(slice(0, 1)).dtype == torch.float64 else np.float32)
        require_memory(dtype.itemsize * self.size * source.columns, self._space.memory, "problem.embeddings")
        result = np.empty((self.size, source.columns), dtype)
        for span in spans(self.size, 2**21 // source.columns):
            result[span] = to_host(source.take(self._places[span]))
        return result

    @cached_property
    def labels(self) -> Array | None:
        """Each row's class, number or labels, as they were given; or None if the pool has no labels.

        A missing class is None, and a missing number NaN. The command line reads classes as text.
        """
        return None if self._labels is None else self._labels.spelled(self._labels.values[self._places])

    @exact_math()
    def distances(self, rows: Any, others: Any = None) -> Array:
        """The table of distances from some rows to others, in the call's metric.

        Args:
            rows: row numbers, one for each line of the table. A single number gives a single line.
            others: row numbers, one for each column. By default all rows.
        """
        lines, columns = self._placed(rows, "rows"), self._placed(others, "others")
        require_memory(
            8 * len(lines) * len(columns), self._space.memory, f"{len(lines):,} x {len(columns):,} distances"
        )
        table = self._space.matrix(lines, columns)
        return table[0] if rows is not None and np.ndim(rows) == 0 else table

    def nearest(self, picks: Any = ()) -> Array:
        """Each row's distance to the nearest of the picks and of the rows that were chosen before this call.

        Those are the preselected rows, and the picks of earlier groups, rounds and nested budgets. Without any, the
        distances are infinite.

        Args:
            picks: row numbers.
        """
        return np.minimum(self._to_chosen, self._nearest(self._placed(picks, "picks")))

    @exact_math()
    def close_pairs(self, within: float, rows: Any = None, others: Any = None) -> tuple[Array, Array]:
        """Find exactly the pairs of different rows that are nearer than a distance, by the search that GIST uses.

        Args:
            within: the distance.
            rows: row numbers for the first of each pair. By default all rows.
            others: row numbers for the second. By default `rows`, and each pair then comes once, the lower row first.

        Returns:
            The first and the second rows of the pairs, sorted.
        """
        space, within, firsts = self._space, _checks.number(within, "within"), np.unique(self._placed(rows, "rows"))
        seconds = firsts if others is None else np.unique(self._placed(others, "others"))
        if within > space.ceiling:
            raise InputError(f"within={within:g}, but a graph knows no close pairs beyond {space.ceiling:g}")
        chunks, count = [], 0
        searched = len(firsts) and len(seconds) and within > 0
        for pairs in space.close_pairs(firsts, seconds, np.full(len(seconds), within)) if searched else ():
            one, other = firsts[pairs.row], seconds[pairs.target]
            pairs = pairs.where(one < other if others is None else one != other)
            space.refine(pairs, pairs.high >= within, firsts, seconds)
            chunks.append(pairs.where(pairs.high < within))
            count += len(chunks[-1].row)
            require_memory(BYTES_PER_PAIR * count, space.memory, f"a list of {count:,} or more pairs within {within:g}")
        pairs = Pairs.join(chunks)
        pairs = pairs.where(np.lexsort((pairs.target, pairs.row)))
        return np.searchsorted(self._places, firsts[pairs.row]), np.searchsorted(self._places, seconds[pairs.target])

    @cached_property
    def _to_chosen(self) -> Array:
        return self._nearest(self._chosen)

    @exact_math()
    def _nearest(self, others: Array) -> Array:
        space, others = self._space, np.unique(others)
        if len(others) <= FEW_OTHERS:
            return space.nearest(self._places, others)
        radii = np.minimum(space.nearest_bound(self._places, others), space.ceiling)
        return space.nearest_within(self._places, others, radii)

    def _placed(self, rows: Any, name: str) -> Array:
        """The problem's row numbers as those of its space."""
        if rows is None:
            return self._places
        numbers = np.atleast_1d(_checks.numeric(rows, name))
        if numbers.size and (numbers.ndim != 1 or numbers.dtype.kind not in "iu"):
            raise InputError(f"{name} must list integer row numbers, not {numbers.dtype} of shape {numbers.shape}")
        _checks.refuse((numbers < 0) | (numbers >= self.size), numbers, name, f"lie in [0, {self.size - 1}]")
        return self._places[numbers.astype(np.int64)]


Selector = Callable[[Problem], Any]


def own_method(selector: Selector, name: str | None = None, taken: Collection[str] = ()) -> Method:
    """The record of a selector. By default it is named after its function, with its module if that name is `taken`."""
    if isinstance(selector, type):
        raise InputError(f"method must be a function or an instance, not the class {selector.__name__}")
    code: Any = selector.func if isinstance(selector, partial) else selector
    code = code if hasattr(code, "__name__") else type(code)
    if name is None:
        name = f"{code.__module__}.{code.__name__}" if code.__name__ in taken else code.__name__
        if isinstance(selector, partial):
            settings = [f"{key}={value!s}" for key, value in selector.keywords.items() if np.isscalar(value)]
            name += f"({', '.join(settings)})" if settings else ""
    return Method(name, partial(_run, selector, name), reads=("labels", "rows"), source=_source(code))


def _source(code: Any) -> str:
    """A digest of the file that defines it, so that saved work is not taken for that of an edited selector."""
    try:
        return digest(Path(inspect.getfile(inspect.unwrap(code))).read_bytes())
    except (TypeError, OSError):
        return ""


def _run(selector: Selector, name: str, request: Request) -> Picks:
    """Call the selector once for each class of the quota."""
    budget, picks = request.budget, _checks.NO_ROWS
    candidates = np.flatnonzero(budget.open_rows())
    with request.monitor.task("Picking", budget.k) as advance:
        for members in split_by(budget.classes[candidates]):
            places = candidates[members]
            k = int(budget.caps[budget.classes[places[0]]])
            with torch.enable_grad():  # The selector may train a model.
                returned = selector(Problem(request, places, k, np.concatenate([budget.preselected, picks])))
            picks = np.concatenate([picks, places[_checked(returned, name, len(places), k)]])
            advance(len(picks))
    return Picks(picks, UNKNOWN)


def _checked(returned: Any, name: str, size: int, k: int) -> Array:
    if returned is None:
        raise InputError(f"selector {name} returned None: it must return {k:,} row numbers")
    try:
        rows = _checks.row_numbers(list(returned) if inspect.isgenerator(returned) else returned, "its picks", size)
    except InputError as error:
        raise InputError(f"selector {name} failed a check: {error}") from None
    if len(rows) != k:
        raise InputError(f"selector {name} returned {len(rows):,} rows, but problem.k is {k:,}")
    return rows
