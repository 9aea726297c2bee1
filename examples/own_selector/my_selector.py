"""A selector of your own: draw rows that lie far from the picks so far, and prefer those with high scores."""

import numpy as np


def far_and_hard(problem, power=2.0):
    rng = np.random.default_rng(problem.seed)
    worth = np.ones(problem.size) if problem.scores is None else 0.1 + problem.scores
    gaps, picks = problem.nearest(), []  # Each row's distance to the rows that were chosen before, if any.
    for _ in range(problem.k):
        odds = worth * ((gaps / (gaps.max() or 1)) ** power + 1e-12 if np.isfinite(gaps).all() else 1)
        odds[picks] = 0
        picks.append(rng.choice(problem.size, p=odds / odds.sum()))
        gaps = np.minimum(gaps, problem.distances(picks[-1]))
    return picks
