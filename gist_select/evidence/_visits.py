"""What batches show of their rows, and the few numbers a row in which such visits add up."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gist_select._typing import Array, compiled

SUM_TOLERANCE = 0.02  # Half precision leaves sums of probabilities this far from 1.
LEAST_PROBABILITY = 1e-12
NOT_A_CLASS = 2**31 - 1  # Stands for a label that is not a whole number.


class Visits(NamedTuple):
    """One entry a visit, in the order of training. `measures` is (visits, 4) from `measured`, or (visits, 1) losses."""

    rows: Array
    labels: Array
    measures: Array


def are_probabilities(outputs: Tensor, earlier_were: bool) -> Tensor:
    """One flag, on the device, for all these rows. Zeros and ones alone, and rows of NaN, show nothing."""
    unlike = (outputs.amin(1) < 0) | (outputs.amax(1) > 1 + SUM_TOLERANCE)
    if outputs.shape[1] > 1:
        unlike |= (outputs.sum(1) - 1).abs() > SUM_TOLERANCE
    return ~unlike.any() & (((outputs > 0) & (outputs < 1)).any() | earlier_were)


def as_logits(outputs: Tensor, probabilities: Tensor | None) -> Tensor:
    """(rows, classes), also of a binary classifier's one column. The flag says whether to take logarithms."""
    logits = outputs if outputs.shape[1] > 1 else torch.cat([torch.zeros_like(outputs), outputs], 1)
    if probabilities is None:
        return logits
    shares = outputs if outputs.shape[1] > 1 else torch.cat([1 - outputs, outputs], 1)
    return torch.where(probabilities, shares.clamp_min(LEAST_PROBABILITY).log(), logits)


def class_numbers(labels: Tensor) -> Tensor:
    """As integers. A binary loss wants its labels as floats."""
    if not labels.is_floating_point():
        return labels.long()
    return torch.where(labels == labels.round(), labels.long(), NOT_A_CLASS)


def measured(logits: Tensor, labels: Tensor) -> Tensor:
    """(rows, 4): the label's margin, its probability, the norm of the error, and whether it is the prediction.

    No step reads from the device. Labels out of range are clamped, and left to the caller to refuse.
    """
    logits, own = logits.detach().to(torch.float32, copy=True), labels.clamp(0, logits.shape[1] - 1)[:, None]
    errors, right = logits.softmax(1), logits.argmax(1, keepdim=True) == own
    fit = errors.gather(1, own)
    norm = torch.linalg.vector_norm(errors.scatter_(1, own, fit - 1), dim=1, keepdim=True)
    margin = logits.gather(1, own) - logits.scatter_(1, own, -torch.inf).amax(1, keepdim=True)
    return torch.cat([margin, fit, norm, right], 1)


class Tally(NamedTuple):
    """Each row's visits so far. `recent` is (rows, window): the label's last probabilities, in a ring."""

    visits: Array
    labels: Array
    margin_sum: Array
    fit_sum: Array
    dual_sum: Array
    error: Array
    forgotten: Array
    right: Array
    recent: Array

    @staticmethod
    def empty(size: int, window: int) -> "Tally":
        visits, labels, forgotten = (np.zeros(size, np.int32) for _ in range(3))
        margin_sum, fit_sum, dual_sum, error = (np.zeros(size, np.float32) for _ in range(4))
        right, recent = np.zeros(size, bool), np.zeros((size, window), np.float32)
        return Tally(visits, labels, margin_sum, fit_sum, dual_sum, error, forgotten, right, recent)

    def recent_fit(self, rows: Array, most: int) -> Array:
        """The label's mean probability over the latest visits of these rows, which must have been seen."""
        visits, window = self.visits[rows], self.recent.shape[1]
        looks = np.minimum(visits, min(most, window))
        return (
            np.sum([self.recent[rows, (visits - 1 - age) % window] * (age < looks) for age in range(most)], 0) / looks
        )


@compiled
def add_visits(tally: Tally, visits: Visits) -> None:
    window = tally.recent.shape[1]
    for place, row in enumerate(visits.rows):
        margin, fit, error, right = visits.measures[place]
        tally.recent[row, tally.visits[row] % window] = fit
        tally.visits[row] += 1
        tally.margin_sum[row] += margin
        tally.fit_sum[row] += fit
        tally.forgotten[row] += tally.right[row] and right == 0
        tally.labels[row], tally.error[row], tally.right[row] = visits.labels[place], error, right > 0
        count = min(tally.visits[row], window)
        mean, squares = tally.recent[row].sum() / count, 0.0
        for value in tally.recent[row, :count]:
            squares += (value - mean) ** 2
        # Until the first window is full, the visits so far stand in for it.
        earlier = tally.dual_sum[row] if tally.visits[row] > window else 0.0
        tally.dual_sum[row] = earlier + (1 - mean) * np.sqrt(squares / max(1, count - 1))
