"""What the dynamics of a training run say of each label, for the default selector and the redrawing sampler."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.evidence._dynamics import Dynamics
from gist_select.evidence._evidence import LabelEvidence
from gist_select.evidence._losses import LossTally

SEPARATION = 3.0  # Two groups of AUMs are told apart from this many standard deviations between them.
RECENT_VISITS = 3
LEAST_WORTH = 0.02  # So that a row which was written off too early gets another look.
ABOVE_GUESSING = 5.0  # A label is half believed at this many times the probability of a guess.


@dataclass(frozen=True)
class RunEvidence(LabelEvidence):
    """`fit` is the mean over the run. `unlearnt` is the pool's difficulty at its end, from 0 to 1."""

    unlearnt: float


def run_evidence(dynamics: Dynamics, classes: Array | None) -> tuple[RunEvidence, Array]:
    """The evidence on the rows that were seen under their present label, and the classes: by default those recorded."""
    tally = dynamics._predictions()
    if not tally.visits.any():
        raise InputError("dynamics has recorded nothing: call record() for each batch of a training run")
    recorded = np.unique(np.append(np.where(tally.visits > 0, tally.labels, -1), -1), return_inverse=True)[1][:-1] - 1
    classes = recorded if classes is None else classes
    rows = _unchanged(recorded, classes)
    aum, fit = (sums[rows].astype(np.float64) / tally.visits[rows] for sums in (tally.margin_sum, tally.fit_sum))
    unlearnt = 1 - float(tally.recent_fit(rows, 1).mean())
    doubt = _doubt(aum, classes[rows])
    return RunEvidence(rows, fit, doubt, aum < 0, (aum < 0) & (doubt > 0.5), np.full(len(rows), -1), unlearnt), classes


def _unchanged(recorded: Array, classes: Array) -> Array:
    """The rows whose recorded label is the usual one of their class. The others were relabelled since."""
    rows = np.flatnonzero((recorded >= 0) & (classes >= 0))
    pairs, places, counts = np.unique(classes[rows] << 32 | recorded[rows], return_inverse=True, return_counts=True)
    most = np.zeros(classes.max() + 1, np.int64)
    np.maximum.at(most, pairs >> 32, counts)
    usual = (counts == most[pairs >> 32])[places]
    if 3 * usual.sum() <= 2 * len(rows):
        raise InputError(
            f"labels agree with those in dynamics for only {usual.sum():,} of {len(rows):,} rows: both must number"
            " the rows alike"
        )
    return rows[usual]


def _doubt(aum: Array, classes: Array) -> Array:
    """The chance of lying in a low group of rejected labels, where the AUMs clearly fall into two groups.

    A weak model also rejects many right labels. They form no group of their own, and so raise no doubt.
    """
    order, counts = np.lexsort((aum, classes)), np.bincount(classes)
    upper = aum[order[np.cumsum(counts)[classes] - 1 - counts[classes] // 4]]
    values = aum + np.maximum(np.median(upper) - upper, 0)  # A class that is hard as a whole is not wrong.
    low = (values < 0).astype(np.float64)
    for _ in range(30):  # Fits two Gaussians of one width.
        if not 1e-9 < (share := low.mean()) < 0.5:
            return np.zeros(len(aum))
        lower, higher = np.average(values, weights=low), np.average(values, weights=1 - low)
        variance = np.mean(low * (values - lower) ** 2 + (1 - low) * (values - higher) ** 2) + 1e-12
        low = special.expit(special.logit(share) + (higher - lower) * ((lower + higher) / 2 - values) / variance)
    clear = lower < 0 and higher - lower > SEPARATION * np.sqrt(variance)
    return low * (values < 0) * clear


def joined(run: LabelEvidence, probe: LabelEvidence | None) -> tuple[LabelEvidence, Array]:
    """The run's evidence with the probe's doubts added, and the probe's fit as a second opinion.

    A run shows what this model can learn, but it also learns wrong labels by heart, which the probe cannot.
    Where one of the two has not judged a row, the other stands in with the value of the same rank.
    """
    if probe is None:
        return run, run.fit
    rows = np.union1d(run.rows, probe.rows)
    (fits, doubts), (contradicted, listed) = np.zeros((2, 2, len(rows))), np.zeros((2, 2, len(rows)), bool)
    for side, (own, other) in enumerate(((run, probe), (probe, run))):
        ranks = np.searchsorted(np.sort(other.fit), other.fit) * len(own.rows) // len(other.rows)
        fits[side, np.searchsorted(rows, other.rows)] = np.sort(own.fit)[ranks]
        places = np.searchsorted(rows, own.rows)
        fits[side, places], doubts[side, places] = own.fit, own.doubt
        contradicted[side, places], listed[side, places] = own.contradicted, own.listed
    verdict, suggested = np.where(doubts[0] > doubts[1], contradicted[0], contradicted[1]), np.full(len(rows), -1)
    suggested[np.searchsorted(rows, probe.rows)] = probe.suggested
    return LabelEvidence(rows, fits[0], doubts.max(0), verdict, listed[0] | listed[1], suggested), fits[1]


def worth_of_a_visit(dynamics: Dynamics) -> Array:
    """The chance that a row's label can be learnt, times the chance that it is not learnt yet. NaN if never seen.

    Each class has a mean of 1, so that the model sees the classes in their true proportions. Losses tell only
    the first chance.
    """
    tally = dynamics._current()
    rows, worth = np.flatnonzero(tally.visits), np.full(dynamics.size, np.nan)
    if isinstance(tally, LossTally):
        worth[rows] = LEAST_WORTH + tally.belief(rows) if len(rows) else []
        return worth
    fit, classes = tally.recent_fit(rows, RECENT_VISITS), tally.labels[rows]
    counts = np.bincount(classes)
    found = LEAST_WORTH + fit / (fit + ABOVE_GUESSING * counts[classes] / len(rows)) * (1 - fit)
    worth[rows] = found * counts[classes] / np.bincount(classes, found)[classes]
    return worth
