"""Linear models in closed form, from one pass over the labelled rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._labels import Labels
from gist_select._typing import Array
from gist_select.evidence._features import Features
from gist_select.spaces._source import joined

RIDGE = 1.0  # In units of a row's mean squared distance from the centre.
SCORES = {"classes": "accuracy", "numbers": "R²", "sets": "mean average precision"}
SCORED_LABELS = 100  # The most frequent ones.


@dataclass(frozen=True)
class Moments:
    """Float64, about the `centre` of the rows: each class's count and sum, and the (width, width) scatter."""

    centre: Tensor
    counts: Tensor
    sums: Tensor
    scatter: Tensor

    @staticmethod
    def of(features: Features, rows: Array, classes: Array, class_count: int) -> "Moments":
        """`classes` are those of `rows`."""
        order, width, device = np.argsort(classes, kind="stable"), features.width, features.device
        sums = torch.zeros((class_count, width), dtype=torch.float64, device=device)
        scatter = sums.new_zeros((width, width))
        for span, vectors in features.summands(rows[order]):
            # A product, since a GPU's indexed sums add in no fixed order.
            present, own = np.unique(classes[order[span]], return_inverse=True)
            members = to_device(own == np.arange(len(present))[:, None], device, torch.float32)
            sums[to_device(present, device)] += members @ vectors
            scatter += vectors.T @ vectors
        counts = to_device(np.bincount(classes, minlength=class_count), device, torch.float64)
        centre = sums.sum(0) / len(rows)
        return Moments(centre, counts, sums - counts[:, None] * centre, scatter - len(rows) * centre.outer(centre))


def _inverse_root(scatter: Tensor, added: Tensor) -> Tensor:
    """Of the scatter with `added` on its diagonal. Float32 sums may have left variances below zero."""
    values, directions = torch.linalg.eigh(scatter)
    return directions / (values.clamp_min(0) + added.clamp_min(1e-30)).sqrt()


class Discriminant:
    """Classes as Gaussians that share one covariance. Every class needs two rows or more.

    `shrinkage` is added to each variance within classes, in units of their mean.
    """

    def __init__(self, moments: Moments, shrinkage: float) -> None:
        means, rows = moments.sums / moments.counts[:, None], moments.counts.sum()
        within = (moments.scatter - moments.sums.T @ means) / rows
        spread = torch.maximum(within.trace(), 1e-4 * moments.scatter.trace() / rows) / len(within)
        whitening = _inverse_root(within, shrinkage * spread)
        self.centre, self.whitening, self.means, self.counts = (
            values.float() for values in (moments.centre, whitening, means @ whitening, moments.counts)
        )

    def held_out(self, vectors: Tensor, own: Tensor) -> Tensor:
        """(rows, classes) log-likelihoods, with each row taken out of the covariance and of its `own` class's mean."""
        points, count = (vectors - self.centre) @ self.whitening, self.counts[own, None]
        squares = torch.add(points.square().sum(1, keepdim=True), self.means.square().sum(1))
        squares.addmm_(points, self.means.T, alpha=-2)
        # Sherman and Morrison's formula takes the row's offset from its mean out of the covariance.
        offsets = points - self.means[own]
        along = torch.addmm((offsets * points).sum(1, keepdim=True), offsets, self.means.T, alpha=-1)
        rest = self.counts.sum() * (count - 1) / count - offsets.square().sum(1, keepdim=True)
        squares.addcdiv_(along.square_(), rest.clamp_min(1e-3))
        # The mean of n rows is itself off by 1/n of a row's variance, which would count against small classes.
        squares.mul_(self.counts / (self.counts + 1))
        squares.scatter_(1, own[:, None], squares.gather(1, own[:, None]) * (count + 1) / (count - 1))
        return squares.mul_(-0.5)


class Ridge:
    """A ridge regression on some `rows`, whose `targets` are a dense or sparse (rows, outputs) table."""

    def __init__(self, features: Features, rows: Array, targets: Any) -> None:
        self.rows, self.outputs, width, device = len(rows), targets.shape[1], features.width, features.device
        sums = torch.zeros((width, width + self.outputs + 1), dtype=torch.float64, device=device)
        for span, vectors in features.summands(rows, self.outputs):
            sums += vectors.T @ torch.cat([vectors, dense(targets[span], device), torch.ones_like(vectors[:, :1])], 1)
        centre, mean = sums[:, -1] / len(rows), to_device(np.ravel(targets.mean(0)), device, torch.float64)
        scatter = sums[:, :width] - len(rows) * centre.outer(centre)
        root = _inverse_root(scatter, RIDGE * scatter.trace() / len(rows))
        weights = root @ (root.T @ (sums[:, width:-1] - len(rows) * centre.outer(mean)))
        self.centre, self.mean, self.root, self.weights = (values.float() for values in (centre, mean, root, weights))

    def predicted(self, vectors: Tensor) -> Tensor:
        return torch.addmm(self.mean, vectors - self.centre, self.weights)

    def held_out(self, vectors: Tensor, targets: Tensor) -> Tensor:
        """For rows that it was fitted on: the predictions of a fit without each."""
        leverage = ((vectors - self.centre) @ self.root).square().sum(1, keepdim=True) + 1 / self.rows
        return targets - (targets - self.predicted(vectors)) / (1 - leverage).clamp_min(1e-3)


def dense(table: Any, device: torch.device) -> Tensor:
    return to_device(table.toarray() if sparse.issparse(table) else table, device, torch.float32)


def ridge_score(features: Features, labels: Labels, rows: Array, test: Array) -> float:
    """How well a ridge regression on `rows` does on the `test` rows, in percent: see SCORES."""
    return ridge_scores(features, labels, rows, test, [np.arange(len(test))])[0]


def ridge_scores(features: Features, labels: Labels, rows: Array, test: Array, parts: Sequence[Array]) -> list[float]:
    """The scores of one such regression on several `parts`, each of which lists places in `test`."""
    if len(rows) == 0:
        return [0.0] * len(parts)
    if labels.kind == "classes":
        hits = ridge_hits(features, labels.values, rows, test)
        return [100 * float(hits[part].mean()) for part in parts]
    from sklearn import metrics

    if labels.kind == "numbers":
        asked = labels.values[:, None] - np.nanmean(labels.values)
    else:
        counts = labels.values[test].sum(0)
        asked = labels.values[:, np.argsort(-counts, kind="stable")[: min(SCORED_LABELS, np.count_nonzero(counts))]]
        if asked.shape[1] == 0:
            return [0.0] * len(parts)
    ridge = Ridge(features, rows, asked[rows])
    predicted = to_host(joined((ridge.predicted(vectors) for _, vectors in features.pieces(test)), len(test)))
    if labels.kind == "numbers":
        truth = asked[test]
        return [100 * float(metrics.r2_score(truth[part], predicted[part])) if len(part) > 1 else 0.0 for part in parts]
    truth = asked[test].toarray()

    def precision(part: Array) -> float:
        present = np.ix_(part, truth[part].any(0))
        return float(metrics.average_precision_score(truth[present], predicted[present])) if truth[part].any() else 0.0

    return [100 * precision(part) for part in parts]


def ridge_hits(features: Features, classes: Array, rows: Array, test: Array) -> Array:
    """A mask of the `test` rows that a ridge regression on `rows` puts in their class."""
    present, own = np.unique(classes[rows], return_inverse=True)
    moments = Moments.of(features, rows, own, len(present))
    root = _inverse_root(moments.scatter, RIDGE * moments.scatter.trace() / len(rows))
    weights = root @ (root.T @ moments.sums.T)
    offsets, weights = (moments.counts / len(rows) - moments.centre @ weights).float(), weights.float()
    pieces = features.pieces(test, len(present))
    predicted = joined((torch.addmm(offsets, vectors, weights).argmax(1) for _, vectors in pieces), len(test))
    return present[to_host(predicted)] == classes[test]
