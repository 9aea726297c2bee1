"""Each row's likely classes, by a probe that has not seen its label.

Three witnesses score every class for a row: a linear discriminant, the row's neighbours, and the class's size.
A label is taken to be either the row's true class or, with some chance, a random one. That chance and the say of
each witness are fitted to the pool by maximum likelihood, so the probe is only as sure as it has earned.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from gist_select._device import each_to_host, to_device, to_host
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.evidence._features import Features
from gist_select.evidence._linear import Discriminant, Moments
from gist_select.evidence._neighbourhood import VOTES
from gist_select.spaces._sketch import sample_rows

FITTED_ROWS, FITTED_ENTRIES = 4096, 2**19
RIVALS = 4
LEAST_VOTE = 0.03
LEAST_INFORMATION = 0.02  # The share of the labels' entropy that the probe must explain to be heard.

Testimony = Callable[[Array], Iterator[tuple[slice, Tensor]]]  # For some places, (witnesses, rows, classes) scores.


@dataclass(frozen=True)
class Beliefs:
    """A model's probabilities for some `rows`: `fit` for the `own` class, and `odds` for the likeliest `rivals`.

    `classes` gives the pool's number for each class here, and `chance` how often a row gets that class at random.
    """

    rows: Array
    own: Array
    fit: Array
    rivals: Array
    odds: Array
    classes: Array
    chance: Array


def probe(features: Features, classes: Array, around: Array, shrinkage: float, monitor: Monitor) -> Beliefs | None:
    """Of the labelled rows with another in their class. `around` holds each row's neighbours.

    None unless two classes have two rows each, and the embeddings say something of the labels.
    """
    counts = np.bincount(classes + 1)[1:]
    if len(judged := np.flatnonzero(counts > 1)) < 2:
        return None
    numbers = np.append(np.append(np.where(counts > 1, np.cumsum(counts > 1) - 1, -1), -1)[classes], -1)
    rows, counts = np.flatnonzero(numbers >= 0), counts[judged]
    own, device = numbers[rows], features.device
    discriminant = Discriminant(Moments.of(features, rows, own, len(counts)), shrinkage)
    sizes = to_device(np.log(counts), device, torch.float32)

    def testimony(places: Array) -> Iterator[tuple[slice, Tensor]]:
        for span, vectors in features.pieces(rows[places], 3 * len(counts)):
            likelihoods = discriminant.held_out(vectors, to_device(own[places[span]], device))
            likelihoods -= likelihoods.amax(1, keepdim=True)
            votes = _log_votes(to_device(numbers[around[rows[places[span]]]], device), len(counts))
            yield span, torch.stack([likelihoods, votes, sizes.expand_as(votes)])

    return weighed(testimony, rows, own, judged, monitor)


def weighed(testimony: Testimony, rows: Array, own: Array, classes: Array, monitor: Monitor) -> Beliefs | None:
    """The beliefs of three witnesses, of which the first is a model. None if they do no better than guessing."""
    sample = sample_rows(len(rows), int(np.clip(FITTED_ENTRIES // len(classes), 64, FITTED_ROWS)))
    fitted = _fitted(np.hstack([to_host(scores) for _, scores in testimony(sample)]), own[sample], np.bincount(own))
    if fitted is None:
        return None
    says, chance = fitted
    fit, shape = np.empty(len(own)), (len(own), min(RIVALS, len(classes) - 1))
    rivals, odds = np.empty(shape, np.int32), np.empty(shape, np.float32)

    def strongest(span: slice, scores: Tensor) -> tuple[slice, Tensor]:
        table = torch.tensordot(to_device(says, scores.device, torch.float32), scores, 1).softmax(1)
        labels = to_device(own[span, None], table.device)
        top = table.scatter(1, labels, -1).topk(shape[1])
        return span, torch.cat([table.gather(1, labels), top.values, top.indices], 1)

    with monitor.task("Judging labels", len(own)) as advance:
        for span, found in each_to_host(strongest(*piece) for piece in testimony(np.arange(len(rows)))):
            fit[span], (odds[span], rivals[span]) = found[:, 0], np.hsplit(found[:, 1:], 2)
            advance(span.stop)
    return Beliefs(rows, own, fit, rivals, odds, classes, chance)


def _log_votes(around: Tensor, class_count: int) -> Tensor:
    votes = torch.full((len(around), class_count + 1), LEAST_VOTE, dtype=torch.float32, device=around.device)
    for column, vote in zip((around + 1).split(1, 1), VOTES.tolist(), strict=True):
        votes.scatter_(1, column, votes.gather(1, column) + vote)
    return votes[:, 1:].log()


def _fitted(scores: Array, own: Array, counts: Array) -> tuple[Array, Array] | None:
    """Each witness's say, and for each class the chance that a row is given it at random.

    Random labels fall on the classes by a fitted power of their sizes: evenly, in proportion, or in between.
    None if the witnesses do no better than guessing.
    """
    scales = scores.std(2).mean(1).astype(np.float64) + [1e-6, 0.1, 1]
    scores, places, sizes = scores / scales[:, None, None], np.arange(len(own)), np.log(counts)
    variation = np.diff(np.partition(scores[0], -2)[:, -2:]).std() + 1e-6

    def loss(values: Array) -> tuple[float, Array]:
        says, rate, spread = values[:3], values[3], special.softmax(values[4] * sizes)
        beliefs = special.softmax(np.tensordot(says, scores, 1), 1)
        fit = beliefs[places, own]
        likelihood = (1 - rate) * fit + rate * spread[own]
        trust = (1 - rate) * fit / likelihood
        slopes = (scores[:, places, own] - np.einsum("wrc,rc->wr", scores, beliefs)) @ trust
        rate_slope = ((spread[own] - fit) / likelihood).sum()
        power_slope = (1 - trust) @ (sizes[own] - spread @ sizes)
        # Where all rows are equally clear, a timid probe explains wrong labels as well as chance does. So a weak
        # prior has its confidence vary between rows. The other terms keep the says finite, and the rate low in a tie.
        timidity = min(0.0, np.log((says[0] + 0.01) * variation))
        prior = timidity**2 + 0.005 * says @ says + 4 * rate
        prior_slopes = np.array([*(0.01 * says + [2 * timidity / (says[0] + 0.01), 0, 0]), 4, 0])
        value, gradient = prior - np.log(likelihood).sum(), prior_slopes - [*slopes, rate_slope, power_slope]
        return value / len(own), gradient / len(own)

    bounds = [(0, None)] * 3 + [(1e-4, 0.9), (0, 1)]
    starts = [1, 0.5, 0.5, 0.02, 0.5], [4, 1, 0.5, 0.3, 0.5]
    fits = (optimize.minimize(loss, start, jac=True, bounds=bounds, options={"maxiter": 40}) for start in starts)
    best = min(fits, key=lambda fit: fit.fun)
    guessing = -np.log(counts[own] / counts.sum()).mean()
    if best.fun > (1 - LEAST_INFORMATION) * guessing:
        return None
    return best.x[:3] / scales, best.x[3] * special.softmax(best.x[4] * sizes)
