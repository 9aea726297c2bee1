"""Uncertainty scores from a classifier's outputs. Higher means harder.

Every kind of output is read as probabilities of shape (rows, questions, answers). A softmax classifier answers one
question. Independent labels are one yes-or-no question each, and a binary classifier has one such label.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gist_select import _checks
from gist_select._device import exact_math, to_host
from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.spaces._source import RowReader, Rows, Shards, joined

KINDS = ("auto", "logits", "probabilities", "multilabel_logits", "multilabel_probabilities")
_ROUNDING = 1e-6  # How far below 0 a probability may lie.
_SUM_TOLERANCE = 0.02  # Half precision and printed decimals leave sums this far from 1.
_MOST_LOST = 0.15  # Of the sum, where many small probabilities were printed as 0.00.
_ASK = f"say what the values are, with kind= in gs.margin or with data.logits_kind ({', '.join(KINDS[1:])})"


def margin(outputs: Any, *, kind: str = "auto") -> Any:
    """One minus the gap between the two largest class probabilities, as in the GIST paper.

    Args:
        outputs: (rows, classes); or (rows,) or (rows, 1) from a binary classifier; or a stack (passes, rows, classes)
    from dropout or an ensemble, whose probabilities are averaged. Tensors give a tensor on their device if that is a
    CUDA one, and otherwise on the CPU;
            anything else gives a NumPy array.
        kind: "logits" or "probabilities"; "multilabel_logits" or "multilabel_probabilities" for independent labels,
            of which the least certain counts; or "auto", which tells the first two apart and raises when in doubt.
    """
    return _Outputs(outputs, "outputs", kind).scores(_margin)


def entropy(outputs: Any, *, kind: str = "auto") -> Any:
    """The entropy of the class probabilities in nats, summed over independent labels.

    Args:
        outputs: a classifier's outputs, as for `margin`.
        kind: what they are, as for `margin`.
    """
    return _Outputs(outputs, "outputs", kind).scores(_entropy)


def least_confidence(outputs: Any, *, kind: str = "auto") -> Any:
    """One minus the largest class probability.

    Args:
        outputs: a classifier's outputs, as for `margin`.
        kind: what they are, as for `margin`.
    """
    return _Outputs(outputs, "outputs", kind).scores(lambda probabilities: 1 - probabilities.amax(2).amin(1))


def bald(outputs: Any, *, kind: str = "auto") -> Any:
    """How much the passes disagree: the entropy of their mean, less the mean of their entropies, in nats.

    Args:
        outputs: a stack (passes, rows, classes), or a list of the passes.
        kind: what they are, as for `margin`.
    """
    stack = _Outputs(outputs, "outputs", kind)
    if len(stack.passes) < 2:
        raise InputError(
            "bald needs outputs of shape (passes, rows, classes) with at least two passes;"
            " a binary classifier's are (passes, rows, 1)"
        )
    return stack.scores(_entropy, less_that_of_passes=True)


SCORES = {"margin": margin, "entropy": entropy, "least_confidence": least_confidence, "bald": bald}


@exact_math()
def predictions(outputs: Any, name: str, kind: str = "auto") -> tuple[Array, Array | None]:
    """Float64 margins, and each row's predicted class, which independent labels do not have."""
    stack = _Outputs(outputs, name, kind)
    margins, classes = np.empty(stack.rows), np.empty(stack.rows, np.int64)
    for piece in stack.pieces():
        mean = stack.mean(piece)
        margins[piece], classes[piece] = to_host(_margin(mean).clamp_min_(0)), to_host(mean[:, 0].argmax(1))
    return margins, None if stack.multilabel else classes


def log_probabilities(outputs: Any, name: str, kind: str) -> tuple[int, int, Callable[[Array], Tensor]]:
    """The numbers of rows and answers, and a function from rows to their logs; of independent labels, their logits."""
    stack = _Outputs(outputs, name, kind)

    def of(rows: Array) -> Tensor:
        logs = stack.mean(rows).clamp_min(1e-12).log().float()
        return logs.diff()[..., 0] if stack.multilabel else logs[:, 0]

    for piece in stack.pieces():  # Names the first bad row.
        stack.mean(piece)
    return stack.rows, max(stack.columns, 2), of


def _margin(probabilities: Tensor) -> Tensor:
    return 1 + probabilities.topk(2).values.diff()[..., 0].amax(1)


def _entropy(probabilities: Tensor) -> Tensor:
    return torch.special.entr(probabilities).sum((1, 2))


class _Outputs:
    """A classifier's outputs, with their meaning settled, read a few rows of one pass at a time."""

    def __init__(self, outputs: Any, name: str, kind: str) -> None:
        self.name, self.passes = name, _passes(outputs, name)
        self.rows, self.columns = self.passes[0].rows, self.passes[0].columns
        self.kind = self._evident_kind() if _checks.choice(kind, "kind", KINDS) == "auto" else kind
        self.independent = self.columns == 1 or self.kind.startswith("multilabel")
        self.multilabel = self.independent and self.columns > 1

    def pieces(self) -> Iterator[slice]:
        return self.passes[0].pieces(2**20)

    @exact_math()
    def scores(self, formula: Callable[[Tensor], Tensor], *, less_that_of_passes: bool = False) -> Any:
        def scored(piece: slice) -> Tensor:
            of_mean = formula(self.mean(piece))
            return of_mean - self.mean(piece, formula) if less_that_of_passes else of_mean

        first = self.passes[0]
        scores, given = joined(map(scored, self.pieces()), first.rows).clamp_min_(0), first.original
        if not isinstance(given, Tensor):
            return to_host(scores)
        return scores if given.dtype == torch.float64 else scores.float()

    def mean(self, piece: Rows, of: Callable[[Tensor], Tensor] = lambda probabilities: probabilities) -> Tensor:
        values = (of(self._probabilities(source, piece)) for source in self.passes)
        return functools.reduce(torch.add, values) / len(self.passes)

    def _probabilities(self, source: RowReader, piece: Rows) -> Tensor:
        values = _finite(source, piece)
        if self.kind.endswith("logits"):
            return torch.stack([-values, values], 2).sigmoid() if self.independent else values.softmax(1)[:, None]
        unlike = _outside_unit_range(values) if self.independent else _outside_unit_range(values) | _off(values, 1)
        if (row := _first(unlike, piece)) is not None:
            rule = "from 0 to 1" if self.independent else "at least 0, summing to 1"
            raise InputError(f"{source.name} row {row} is not probabilities ({rule}): {_ASK}")
        values = values.clamp_min(0)
        return torch.stack([(1 - values).clamp_min_(0), values], 2) if self.independent else values[:, None]

    def _evident_kind(self) -> str:
        """Logits usually show themselves in the first piece, and then no more is read."""
        in_range, sums_to_one, percentages, whole = True, True, self.columns > 1, self.columns == 1
        stray = None
        for source in self.passes:
            for piece in self.pieces():
                values = _finite(source, piece)
                in_range = in_range and not _outside_unit_range(values).any()
                percentages = percentages and not (_outside_unit_range(values / 100) | _off(values, 100)).any()
                whole = whole and bool(((values == values.round()) & (values >= 0)).all())
                if not (in_range or percentages or whole):
                    return "logits"
                if sums_to_one and self.columns > 1:
                    stray = _first(_off(values, 1), piece)
                    sums_to_one = stray is None
        if whole:
            raise InputError(f"{self.name} holds one whole number a row, like class labels. If it is not, {_ASK}")
        if percentages:
            raise InputError(f"{self.name} has rows that sum to 100: divide percentages by 100, or {_ASK}")
        if not sums_to_one:
            raise InputError(
                f"{self.name} lies between 0 and 1, like the probabilities of independent labels,"
                f" but row {stray} does not sum to 1: {_ASK}"
            )
        return "probabilities"


def _passes(outputs: Any, name: str) -> list[RowReader]:
    """One (rows, columns) source for each pass."""
    listed = isinstance(outputs, list | tuple) and len(outputs) > 0 and getattr(outputs[0], "ndim", None) == 2
    if not listed and not isinstance(outputs, Tensor | np.ndarray) and len(getattr(outputs, "shape", ())) < 2:
        outputs = _checks.numeric(outputs, name)
    shape = () if listed else tuple(outputs.shape)
    if len(shape) in (1, 2):
        return [RowReader(outputs[:, None] if len(shape) == 1 else outputs, name)]
    if not listed and (len(shape) != 3 or 0 in shape):
        raise InputError(f"{name} must have shape (rows, classes), (rows,) or (passes, rows, classes), not {shape}")
    arrays = [array for part in outputs.parts for array in part] if isinstance(outputs, Shards) else outputs
    passes = [RowReader(array, f"{name}[{number}]") for number, array in enumerate(arrays)]
    if len(shapes := {(source.rows, source.columns) for source in passes}) > 1:
        raise InputError(f"{name} lists passes of different shapes, {sorted(shapes)}. Batches must be concatenated")
    return passes


def _finite(source: RowReader, piece: Rows) -> Tensor:
    """In float64, so that confident rows keep their order. Minus infinity is a logit: that of a masked class."""
    values = source.take(piece).double()
    if (row := _first(~values.amax(1).isfinite(), piece)) is not None:
        raise InputError(f"{source.name} must be finite, but row {row} is not")
    return values


def _outside_unit_range(values: Tensor) -> Tensor:
    return (values.amin(1) < -_ROUNDING) | (values.amax(1) > 1 + _SUM_TOLERANCE)


def _off(values: Tensor, total: float) -> Tensor:
    """Whether each row misses the total by more than rounding explains, that of printing many classes included."""
    gaps = (values.sum(1) / total - 1).abs()
    off = gaps > _SUM_TOLERANCE
    for scale in (100, 1000, 10_000) if off.any() else ():
        printed = ((values * scale - (values * scale).round()).abs() < 1e-3).all(1)
        off &= ~printed | (gaps > min(_MOST_LOST, values.shape[1] / (2 * scale * total)) + _ROUNDING)
    return off


def _first(flags: Tensor, piece: Rows) -> int | None:
    found = np.flatnonzero(to_host(flags))
    if len(found) == 0:
        return None
    return int(piece.start + found[0] if isinstance(piece, slice) else piece[found[0]])
