"""Judge numbers, and sets of labels, by a ridge regression and the neighbours, neither of which saw the row's own."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import optimize, sparse, special
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._labels import Labels
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.evidence._evidence import LabelEvidence
from gist_select.evidence._features import Features
from gist_select.evidence._linear import Ridge, dense
from gist_select.evidence._neighbourhood import VOTES
from gist_select.evidence._probe import FITTED_ENTRIES, FITTED_ROWS, Testimony
from gist_select.spaces._sketch import sample_rows

FEWEST_ROWS = 20
ROUNDS, PULL = 3, 2.5  # Wrong numbers pull the fit their way, so it is repeated with errors cut to so many scales.
LEAST_LOST = 0.25  # Labels are left out in patterns, which a fitted rate would put down to hardness.
FREEDOM = 4  # Of Student's t, for the errors of right labels. Its density at 0 is 3/8.
TAIL = 0.005  # The share of the numbers at each end that is clipped for the fit, since a typo would wreck it.


def _votes(around: Array, known: Array) -> sparse.csr_array:
    """(labelled, labelled) weights of each row's neighbours, which add up to 1 where it has ten."""
    places, around = np.append(np.cumsum(known) - 1, 0).astype(np.int32), around[known]
    weights = (VOTES.astype(np.float32) * (around >= 0)).ravel()
    return sparse.csr_array(
        (weights, places[around].ravel(), np.arange(0, around.size + 1, len(VOTES))), (len(around),) * 2
    )


def number_evidence(features: Features, labels: Labels, around: Array, monitor: Monitor) -> LabelEvidence | None:
    rows = np.flatnonzero(labels.known)
    if len(rows) < FEWEST_ROWS:
        return None
    clipped = np.clip(labels.values[rows], *np.quantile(labels.values[rows], [TAIL, 1 - TAIL], method="nearest"))
    if not (scale := clipped.std()):
        return None
    given, votes = (clipped - clipped.mean()) / scale, _votes(around, labels.known)
    neighbours, targets = np.append(np.cumsum(labels.known) - 1, -1)[around[rows]], given
    with monitor.task("Judging labels", ROUNDS) as advance:
        for done in range(1, ROUNDS + 1):
            predicted = _held_out(features, rows, targets[:, None], votes)
            limits = PULL * _scales(np.abs(given - predicted), neighbours)
            targets = predicted + np.clip(given - predicted, -limits, limits)
            advance(done)
    return residual_evidence(rows, labels.values[rows], predicted * scale + clipped.mean(), neighbours)


def _held_out(features: Features, rows: Array, targets: Array, votes: Any) -> Array:
    ridge, linear = Ridge(features, rows, targets), np.empty((len(rows), 1))
    for span, vectors in features.pieces(rows):
        linear[span] = to_host(ridge.held_out(vectors, dense(targets[span], features.device)))
    witnesses = np.hstack([linear, votes @ targets, votes @ (targets - linear)])
    return witnesses @ optimize.nnls(witnesses, targets[:, 0])[0]


def _scales(errors: Array, neighbours: Array | None) -> Any:
    """The typical error of a right label, mostly by the row's neighbours. -1 stands for none."""
    usual = np.median(errors) or errors.mean() or 1.0
    if neighbours is None:
        return 1.25 * usual
    return (usual + 2 * np.median(np.append(errors, usual).astype(np.float32)[neighbours], 1)) / 2


def residual_evidence(rows: Array, values: Array, predicted: Array, neighbours: Array | None = None) -> LabelEvidence:
    """A wrong number is taken to be unrelated to its row. Right ones scatter as much as the neighbours' do."""
    errors = np.abs(values - predicted)
    scales = _scales(errors, neighbours)
    right = -(FREEDOM + 1) / 2 * np.log1p((errors / scales) ** 2 / FREEDOM) - np.log(scales * 8 / 3)
    spread = np.median(np.abs(values - np.median(values))) or values.std() or 1.0
    unrelated, rate = -np.log(np.pi * spread * (1 + ((values - np.median(values)) / spread) ** 2)), 0.1
    for _ in range(30):
        doubt = special.expit(special.logit(rate) + unrelated - right)
        rate = float(np.clip(doubt.mean(), 1e-4, 0.3))
    fit = 2 * special.stdtr(FREEDOM, -errors / scales)
    return LabelEvidence(rows, fit, doubt, fit < 0.05, (doubt > 0.5) & (fit < 0.05), predicted)


def set_evidence(features: Features, labels: Labels, around: Array, monitor: Monitor) -> LabelEvidence | None:
    rows, device = np.flatnonzero(labels.known), features.device
    targets, count = labels.values[rows], len(labels.names)
    if len(rows) < FEWEST_ROWS or not targets.nnz:
        return None
    ridge, votes = Ridge(features, rows, targets), _votes(around, labels.known)
    shares = ridge.mean.clamp(0.5 / len(rows), 1 - 0.5 / len(rows))

    def testimony(places: Array) -> Iterator[tuple[slice, Tensor]]:
        """(witnesses, rows, labels) scores."""
        for span, vectors in features.pieces(rows[places], 5 * count):
            linear = ridge.held_out(vectors, dense(targets[places[span]], device))
            voted = dense(votes[places[span]] @ targets, device)
            smoothed = (((4 * each.clamp(0, 1) + shares) / 5).logit(1e-6) for each in (linear, voted))
            yield span, torch.stack([*smoothed, linear, shares.logit().expand_as(linear), torch.ones_like(linear)])

    return flip_evidence(testimony, rows, targets, monitor)


def _fitted_flips(scores: Array, targets: Any) -> tuple[Array, Array]:
    """Each witness's say in a logistic model, and the chances that a label is added and that one is left out."""
    scores, given = scores.reshape(len(scores), -1).astype(np.float64), targets.toarray().ravel() > 0

    def loss(values: Array) -> tuple[float, Array]:
        says, (added, lost) = values[:-2], special.expit(values[-2:])
        belief = special.expit(says @ scores)
        present = belief * (1 - lost) + (1 - belief) * added
        likelihood = np.where(given, present, 1 - present)
        slope = np.where(given, -1, 1) / likelihood
        slopes = scores @ (slope * (1 - lost - added) * belief * (1 - belief)) + 0.1 * says
        flips = slope @ (1 - belief) * added * (1 - added), -slope @ belief * lost * (1 - lost)
        return 0.05 * says @ says - np.log(likelihood).sum(), np.append(slopes, flips)

    start, bounds = [1, *[0] * (len(scores) - 1), -5, -3], [(None, None)] * len(scores) + [(-11, -1.5), (-9, -0.5)]
    best = optimize.minimize(loss, start, jac=True, bounds=bounds, options={"maxiter": 60}).x
    return best[:-2], special.expit(best[-2:])


def flip_evidence(testimony: Testimony, rows: Array, targets: Any, monitor: Monitor) -> LabelEvidence:
    """Each label of the (rows, labels) `targets` is judged on its own, and a row's worst label decides."""
    sample = sample_rows(len(rows), int(np.clip(FITTED_ENTRIES // 8 // targets.shape[1], 64, FITTED_ROWS)))
    says, flips = _fitted_flips(np.hstack([to_host(scores) for _, scores in testimony(sample)]), targets[sample])
    added, lost = float(flips[0]), max(float(flips[1]), LEAST_LOST)
    (fit, doubt), suggested = np.empty((2, len(rows))), []
    with monitor.task("Judging labels", len(rows)) as advance:
        for span, scores in testimony(np.arange(len(rows))):
            belief = to_host(torch.tensordot(to_device(says, scores.device, torch.float32), scores, 1).sigmoid())
            given = targets[span].toarray() > 0
            fits = np.where(given, belief, 1 - belief)
            against = (1 - fits) * np.where(given, added, lost)
            doubts = against / (against + fits * np.where(given, 1 - lost, 1 - added))
            fit[span], doubt[span] = fits.min(1), doubts.max(1)
            suggested.append(sparse.csr_array(given ^ (doubts > 0.5)))
            advance(span.stop)
    return LabelEvidence(rows, fit, doubt, fit < 0.5, doubt > 0.5, sparse.vstack(suggested, "csr"))
