"""What batches show of their rows, and the few numbers a row in which such visits add up."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gist_select._typing import Array, compiled


class Visits(NamedTuple):
    """One entry a visit, in the order of training. `measures` is (visits, 4), as `measured` makes it."""

    rows: Array
    labels: Array
    measures: Array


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
