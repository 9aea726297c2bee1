"""Which labels are wrong, given a model's beliefs: real mistakes follow a pattern of classes that are confused.

The pattern is counted as in confident learning (Northcutt, Jiang and Chuang, 2021): a row counts for another class
if the model is as sure of that class as it is for the class's own rows. Bayes' rule then weighs each row's
beliefs by that pattern.
"""

import numpy as np
from scipy import special

from gist_select._typing import Array
from gist_select.evidence._evidence import LabelEvidence
from gist_select.evidence._probe import Beliefs

STRAY_ROWS = 3.0  # So many rows between two classes are put down to chance, since hard rows scatter over many pairs.
PARTNERS = 4  # For the same reason, only the classes that a class is most often confused with count.
UNSURE = 1.2  # The count misses the mistakes that lie near a boundary.
STRAY_WEIGHT = 0.1
NEAR_TIE = 2.0  # However many mistakes the count expects, a label that leads by this factor is not listed.
EVEN_ODDS = 2.0  # The logarithm of the odds from which an even rate is believed.
SUREST_SHARES, SIGNIFICANCE = (0.02, 0.05, 0.1, 0.2, 0.4), 0.1


def class_evidence(beliefs: Beliefs) -> LabelEvidence:
    own, fit, rivals, odds = beliefs.own, beliefs.fit, beliefs.rivals, beliefs.odds
    sizes, places = np.maximum(np.bincount(own, minlength=len(beliefs.classes)), 1), np.arange(len(own))
    rates, kept, wrong = np.zeros(odds.shape, np.float32), 1 - beliefs.chance.sum(), 0.0
    even = _evenly_contradicted(beliefs)
    if (suspect := even | _beyond_overlap(fit, odds[:, 0])).any():
        pairs, counts = _confident_counts(beliefs, sizes)
        given, true = np.divmod(pairs, len(sizes))
        mistaken = np.maximum(counts - STRAY_ROWS, STRAY_WEIGHT * counts) * suspect[true]
        for column, rival in enumerate(rivals.T):
            found = np.minimum(np.searchsorted(pairs, own * len(sizes) + rival), len(pairs) - 1)
            rates[:, column] = mistaken[found] * (pairs[found] == own * len(sizes) + rival) / sizes[rival]
        kept = (np.bincount(given, counts * (given == true), len(sizes))[own] + 1) / (sizes[own] + 1)
        beyond_chance = np.maximum(UNSURE * counts - STRAY_ROWS, 0) * (given != true) * suspect[true]
        ranks = np.arange(len(pairs)) - np.searchsorted(given, given)
        wrong = beyond_chance[np.lexsort((-beyond_chance, given))][ranks < PARTNERS].sum()
    mistakes = odds * np.maximum(rates, beliefs.chance[own, None])
    against = mistakes.sum(1) + beliefs.chance[own] * np.maximum(1 - fit - odds.sum(1), 0)
    doubt = against / (against + kept * fit + 1e-300)
    contradicted, counted = fit < odds[:, 0], np.argsort(-doubt, kind="stable")[: round(wrong)]
    plain = contradicted & even[rivals[:, 0]] & (rates[:, 0] * sizes[rivals[:, 0]] > STRAY_ROWS)
    doubt[plain] = np.maximum(doubt[plain], odds[plain, 0] / (odds[plain, 0] + fit[plain]))
    listed = doubt > 0.5
    listed[counted] |= fit[counted] < NEAR_TIE * odds[counted, 0]
    suggested = beliefs.classes[rivals[places, mistakes.argmax(1)]]
    return LabelEvidence(beliefs.rows, fit, doubt, contradicted, listed, suggested)


def _beyond_overlap(fit: Array, rival: Array) -> bool:
    """Whether the model is contradicted more often than it expects among the rows of which it is surest.

    Classes that merely overlap give no such excess.
    """
    order = np.argsort(-np.maximum(fit, rival), kind="stable")
    ends = (np.array(SUREST_SHARES) * len(fit)).astype(np.int64)
    found, expected = np.cumsum((fit < rival)[order])[ends], np.cumsum(1 - np.maximum(fit, rival)[order])[ends]
    return bool(((found > 0) & (special.pdtrc(np.maximum(found - 1, 0), expected + 1e-9) < SIGNIFICANCE)).any())


def _evenly_contradicted(beliefs: Beliefs) -> Array:
    """For each class, whether the rows that look like it have other labels wherever they lie.

    Where classes overlap, such rows gather at the border, and the model's confidence predicts them better than one
    rate for the class does. This finds the mistakes in a small class, which the whole pool would hide.
    """
    other, count = beliefs.fit < beliefs.odds[:, 0], len(beliefs.classes)
    likeliest = np.where(other, beliefs.rivals[:, 0], beliefs.own)
    sure = np.clip(np.maximum(beliefs.fit, beliefs.odds[:, 0]), 1e-6, 1 - 1e-6)
    rates = np.bincount(likeliest, other, count) / np.maximum(np.bincount(likeliest, minlength=count), 1)
    even = np.where(other, rates[likeliest], 1 - rates[likeliest])
    return (np.bincount(likeliest, np.log(even / np.where(other, 1 - sure, sure)), count) > EVEN_ODDS) & (rates < 0.4)


def _confident_counts(beliefs: Beliefs, sizes: Array) -> tuple[Array, Array]:
    """The pairs that occur, as given class x classes + true class, and their estimated numbers of rows."""
    own, usual = beliefs.own, np.bincount(beliefs.own, beliefs.fit, len(sizes)) / sizes
    usual[np.bincount(own, minlength=len(sizes)) == 0] = 0.5
    sure = beliefs.fit >= usual[own] * (1 - 1e-6)
    true, best = np.where(sure, own, -1), beliefs.fit
    for rival, odds in zip(beliefs.rivals.T, beliefs.odds.T, strict=True):
        better = (odds >= usual[rival] * (1 - 1e-6)) & (odds > best)
        true, best = np.where(better, rival, true), np.where(better, odds, best)
    pairs, counts = np.unique((own * len(sizes) + true)[true >= 0], return_counts=True)
    given = pairs // len(sizes)
    return pairs, counts * sizes[given] / np.bincount(given, counts)[given]
