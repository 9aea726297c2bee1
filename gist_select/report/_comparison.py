"""Compare the selectors of a sweep: their scores by budget, and whether the first leads by more than noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from gist_select._typing import Array

BLOCKS = 20  # The held-out rows fall into this many, and are scored again without each: a jackknife.
CONFIDENCE = 0.95
BASELINE = "random"

Trials = dict[tuple[str, str], dict[int, Array]]  # By selector and budget, then by seed.


class Cell(NamedTuple):
    """A mean over seeds, and the standard deviation if there are several."""

    mean: float
    spread: float | None


class Lead(NamedTuple):
    """A difference in points, and half the width of its confidence interval, which one seed alone may not give."""

    points: float
    margin: float | None

    @property
    def clear(self) -> bool:
        return self.margin is not None and self.points > self.margin

    def __str__(self) -> str:
        digits = 1 if self.points >= 1 else 2
        return f"{self.points:.{digits}f}{'' if self.margin is None else f' ± {self.margin:.{digits}f}'} points"


class Luck(NamedTuple):
    """The standard deviation of a score from one random subset to another, by budget, and its degrees of freedom."""

    spreads: dict[str, float]
    freedom: int


def sampling_error(scores: Array) -> float:
    """The standard error that the choice of held-out rows gives `scores[0]`. The rest lack one block of them each."""
    without = scores[1:]
    return float(np.sqrt((len(without) - 1) * without.var())) if len(without) else 0.0


def lead_of(differences: Array, one_seed: tuple[float, int] | None = None) -> Lead:
    """From paired differences, a line for each seed. Both the seeds and the held-out rows add to the margin.

    A single seed shows no spread, so `one_seed` stands in for it: a variance, and its degrees of freedom.
    """
    seeds, blocks = len(differences), differences.shape[1] - 1
    sources = [(sampling_error(differences.mean(0)) ** 2, blocks - 1)] if blocks else []
    if seeds > 1:
        sources.append((differences[:, 0].var(ddof=1) / seeds, seeds - 1))
    elif one_seed:
        sources.append(one_seed)
    points, variance = float(differences[:, 0].mean()), sum(part for part, _ in sources)
    if not sources or variance < 1e-18:
        return Lead(points, 1e-9 if sources else None)
    freedom = variance**2 / sum(part**2 / degrees for part, degrees in sources)  # Welch and Satterthwaite's.
    return Lead(points, float(special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(variance)))


@dataclass(frozen=True)
class Comparison:
    """Scores in percent, from the same judge.

    Attributes:
        score: its name, such as "estimated accuracy".
        trials: each is the score, and then the scores without each block of held-out rows, where those are known.
        budgets: their names, from the smallest up.
        whole: the score of all the data, if known.
        luck: how much random subsets differ, if known.
    """

    score: str
    trials: Trials
    budgets: Sequence[str]
    whole: float | None
    luck: Luck | None = None

    @property
    def selectors(self) -> list[str]:
        """The best first, if they can be ranked."""
        means = {name: scores[:, 0].mean() for name, scores in self.averages().items()}
        return sorted(self._names(), key=lambda name: -means.get(name, 0.0))

    def cell(self, selector: str, budget: str, gain: bool = False) -> Cell | None:
        """The score, or its gain over the random subsets of the same seeds."""
        mine, random = self.trials.get((selector, budget), {}), self.trials.get((BASELINE, budget), {})
        values = [mine[seed][0] - (random[seed][0] if gain else 0) for seed in mine if not gain or seed in random]
        return cell_of(values) if values else None

    def shared_budgets(self) -> list[str]:
        return [budget for budget in self.budgets if all((name, budget) in self.trials for name in self._names())]

    def averages(self) -> dict[str, Array]:
        """Each selector's trials, averaged over the budgets that all have, with a line for each seed that all have."""
        budgets, names = self.shared_budgets(), self._names()
        found = [set(self.trials[name, budget]) for name in names for budget in budgets]
        seeds = sorted(set.intersection(*found)) if found else []
        return {
            name: np.mean([[self.trials[name, budget][seed] for seed in seeds] for budget in budgets], 0)
            for name in (names if seeds else ())
        }

    def verdict(self) -> str:
        """One sentence that names the winner, or says that there is none. It must beat every other selector."""
        averages, (first, *others) = self.averages(), self.selectors
        if not others:
            return f"Only {first} ran, so there is nothing to compare: sweep selector too."
        if not averages:
            return "No budget and seed was finished by every selector, so they cannot be ranked."
        budgets, luck = self.shared_budgets(), self.luck
        # Each of two selectors may be as lucky as a random one, and so at all budgets at once.
        one_seed = luck and (2 * float(np.mean([luck.spreads[budget] for budget in budgets])) ** 2, luck.freedom)
        leads = {name: lead_of(averages[first] - averages[name], one_seed) for name in others}
        where = f"at {budgets[0]}" if len(budgets) == 1 else f"averaged over {_and(budgets)}"
        above = f"its {self.score}, {where}, is {leads[others[0]]} above that of {others[0]}"
        if leads[others[0]].margin is None:
            return f"{first} comes first: {above}, but one seed cannot tell that from noise, so add seed=0,1,2."
        tied = [first, *(name for name in others if not leads[name].clear)]
        if len(tied) == 1:
            also = f", and {leads[BASELINE]} above random" if BASELINE in others[1:] else ""
            return f"The winner is {first}: {above}{also}."
        also = (
            f", although {first} is {leads[BASELINE]} above random"
            if BASELINE in others and BASELINE not in tied
            else ""
        )
        differences = f"the differences between {_and(tied)} in {self.score}, {where},"
        more = " More seeds may tell them apart: add seed=0,1,2." * (len(averages[first]) == 1)
        return f"There is no clear winner: {differences} are within the noise{also}.{more}"

    def _names(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.trials))


def cell_of(values: Sequence[float]) -> Cell:
    return Cell(float(np.mean(values)), float(np.std(values, ddof=1)) if len(values) > 1 else None)


def _and(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}"
