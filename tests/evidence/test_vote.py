from collections import Counter

import numpy as np
import pytest
import reference as ref

from gist_select.api._inputs import Points
from gist_select.api._runtime import Runtime
from gist_select.evidence._features import features_of
from gist_select.evidence._vote import vote_hits


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("known", [3, 200])
def test_the_vote_is_that_of_a_plain_loop(metric, known):
    rng = np.random.default_rng(0)
    classes = rng.integers(4, size=1400)
    points = rng.normal(size=(4, 6))[classes] + rng.normal(size=(1400, 6)) + 3
    rows, test, matrix = np.arange(known), np.arange(known, 1400), ref.distances(points, metric)
    expected = []
    for row in test:
        votes = Counter()
        for rank, neighbour in enumerate(np.argsort(matrix[row, rows])[:10], 1):
            votes[classes[neighbour]] += 1 / rank
        expected.append(votes.most_common(1)[0][0] == classes[row])
    features = features_of(Points(points, "points", metric, Runtime.checked(device="cpu")).space())
    assert 0.2 < np.mean(expected) < 0.95 and vote_hits(features, classes, rows, test).tolist() == expected
