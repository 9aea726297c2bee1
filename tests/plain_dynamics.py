"""The four scores as a plain loop over stored logits computes them."""

import numpy as np
from scipy.special import softmax

SCORES = ("aum", "el2n", "forgetting", "dual")


def plain_scores(batches, size, window=10):
    histories = [[] for _ in range(size)]
    for batch in batches:
        for row, logits, label in zip(*batch, strict=True):
            histories[row].append((np.array(logits, np.float64), int(label)))
    found = {name: np.full(size, np.nan) for name in SCORES}
    for row, visits in enumerate(histories):
        if not visits:
            continue
        found["aum"][row] = np.mean([logits[label] - np.delete(logits, label).max() for logits, label in visits])
        logits, label = visits[-1]
        found["el2n"][row] = np.linalg.norm(softmax(logits) - np.eye(len(logits))[label])
        right = [logits.argmax() == label for logits, label in visits]
        events = sum(before and not after for before, after in zip(right, right[1:], strict=False))
        found["forgetting"][row] = events if any(right) else len(visits)
        fits = np.array([softmax(logits)[label] for logits, label in visits])
        windows = [fits[start : start + window] for start in range(max(1, len(fits) - window + 1))]
        found["dual"][row] = np.mean([(1 - part.mean()) * part.std(ddof=len(part) > 1) for part in windows])
    return found
