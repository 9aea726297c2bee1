"""Whether a lead is more than noise."""

import re

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from gist_select.report import _sweep
from gist_select.report._comparison import BLOCKS, Comparison, Luck, lead_of


def jackknifed(hits):
    blocks = np.arange(len(hits)) % BLOCKS
    return 100 * np.array([hits.mean(), *(hits[blocks != block].mean() for block in range(BLOCKS))])


def compared(**scores):
    trials = {(name, "10%"): {seed: np.array([each]) for seed, each in enumerate(own)} for name, own in scores.items()}
    return Comparison("accuracy", trials, ["10%"], 90.0)


def test_the_margin_over_seeds_is_that_of_a_paired_t_test():
    mine, other = np.array([71.0, 73.5, 72.2]), np.array([70.0, 70.9, 71.8])
    lead, interval = lead_of((mine - other)[:, None]), stats.ttest_rel(mine, other).confidence_interval()
    assert (lead.points - lead.margin, lead.points + lead.margin) == approx(tuple(interval))


@pytest.mark.parametrize("better, least, most", [(0.0, 0.005, 0.05), (0.1, 0.95, 1.0)])
def test_selectors_that_ignore_the_seed_seldom_win_by_the_luck_of_the_held_out_rows(better, least, most):
    rng = np.random.default_rng(0)
    pairs = (jackknifed(rng.random(1000) < 0.7 + better) - jackknifed(rng.random(1000) < 0.7) for _ in range(400))
    assert least <= np.mean([lead_of(np.tile(differences, (3, 1))).clear for differences in pairs]) <= most


@pytest.mark.parametrize(
    "scores, sentence",
    [
        (
            {"random": [60, 61, 60], "b": [70, 71, 70.5], "a": [80, 81, 80]},
            "The winner is a: .* 9.8 ± 0.7 .* of b, and 20.0",
        ),
        (
            {"a": [80, 81, 80], "b": [81, 80, 79], "random": [60, 62, 60]},
            "between a and b .* noise, although a is 19.7",
        ),
        ({"a": [80, 80.1, 80], "b": [79, 79, 79], "c": [60, 80, 81]}, "no clear winner.* between a and c "),
        ({"a": [80], "b": [70]}, "a comes first.* one seed cannot"),
        ({"a": [80, 80], "b": [80, 80]}, "no clear winner"),
        ({"a": [80]}, "Only a ran"),
    ],
)
def test_the_sentence(scores, sentence):
    assert re.search(sentence, compared(**scores).verdict())


@pytest.mark.parametrize("luck, sentence", [(0.2, "The winner is a"), (3.0, "no clear winner.* add seed")])
def test_one_seed_wins_only_by_more_than_random_subsets_differ(luck, sentence):
    trials = {(name, "1%"): {0: np.full(1 + BLOCKS, score)} for name, score in (("a", 75.0), ("b", 70.0))}
    assert re.search(sentence, Comparison("accuracy", trials, ["1%"], None, Luck({"1%": luck}, 6)).verdict())


def test_a_selector_does_not_win_by_lacking_the_hard_budget():
    one = {0: np.array([50.0]), 1: np.array([51.0])}
    trials = {("a", "1%"): one, ("a", "9%"): {0: np.array([90.0]), 1: np.array([91.0])}}
    trials["b", "9%"] = {0: np.array([80.0]), 1: np.array([81.1])}
    assert (
        Comparison("accuracy", trials, ["1%", "9%"], None).verdict().startswith("The winner is a: its accuracy, at 9%")
    )


def test_the_tables_for_a_paper_escape_names_and_mark_the_best():
    table = _sweep.score_table(compared(**{"top_k": [70, 72], "a|b": [80, 80]}))
    latex, markdown = _sweep.as_latex(table, "R², 5%"), _sweep.as_markdown(table, "")
    assert r"top\_k & 71.0 $\pm$ 1.4 \\" in latex and r"\textbf{80.0 $\pm$ 0.0}" in latex and r"{R$^2$, 5\%}" in latex
    assert r"| a\|b | **80.0 ± 0.0** |" in markdown and "| all the data | 90.0 |" in markdown
