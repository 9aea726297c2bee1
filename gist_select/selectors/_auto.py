"""The default for training subsets: a better-balanced sample of the rows that a model can learn from.

A random subset is hard to beat because it is spread as the pool is. So the picks are spread that way too, only
more evenly, and depart from it only as far as the evidence carries. A row's weight is the chance that its label
can be learnt, times the chance that the other picks have not taught it already. docs/choosing.md has the
measurements.
"""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from gist_select._checks import NO_ROWS
from gist_select._progress import Monitor
from gist_select._result import AutoDetails
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.evidence._dynamics import checked_dynamics
from gist_select.evidence._features import CELL_ROWS, Features, Splitter, features_of
from gist_select.evidence._labels import LabelEvidence, label_evidence
from gist_select.evidence._neighbourhood import (
    COPY_SHARE,
    copy_distance,
    distance_power,
    neighbourhood,
    typical_spacing,
)
from gist_select.evidence._run import RunEvidence, joined, run_evidence
from gist_select.selectors._balanced_sample import Allotment, balanced_order
from gist_select.selectors._partition import split_by
from gist_select.selectors._scan import widest_spread
from gist_select.selectors._tilted import FALLBACKS, quantiles
from gist_select.spaces._graph import GraphSpace
from gist_select.spaces._space import Space

AMPLE_PICKS = 100  # For each class.
LEAST_DIFFICULTY = 0.15  # Strong embeddings make a task look easier than the user's model will find it.
SURE_PICKS = 5  # From this many picks a class on average, even the smallest class gets one.
PLENTY = 0.75  # The chance of being taught anyway, from which hard rows are favoured.
# Row by row, high scores mark outliers as well as teachers. Averaged over a large region they are safe to follow.
REGIONS, REGION_TILT = 10, 3.0
ROW_TILT = 8.0  # For a diversity below the default, which asks for high scores row by row.
STREAM = 0x6175746F  # Keeps our random numbers apart from those of a caller with the same seed.


@dataclass(frozen=True)
class Clues:
    """Any may be None. `classes` has -1 for rows without a label; `margins` and `predicted` come from logits.

    `evidence` is given to the parts of a partition, so that labels are judged against the whole pool.
    `run` is what the dynamics of a training run say.
    """

    classes: Array | None = None
    margins: Array | None = None
    predicted: Array | None = None
    evidence: LabelEvidence | None = None
    run: RunEvidence | None = None

    def with_dynamics(self, dynamics: Any, rows: int) -> "Clues":
        if dynamics is None:
            return self
        run, classes = run_evidence(checked_dynamics(dynamics, rows), self.classes)
        return replace(self, classes=classes, run=run)

    def identity(self) -> tuple[Any, ...]:
        """For the key of a checkpoint. Without a run it is what older checkpoints were keyed by."""
        return self.classes, self.margins, self.predicted, self.evidence, *(vars(self.run).values() if self.run else ())

    def of(self, rows: Array) -> "Clues":
        arrays = (None if values is None else values[rows] for values in (self.classes, self.margins, self.predicted))
        classes, margins, predicted = arrays
        evidence, run = self.evidence and self.evidence.of(rows), self.run and self.run.of(rows)
        evidence = evidence if evidence and len(evidence.rows) else None
        return Clues(classes, margins, predicted, evidence, run if run and len(run.rows) else None)


def auto(
    space: Space, scores: Array | None, clues: Clues, budget: Budget, diversity: float, seed: int, monitor: Monitor
) -> tuple[Array, float, AutoDetails]:
    """The picks, their minimum distance, and the account of the rule."""
    rng, size = np.random.default_rng([seed, STREAM]), budget.k + len(budget.preselected)
    spacing, power = typical_spacing(space, size, rng), distance_power(space)
    if scores is not None and diversity == 0:
        order, doubtful = budget.candidates_in(np.argsort(-scores, kind="stable")), NO_ROWS
        sharpness, account = np.inf, ["Rows were taken by score alone, since diversity is 0."]
    else:
        diversity = max(diversity, 0.5) if scores is None else diversity
        sharpness = float(np.clip((1 / diversity - 2) * ROW_TILT, 0, 1e6))
        survey = _survey(space, clues, budget, rng, monitor)
        ranks = None if scores is None else quantiles(scores)
        weights, account = _weights(survey, clues, ranks, size / space.size)
        tilt = np.zeros(space.size) if ranks is None else sharpness * (ranks - 1)
        if sharpness:
            account.append(f"As diversity asks, weights were multiplied by exp({sharpness:.3g} x score quantile).")
        allotment = Allotment(weights, tilt, survey.copies, survey.cells, budget)
        order = balanced_order(survey.features, allotment, ranks, survey.sure, budget, rng, monitor)
        doubtful = NO_ROWS if survey.evidence is None else survey.evidence.doubtful()
        del survey, allotment  # The scan needs their memory.
    thresholds = [spacing * (COPY_SHARE * (2 * diversity) ** 3 * factor) ** power for factor in FALLBACKS]
    # A saved scan holds only for its own order, which another device may round differently.
    leader = widest_spread(space, order, thresholds, budget, monitor.within(f"sample{zlib.crc32(order.tobytes())}"))
    threshold = leader.threshold or 0.0
    account.append(
        f"Rows nearer than {threshold:.3g} to an earlier pick were skipped; neighbours in a random subset of this"
        f" size are typically {spacing:.3g} apart."
    )
    details = AutoDetails(" ".join(account), sharpness, spacing, threshold, tuple(doubtful.tolist()))
    return leader.picks, leader.minimum, details


@dataclass(frozen=True)
class _Survey:
    """`regions` split the pool coarsely. `cells` split each class finely, and those marked `sure` get a pick.

    With dynamics, `evidence` is the run's, and `second_fit` a second opinion on its rows.
    """

    features: Features | None
    regions: list[Array]
    cells: list[Array]
    sure: Array
    copies: Array
    evidence: LabelEvidence | None
    second_fit: Array | None


def _survey(
    space: Space,
    clues: Clues,
    budget: Budget,
    rng: np.random.Generator,
    monitor: Monitor,
) -> _Survey:
    classes, evidence, features = clues.classes, clues.evidence, None
    groups, sure_rows = _groups(classes, budget)
    if isinstance(space, GraphSpace):
        regions, cells, copies = [np.arange(space.size)], split_by(groups), np.ones(space.size)
    else:
        features = features_of(space)
        splitter = Splitter(features, space.memory, rng, monitor)
        regions = splitter.cells(np.arange(space.size), max(CELL_ROWS, space.size // REGIONS))
        cells = [cell for rows in regions for cell in splitter.cells(rows)]
        closest = copy_distance(space, budget.k + len(budget.preselected), rng)
        near = neighbourhood(features, cells, closest, classes, monitor)
        copies = near.copies
        if classes is not None and evidence is None:
            evidence = label_evidence(features, classes, near.classes, monitor)
        if groups.any():
            cells = [cell for rows in split_by(groups) for cell in splitter.cells(rows)]
    firsts = np.array([rows[0] for rows in cells])
    if clues.evidence is not None:  # A part of the pool may hold nothing of a class but its wrong labels.
        sure_rows[clues.evidence.doubtful()] = False
    sure = np.isin(groups[firsts], groups[sure_rows]) & (np.diff(groups[firsts], prepend=-1) != 0)
    judged = (evidence, None) if clues.run is None else joined(clues.run, evidence)
    return _Survey(features, regions, cells, sure, copies, *judged)


def _groups(classes: Array | None, budget: Budget) -> tuple[Array, Array]:
    """The groups that are sampled apart, and a mask of the rows whose group is sure of a pick."""
    rows = len(budget.classes)
    if classes is None or budget.has_quota:
        return budget.classes, np.zeros(rows, bool)
    # A class that is wholly preselected shows the rows without labels what is covered already.
    classes = np.where(np.isin(classes, np.delete(classes, budget.preselected)), classes, -1)
    counts = np.bincount(classes + 1)
    if SURE_PICKS * np.count_nonzero(counts[1:]) <= budget.k:
        return classes + 1, classes >= 0
    # With too few picks to go round, the classes that are due less than half of one are sampled together.
    return np.where(2 * counts[classes + 1] * budget.k >= rows, classes + 1, 0), np.zeros(rows, bool)


def _taught(difficulty: float, share: float, classes: Array) -> tuple[float, float]:
    """The chance that the other picks teach an easy row anyway, and the number of picks a class.

    The odds are even where the budget equals the pool's share of hard rows, at AMPLE_PICKS a class. The chance
    stays low where the probe is little better than guessing, since hard rows are then mostly noise.
    """
    shares = np.bincount(classes) / len(classes)
    per_class = share * len(classes) / np.exp(special.entr(shares).sum())
    difficulty = float(np.clip(difficulty / (1 - shares @ shares + 1e-9), LEAST_DIFFICULTY, 1))
    odds = (share / difficulty * per_class / AMPLE_PICKS) ** 2
    return odds / (1 + odds) * (1 - difficulty**2), per_class


def _weights(survey: _Survey, clues: Clues, ranks: Array | None, share: float) -> tuple[Array, list[str]]:
    """Each row's weight by the best evidence about it, and the reasons. `ranks` are the scores' quantiles."""
    weights, evidence = np.ones(len(survey.copies)), survey.evidence
    account = [
        "A graph has no coordinates, so rows were drawn at random."
        if survey.features is None
        else "The picks are spread as the pool is, but more evenly than random draws."
    ]
    if evidence is None and clues.classes is not None:
        account.append("No probe could tell the classes apart, so the labels only set each class's share.")
    if evidence is None or len(evidence.rows) < len(weights):
        if clues.margins is not None and clues.predicted is not None:
            # Between two classes, the chance of each times that of the other is about a quarter of the margin.
            taught, per_class = _taught(float(clues.margins.mean()), share, clues.predicted)
            weights = 1 - taught * (1 - clues.margins / 4) if taught > PLENTY else weights
            account.append(_leaning(taught, per_class, "rows of which the logits are unsure", "no rows over others"))
        if ranks is not None:
            for rows in survey.regions:
                weights[rows] *= np.exp(REGION_TILT * ranks[rows].mean())
            account.append("Regions with high scores got more picks, and scores settled close calls between rows.")
        weights /= weights.mean()
    if evidence is not None and clues.classes is not None:
        weights[evidence.rows], reasons = _label_weights(evidence, survey.second_fit, clues.run, clues.classes, share)
        account += [_agreement(evidence, clues.run), *reasons]
    return weights, account


def _label_weights(
    evidence: LabelEvidence, second_fit: Array | None, run: RunEvidence | None, all_classes: Array, share: float
) -> tuple[Array, list[str]]:
    fit, trust, classes = evidence.fit, 1 - evidence.doubt, all_classes[evidence.rows]
    difficulty, learnable = 1 - float(fit.mean()), fit
    if run is not None and second_fit is not None:
        # The less of the pool a model manages to learn, the more it matters which rows those are.
        difficulty, learnable = run.unlearnt, second_fit * fit**run.unlearnt
        fit = np.minimum(fit / (np.quantile(fit, 0.9) + 1e-12), 1)  # Even the easiest rows began the run unlearnt.
    taught, per_class = _taught(difficulty, share, classes)
    # A class that is hard as a whole keeps its share: only its wrong labels are taken off.
    learnable = learnable * trust + 1e-12
    learnable *= np.bincount(classes, trust)[classes] / np.bincount(classes, learnable)[classes]
    weights = learnable * (1 - taught * fit)
    account = [_leaning(taught, per_class, "rows that lie near another class", "typical rows")]
    if unlabelled := int((all_classes < 0).sum()):
        account.append(f"The {unlabelled:,} rows without a label kept their share.")
    return weights / (weights.mean() or 1.0), account


def _agreement(evidence: LabelEvidence, run: LabelEvidence | None) -> str:
    witness, judged = ("The training run", run) if run else ("A probe that had not seen a row's label", evidence)
    return (
        f"{witness} agreed with {1 - judged.contradicted.mean():.0%} of {len(judged.rows):,} labels, and"
        f" {len(evidence.doubtful()):,} look wrong. The less a label fits its row, the less the row counted."
    )


def _leaning(taught: float, per_class: float, if_plenty: str, if_scarce: str) -> str:
    state, favoured = ("repeat each other", if_plenty) if taught > PLENTY else ("still teach", if_scarce)
    return f"At about {per_class:,.0f} picks a class the easy rows {state}, so the picks favour {favoured}."
