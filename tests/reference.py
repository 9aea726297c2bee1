"""Slow, obvious float64 versions of the algorithms, and the random instances that they are compared on."""

import itertools
import math

import numpy as np
from scipy.spatial.distance import cdist

KINDS = ("normal", "grid", "duplicates", "far", "clusters")


def instance(seed, largest=40, dimensions=6):
    """Points, weights and a budget. Seeds cycle through ties, copies, scales and offsets."""
    rng = np.random.default_rng(seed)
    n, d = int(rng.integers(1, largest + 1)), int(rng.integers(1, dimensions + 1))
    kind = KINDS[seed % len(KINDS)]
    points, weights = rng.standard_normal((n, d)), rng.random(n)
    scale = 10.0 ** rng.integers(-3, 4)
    if kind == "grid":
        points, weights, scale = rng.integers(0, 4, (n, d)).astype(float), rng.integers(0, 3, n) / 2, 1.0
    elif kind == "duplicates":
        points = points[rng.integers(0, max(1, n // 3), n)]
    elif kind == "far":
        points += 1e4
    elif kind == "clusters":
        points = points * 1e-3 + 10 * rng.standard_normal((3, d))[rng.integers(0, 3, n)]
    points = (points * scale).astype(np.float32 if seed % 2 else np.float64)
    k = int([1, n, rng.integers(1, n + 1), rng.integers(1, n + 1)][seed // 5 % 4])
    return points, weights, k, float(10.0 ** rng.uniform(-1, 1.5) / scale)


def distances(points, metric="euclidean"):
    points = np.asarray(points, np.float64)
    if metric == "cosine":
        unit = points / np.linalg.norm(points, axis=1, keepdims=True)
        return cdist(unit, unit, "sqeuclidean") / 2
    return cdist(points, points)


def pairs_of(picks, preselected=()):
    return [*itertools.combinations(picks, 2), *itertools.product(picks, preselected)]


def min_distance(matrix, picks, preselected=()):
    return min((matrix[u, v] for u, v in pairs_of(picks, preselected)), default=matrix.max())


def sum_distance(matrix, picks, preselected=()):
    return sum(matrix[u, v] for u, v in pairs_of(picks, preselected))


def linear(weights):
    return lambda rows: sum(weights[row] for row in rows)


def first_best(candidates, value):
    """The lowest candidate among those that only rounding separates from the best."""
    values = np.array([value(candidate) for candidate in candidates])
    return candidates[int(np.argmax(values >= values.max() - 1e-11 * abs(values.max())))]


def independent_set(matrix, gain, threshold, k, preselected=(), allowed=lambda picks: True):
    picks = []
    while len(picks) < k:
        taken = [*preselected, *picks]
        free = np.setdiff1d(np.flatnonzero((matrix[taken] >= threshold).all(0)), taken)
        candidates = [v for v in free.tolist() if allowed([*picks, v])]
        if not candidates:
            break
        picks.append(first_best(candidates, lambda v, taken=taken: gain(v, taken)))
    return picks


def gain_of(utility):
    return lambda v, taken: utility([*taken, v]) - utility(taken)


def algorithm_one(matrix, utility, k, lam, eps, gain=None):
    """GIST as the paper prints it. Returns the objective."""
    gain = gain or gain_of(utility)

    def value(picks):
        return utility(picks) + lam * min_distance(matrix, picks)

    candidates = [independent_set(matrix, gain, 0, k)]
    if k >= 2:
        pair = divmod(int(matrix.argmax()), len(matrix))
        candidates.append(pair if matrix.max() > 0 else [0, 1])
    step = 0
    while (1 + eps) ** step <= 2 / eps:
        candidates.append(independent_set(matrix, gain, (1 + eps) ** step * eps * matrix.max() / 2, k))
        step += 1
    return max(map(value, candidates))


def greedy(n, k, gain, start=(), preselected=(), allowed=lambda picks: True):
    picks = list(start)
    while len(picks) < k:
        taken = [*preselected, *picks]
        candidates = [v for v in range(n) if v not in taken and allowed([*picks, v])]
        picks.append(first_best(candidates, lambda v, taken=taken: gain(v, taken)))
    return picks


def optimum(n, sizes, value, allowed=lambda picks: True):
    subsets = itertools.chain.from_iterable(itertools.combinations(range(n), size) for size in sizes)
    return max(value(list(picks)) for picks in subsets if allowed(list(picks)))


def facility_location(matrix, weights=None):
    similarity = (1 - matrix / (matrix.max() or 1)) * (1 if weights is None else weights)
    return lambda rows: similarity[list(rows)].max(0).sum() if len(rows) else 0.0


def coverage(sets, weights):
    return lambda rows: sum(weights[item] for item in set().union(*(sets[row] for row in rows)))


def clustered(rows, dimensions, seed=0, classes=20, copies=0.05):
    """Unit embeddings with classes and near-copies, and a score for each."""
    rng = np.random.default_rng(seed)
    latent = rng.standard_normal((classes, 12))[rng.integers(0, classes, rows)] + 0.4 * rng.standard_normal((rows, 12))
    points = latent @ rng.standard_normal((12, dimensions)) + 0.3 * rng.standard_normal((rows, dimensions))
    twins = rng.choice(rows, int(copies * rows), replace=False)
    points[twins] = points[twins % 7] + 1e-3 * rng.standard_normal((len(twins), dimensions))
    return (points / np.linalg.norm(points, axis=1, keepdims=True)).astype(np.float32), rng.random(rows)


def dcg(order, sets, requirements):
    place = {element: position + 1 for position, element in enumerate(order)}
    times = (sorted(place[e] for e in members)[need - 1] for members, need in zip(sets, requirements, strict=True))
    return sum(1 / math.log2(time + 1) for time in times)


def labelled(rows, classes, dimensions, spread=1.0, wrong=0.0, seed=0):
    """Gaussian classes, their labels, and a mask of the labels that were changed to another class."""
    rng, labels = np.random.default_rng([seed, 11]), np.arange(rows) % classes
    points = 3 * rng.standard_normal((classes, dimensions))[labels] + spread * rng.standard_normal((rows, dimensions))
    changed = rng.random(rows) < wrong
    return points, np.where(changed, (labels + rng.integers(1, classes, rows)) % classes, labels), changed
