"""How well each label fits its row, by a probe that has not seen that label.

Three witnesses score every class for a row: a linear discriminant, the row's neighbours, and the class's size.
A label is taken to be either the row's true class or, with some chance, a random one. That chance and the say of
each witness are fitted to the pool by maximum likelihood, so the probe is only as sure as it has earned.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.evidence._features import Features, Splitter, features_of
from gist_select.evidence._linear import Discriminant, Moments
from gist_select.evidence._neighbourhood import NEIGHBOURS, copy_distance, neighbourhood
from gist_select.spaces._graph import GraphSpace
from gist_select.spaces._sketch import sample_rows
from gist_select.spaces._space import Space

FITTED_ROWS, FITTED_ENTRIES = 4096, 2**19
VOTES = 1 / np.sqrt(2 + np.arange(NEIGHBOURS))
VOTES /= VOTES.sum()
LEAST_VOTE = 0.03
LEAST_INFORMATION = 0.02  # The share of the labels' entropy that the probe must explain to be heard.
IGNORED_LABELS = ("-1", "-100")  # scikit-learn's and PyTorch's marks for "no label".


def known_classes(names: list[Hashable], classes: Array) -> Array:
    """The classes, with -1 for rows that have no label.

    Those hold None or empty text, or -1 or -100 among class numbers. In -1, 1 and in -1, 0, 1, -1 is a class.
    """
    texts = [str(name).strip().removesuffix(".0") for name in names]
    missing = np.array([name is None or not text for name, text in zip(names, texts, strict=True)])
    others = {text for text, gone in zip(texts, missing, strict=True) if not gone and text not in IGNORED_LABELS}
    if all(text.isdecimal() for text in others):
        missing |= np.isin(texts, IGNORED_LABELS[others <= {"0", "1"} :])
    return np.where(missing, -1, np.cumsum(~missing) - 1)[classes]


@dataclass(frozen=True)
class LabelEvidence:
    """Of the `rows` that could be judged, which are the labelled ones with another row in their class.

    Attributes:
        fit: the probe's probability of the row's own label. One minus this is the row's difficulty.
        doubt: the chance that the label is wrong, and not merely hard.
        contradicted: whether the probe prefers another class.
    """

    rows: Array
    fit: Array
    doubt: Array
    contradicted: Array

    def of(self, rows: Array) -> "LabelEvidence":
        """For a part of the pool, with these ascending rows."""
        kept = np.isin(self.rows, rows)
        return LabelEvidence(
            np.searchsorted(rows, self.rows[kept]), self.fit[kept], self.doubt[kept], self.contradicted[kept]
        )

    def doubtful(self) -> Array:
        """The rows whose labels are more likely wrong than right, the surest first."""
        places = np.flatnonzero(self.contradicted & (self.doubt > 0.5))
        return self.rows[places[np.argsort(-self.doubt[places], kind="stable")]]


def label_evidence(features: Features, classes: Array, around: Array, monitor: Monitor) -> LabelEvidence | None:
    """`around` holds the classes of each row's neighbours.

    None unless two classes have two rows each, and the embeddings say something of the labels.
    """
    counts = np.bincount(classes + 1)[1:]
    if (counts > 1).sum() < 2:
        return None
    numbers = np.append(np.where(counts > 1, np.cumsum(counts > 1) - 1, -1), -1)
    rows, counts = np.flatnonzero(numbers[classes] >= 0), counts[counts > 1]
    own, device = numbers[classes[rows]], features.device
    discriminant = Discriminant(Moments.of(features, rows, own, len(counts)))
    sizes = to_device(np.log(counts), device, torch.float32)

    def testimony(places: Array) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """The own classes, and (witnesses, rows, classes) scores."""
        for span, vectors in features.pieces(rows[places], 3 * len(counts)):
            labels = to_device(own[places[span]], device)
            likelihoods = discriminant.held_out(vectors, labels)
            likelihoods -= likelihoods.amax(1, keepdim=True)
            votes = _log_votes(to_device(numbers[around[rows[places[span]]]], device), len(counts))
            yield span, labels, torch.stack([likelihoods, votes, sizes.expand_as(votes)])

    sample = sample_rows(len(rows), int(np.clip(FITTED_ENTRIES // len(counts), 64, FITTED_ROWS)))
    fitted = _fitted(np.hstack([to_host(scores) for _, _, scores in testimony(sample)]), own[sample], counts)
    if fitted is None:
        return None
    says, chance = fitted
    weights, found = to_device(says, device, torch.float32), np.empty((2, len(rows)))
    with monitor.task("Judging labels", len(rows)) as advance:
        for span, labels, scores in testimony(np.arange(len(rows))):
            beliefs = torch.tensordot(weights, scores, 1).softmax(1)
            found[:, span] = to_host(torch.stack([beliefs.gather(1, labels[:, None])[:, 0], beliefs.amax(1)]))
            advance(span.stop)
    fit, best = found
    return LabelEvidence(rows, fit, chance[own] / (chance[own] + (1 - chance.sum()) * fit), fit < best)


def probed(space: Space, classes: Array | None, rng: np.random.Generator, monitor: Monitor) -> LabelEvidence | None:
    """The evidence, for callers that need nothing else of the rows."""
    if classes is None or isinstance(space, GraphSpace):
        return None
    features = features_of(space)
    cells = Splitter(features, space.memory, rng, monitor).cells(np.arange(space.size))
    near = neighbourhood(features, cells, copy_distance(space, 0, rng), classes, monitor)
    return label_evidence(features, classes, near.classes, monitor)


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
