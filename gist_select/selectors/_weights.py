"""How much the default wants each row.

A row's weight is the chance that its label can be learnt, times the chance that the other picks have not taught
it already. Each class keeps its share.
"""

import numpy as np
from scipy import special

from gist_select._labels import Labels
from gist_select._typing import Array
from gist_select.evidence._evidence import LabelEvidence
from gist_select.evidence._side_info import SideInfo
from gist_select.evidence._survey import Survey

AMPLE_PICKS = 100  # For each class.
LEAST_DIFFICULTY = 0.15  # Strong embeddings make a task look easier than the user's model will find it.
PLENTY = 0.75  # The chance of being taught anyway, from which hard rows are favoured.
# Row by row, high scores mark outliers as well as teachers. Averaged over a large region they are safe to follow.
REGION_TILT = 3.0
SOME_WRONG = 0.002  # From this share of listed labels, more are taken to hide among the hard rows.
LESS_RISK = 0.9
FEW_ROWS = 10  # What so few rows show of a label is only half believed.
EMPTY_WORTH = 0.03  # Of a row with none of the labels, beside the average row.
LARGEST_ERROR = 8.0  # In units of the mean error.


def row_weights(
    survey: Survey | None,
    side_info: SideInfo,
    evidence: LabelEvidence | None,
    second_fit: Array | None,
    ranks: Array | None,
    share: float,
    size: int,
) -> tuple[Array, list[str]]:
    """Each row's weight by the best evidence about it, and the reasons. `ranks` are the scores' quantiles."""
    weights, labels = np.ones(size), side_info.labels
    account = [
        "The picks are spread as the pool is, but more evenly than random draws."
        if survey
        else "A graph has no coordinates, so rows were drawn at random."
    ]
    if evidence is None and labels and labels.kind == "classes" and labels.known.any():
        account.append("No probe could tell the classes apart, so the labels only set each class's share.")
    if evidence is None or len(evidence.rows) < size:
        if side_info.margins is not None and side_info.predicted is not None:
            # Between two classes, the chance of each times that of the other is about a quarter of the margin.
            taught, _ = _taught(float(side_info.margins.mean()), share, side_info.predicted)
            if taught > PLENTY:
                weights = 1 - taught * (1 - side_info.margins / 4)
                account.append(
                    "The easy rows repeat each other, so the picks favour rows of which the logits are unsure."
                )
        if ranks is not None:
            for rows in survey.regions if survey else ():
                weights[rows] *= np.exp(REGION_TILT * ranks[rows].mean())
            account.append("Regions with high scores got more picks, and scores settled close calls between rows.")
        weights /= weights.mean()
    if evidence is not None and labels:
        if labels.kind == "classes":
            found, reason = _class_weights(evidence, second_fit, side_info, labels.values[evidence.rows], share)
        elif labels.kind == "sets":
            found, reason = _set_weights(evidence, labels)
        else:
            assert survey is not None
            found, reason = _number_weights(evidence, labels, survey.near.around)
        weights[evidence.rows] = found / (found.mean() or 1.0)
        account += [agreement(evidence, side_info.run), reason]
        if unlabelled := int((~labels.known).sum()):
            account.append(f"The {unlabelled:,} rows without a label kept their share.")
    return weights, account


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


def _class_weights(
    evidence: LabelEvidence, second_fit: Array | None, side_info: SideInfo, classes: Array, share: float
) -> tuple[Array, str]:
    fit, trust, run = evidence.fit, 1 - evidence.doubt, side_info.run
    difficulty, learnable = 1 - float(fit.mean()), fit
    if run is not None and second_fit is not None:
        # The less of the pool a model manages to learn, the more it matters which rows those are.
        difficulty, learnable = run.unlearnt, second_fit * fit**run.unlearnt
        fit = np.minimum(fit / (np.quantile(fit, 0.9) + 1e-12), 1)  # Even the easiest rows began the run unlearnt.
    taught, per_class = _taught(difficulty, share, classes)
    # In a part of the pool, a few rows of a class may well be its wrong labels alone.
    sizes, benefit = np.bincount(classes), FEW_ROWS if side_info.evidence is None else 1e-9
    # A class that is hard or easy as a whole keeps its share: only its wrong labels are taken off.
    totals = (np.bincount(classes, trust) + benefit) / (sizes + benefit) * sizes

    def weighted(taught: float) -> Array:
        weights = learnable * trust * (1 - taught * fit) + 1e-12
        return weights * totals[classes] / np.bincount(classes, weights)[classes]

    if evidence.listed.mean() > SOME_WRONG:
        # People err near the borders of classes, so the picks may not lie nearer to those than the pool does.
        risk = np.sqrt((1 - evidence.fit).clip(0))
        steps = (taught * step for step in np.linspace(1, 0, 21))
        taught = next(
            (step for step in steps if np.average(risk, weights=weighted(step)) <= LESS_RISK * risk.mean()), 0.0
        )
    reason = f"At about {per_class:,.0f} picks a class the picks favour "
    return weighted(taught), reason + ("rows that lie near another class." if taught > PLENTY else "typical rows.")


def _set_weights(evidence: LabelEvidence, labels: Labels) -> tuple[Array, str]:
    given = labels.values[evidence.rows]
    rarity = given @ (len(evidence.rows) / (given.sum(0) + FEW_ROWS))
    reason = "Rare labels got more than their share, since each label has to be learnt."
    return evidence.fit * (rarity + EMPTY_WORTH * rarity.mean()), reason


def _number_weights(evidence: LabelEvidence, labels: Labels, around: Array) -> tuple[Array, str]:
    """Neyman's allocation, by the errors of a row's neighbours: its own would favour wrong numbers."""
    errors = np.abs(labels.values[evidence.rows] - evidence.suggested)
    usual, offsets = errors.mean() or 1.0, np.abs(evidence.suggested - evidence.suggested.mean())
    table = np.ones(len(labels.known) + 1, np.float32)
    table[evidence.rows] = np.minimum(errors / usual, LARGEST_ERROR)
    scatter, leverage = table[around[evidence.rows]].mean(1), 1 + offsets / (offsets.mean() or 1.0)
    reason = "Regions where the numbers vary most, or are extreme, got more than their share."
    return (1 - evidence.doubt) * scatter * np.sqrt(leverage), reason


def agreement(evidence: LabelEvidence, run: LabelEvidence | None) -> str:
    witness, judged = ("The training run", run) if run else ("A probe that had not seen a row's label", evidence)
    return (
        f"{witness} agreed with {1 - judged.contradicted.mean():.0%} of {len(judged.rows):,} labels, and"
        f" {evidence.listed.sum():,} look wrong. The less a label fits its row, the less the row counted."
    )
