"""The default for training subsets: a better-balanced sample of the rows that a model can learn from.

A random subset is hard to beat because it is spread as the pool is. So the picks are spread that way too, only
more evenly, and depart from it only as far as the evidence carries. `_weights.py` says how far.
"""

import zlib
from dataclasses import replace

import numpy as np
import torch

from gist_select._labels import Labels
from gist_select._progress import Monitor
from gist_select._result import AutoDetails
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.evidence._evidence import LabelEvidence, findings
from gist_select.evidence._features import Features
from gist_select.evidence._linear import dense
from gist_select.evidence._neighbourhood import BURST_SHARE, COPY_SHARE, distance_power, typical_spacing
from gist_select.evidence._regression import TAIL
from gist_select.evidence._run import joined
from gist_select.evidence._side_info import SideInfo
from gist_select.evidence._survey import Survey
from gist_select.selectors._balanced_sample import Allotment, balanced_order
from gist_select.selectors._partition import split_by
from gist_select.selectors._scan import widest_spread
from gist_select.selectors._tilted import FALLBACKS, quantiles
from gist_select.selectors._weights import row_weights
from gist_select.spaces._graph import GraphSpace
from gist_select.spaces._sketch import sample_rows
from gist_select.spaces._space import Space

SURE_PICKS = 5  # From this many picks a class on average, even the smallest class gets one.
ROW_TILT = 8.0  # For a diversity below the default, which asks for high scores row by row.
STREAM = 0x6175746F  # Keeps our random numbers apart from those of a caller with the same seed.
LABEL_WIDTH, LABEL_VARIANCE = 64, 0.25  # The second as a share of the embeddings' variance.


def auto(
    space: Space,
    scores: Array | None,
    side_info: SideInfo,
    budget: Budget,
    diversity: float,
    seed: int,
    monitor: Monitor,
) -> tuple[Array, float, AutoDetails]:
    """The picks, their minimum distance, and the account of the rule."""
    rng, size = np.random.default_rng([seed, STREAM]), budget.k + len(budget.preselected)
    spacing, power = typical_spacing(space, size, rng), distance_power(space)
    if scores is not None and diversity == 0:
        order, found, share = budget.candidates_in(np.argsort(-scores, kind="stable")), findings(None, None), 0.0
        sharpness, account = np.inf, ["Rows were taken by score alone, since diversity is 0."]
    else:
        diversity = max(diversity, 0.5) if scores is None else diversity
        sharpness = float(np.clip((1 / diversity - 2) * ROW_TILT, 0, 1e6))
        survey = None if isinstance(space, GraphSpace) else Survey.of(space, side_info.labels, monitor)
        order, evidence, account = _order(survey, scores, sharpness, side_info, budget, rng, monitor)
        found, share = findings(evidence, side_info.labels), COPY_SHARE * (2 * diversity) ** 3
        if diversity > 0.5:
            account.append("As diversity asks, the picks keep apart, so tight groups get less than their share.")
        elif survey is None:
            share = min(share, BURST_SHARE)
        else:  # One distance serves the whole pool, so it must suit the tightest group.
            share = min(share, np.sqrt(survey.near.tightest / (survey.features.squared(spacing) or 1.0)))
        del survey, evidence  # The scan needs their memory.
    thresholds = [spacing * (share * factor) ** power for factor in FALLBACKS]
    # A saved scan holds only for its own order, which another device may round differently.
    stage = monitor.within(f"sample{zlib.crc32(order.tobytes())} {thresholds[0]:.4g}")
    leader = widest_spread(space, order, thresholds, budget, stage)
    threshold = float(leader.threshold or 0.0)
    account.append(
        f"Rows nearer than {threshold:.3g} to an earlier pick were skipped; neighbours in a random subset of this"
        f" size are typically {spacing:.3g} apart."
    )
    account += [side_info.labels.note] if side_info.labels and side_info.labels.note else []
    details = AutoDetails(" ".join(account), sharpness, spacing, threshold, *found)
    return leader.picks, leader.minimum, details


def _order(
    survey: Survey | None,
    scores: Array | None,
    sharpness: float,
    side_info: SideInfo,
    budget: Budget,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[Array, LabelEvidence | None, list[str]]:
    """All open rows with the picks first, the verdict on the labels, and the reasons."""
    size, labels, evidence = len(budget.classes), side_info.labels, side_info.evidence
    groups, sure_rows = _groups(side_info.classes, budget)
    if evidence is not None:  # A part of the pool may hold nothing of a class but its wrong labels.
        sure_rows[evidence.rows[evidence.listed]] = False
    elif survey and labels:
        evidence = survey.evidence(labels, monitor)
    evidence, second_fit = (evidence, None) if side_info.run is None else joined(side_info.run, evidence)
    ranks = None if scores is None else quantiles(scores)
    weights, account = row_weights(
        survey, side_info, evidence, second_fit, ranks, (budget.k + len(budget.preselected)) / size, size
    )
    if sharpness:
        account.append(f"As diversity asks, weights were multiplied by exp({sharpness:.3g} x score quantile).")
    cells, copies, features = split_by(groups), np.ones(size), None
    if survey:
        splitter, copies, features = survey.splitter.seeded(rng), survey.near.copies, survey.features
        cells = [cell for rows in cells for cell in splitter.cells(rows)]
        features = _with_labels(features, labels) if labels and labels.kind != "classes" else features
    firsts = np.array([rows[0] for rows in cells])
    sure = np.isin(groups[firsts], groups[sure_rows]) & (np.diff(groups[firsts], prepend=-1) != 0)
    allotment = Allotment(weights, np.zeros(size) if ranks is None else sharpness * (ranks - 1), copies, cells, budget)
    return balanced_order(features, allotment, ranks, sure, budget, rng, monitor), evidence, account


def _groups(classes: Array | None, budget: Budget) -> tuple[Array, Array]:
    """The groups that are sampled apart, and a mask of the rows whose group is sure of a pick."""
    rows = len(budget.classes)
    if classes is None:
        return budget.classes, np.zeros(rows, bool)
    # A class that is wholly preselected shows the rows without labels what is covered already.
    classes = np.where(np.isin(classes, np.delete(classes, budget.preselected)), classes, -1)
    if every_class_is_due(classes, budget):
        return classes + 1, classes >= 0
    # With too few picks to go round, the classes that are due less than half of one are sampled together.
    owners = budget.classes * (classes.max() + 2)
    _, places, counts = np.unique(owners + classes + 1, return_inverse=True, return_counts=True)
    due = (
        counts[places]
        * (budget.caps / np.maximum(np.bincount(budget.classes, None, len(budget.caps)), 1))[budget.classes]
    )
    return owners + np.where(2 * due >= 1, classes + 1, 0), np.zeros(rows, bool)


def every_class_is_due(classes: Array, budget: Budget) -> bool:
    return not budget.has_quota and SURE_PICKS * int(np.count_nonzero(np.bincount(classes + 1)[1:])) <= budget.k


def _with_labels(features: Features, labels: Labels) -> Features:
    """Numbers or sets as further coordinates, so that the picks are spread over those too."""
    if not labels.known.any():
        return features
    if labels.kind == "numbers":
        known = labels.values[labels.known]
        low, middle, high = np.quantile(known, [TAIL, 0.5, 1 - TAIL])
        table = (np.where(labels.known, labels.values.clip(low, high), middle)[:, None] - middle) / (high - low or 1.0)
        directions = np.ones((1, 1))
    else:
        table, count = labels.values, len(labels.names)
        few = count <= LABEL_WIDTH
        directions = np.eye(count) if few else np.random.default_rng(0).standard_normal((count, LABEL_WIDTH))
    directions, sample = directions.astype(np.float32), sample_rows(features.size, 1024)
    spread = float((table[sample] @ directions).var(0).sum())
    directions *= np.sqrt(LABEL_VARIANCE * float(features.fetch(sample).var(0, correction=0).sum()) / (spread or 1.0))

    def fetch(rows: Array) -> torch.Tensor:
        return torch.cat([features.fetch(rows), dense(table[rows] @ directions, features.device)], 1)

    return replace(features, width=features.width + directions.shape[1], fetch=fetch)
