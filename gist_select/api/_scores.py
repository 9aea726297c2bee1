"""Uncertainty scores from a classifier's outputs. Higher means harder."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gist_select import _checks
from gist_select._device import exact_math, to_host
from gist_select._errors import InputError
from gist_select.spaces._source import Source


def margin(outputs: Any, *, kind: str = "auto") -> Any:
    """One minus the gap between the two largest class probabilities, as in the GIST paper.

    Args:
        outputs: (rows, classes) logits or probabilities. A tensor gives a tensor on its device;
            anything else gives a NumPy array.
        kind: "logits", "probabilities", or "auto", which takes them for probabilities if every row
            is non-negative and sums to one.
    """
    return _score(outputs, kind, lambda probabilities: 1 + probabilities.topk(2).values.diff()[:, 0])


def entropy(outputs: Any, *, kind: str = "auto") -> Any:
    """The entropy of the class probabilities, in nats. Arguments as for `margin`."""
    return _score(outputs, kind, lambda probabilities: torch.special.entr(probabilities).sum(1))


def least_confidence(outputs: Any, *, kind: str = "auto") -> Any:
    """One minus the largest class probability. Arguments as for `margin`."""
    return _score(outputs, kind, lambda probabilities: 1 - probabilities.amax(1))


SCORES = {"margin": margin, "entropy": entropy, "least_confidence": least_confidence}


@exact_math()
def _score(outputs: Any, kind: str, formula: Callable[[Tensor], Tensor]) -> Any:
    _checks.choice(kind, "kind", ("auto", "logits", "probabilities"))
    source = Source(outputs, "outputs")
    if source.columns < 2:
        raise InputError(f"outputs needs a column for each of at least two classes, but has {source.columns}")
    probabilities = _are_probabilities(source, kind)
    # In float64, so that confident rows keep their order and do not all round to 0.
    pieces = (source.take(piece).double() for piece in source.pieces())
    scores = torch.cat([formula(piece if probabilities else piece.softmax(1)) for piece in pieces]).clamp_min_(0)
    if not isinstance(outputs, Tensor):
        return to_host(scores)
    return scores if outputs.dtype == torch.float64 else scores.float()


def _are_probabilities(source: Source, kind: str) -> bool:
    """Also refuses values that are neither. Minus infinity is a logit: that of a masked class."""
    verdict = kind != "logits"
    for piece in source.pieces():
        values = source.take(piece).double()
        broken = ~values.amax(1).isfinite()
        unlike = (values.amin(1) < 0) | ((values.sum(1) - 1).abs() > 0.02)
        broken, unlike = torch.from_numpy(to_host(torch.stack([broken, unlike])))
        if broken.any():
            raise InputError(f"outputs must be finite, but row {piece.start + int(broken.int().argmax())} is not")
        if unlike.any() and kind == "probabilities":
            row = piece.start + int(unlike.int().argmax())
            raise InputError(f"outputs row {row} is not probabilities (at least 0, summing to 1): use kind='logits'")
        verdict &= not unlike.any()
    return verdict
