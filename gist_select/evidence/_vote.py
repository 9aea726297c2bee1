"""Classify rows by a vote of their nearest neighbours among a subset.

This is how subsets are compared. A linear probe sees little but each class's mean, so it flatters a selector that
matches those means, as herding does, above subsets from which other models learn more.
"""

import numpy as np
import torch

from gist_select._device import to_host
from gist_select._typing import Array
from gist_select.evidence._features import Features
from gist_select.spaces._source import joined

VOTERS = 10


def vote_hits(features: Features, classes: Array, rows: Array, test: Array) -> Array:
    """A mask of the `test` rows that their neighbours among `rows` put in their class. The n-th has 1/n of a vote."""
    if len(rows) == 0:
        return np.zeros(len(test), bool)
    known, count = joined((vectors for _, vectors in features.pieces(rows)), len(rows)), min(VOTERS, len(rows))
    centre = known.mean(0)
    norms = known.sub_(centre).square().sum(1)
    nearest = (
        torch.addmm(norms, vectors - centre, known.T, alpha=-2).topk(count, largest=False).indices
        for _, vectors in features.pieces(test, len(rows) // 4)
    )
    named = classes[rows][to_host(joined(nearest, len(test)))]
    votes = (named[:, :, None] == named[:, None, :]) @ (1 / np.arange(1, count + 1))
    return named[np.arange(len(test)), votes.argmax(1)] == classes[test]
