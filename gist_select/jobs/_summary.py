"""Sum up a sweep from its jobs' folders: which selector to use, and a table of all the jobs."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gist_select._atomic import atomic_write, write_text
from gist_select.api._task import listed
from gist_select.jobs._estimate import Estimate
from gist_select.jobs._resume import JobNote
from gist_select.jobs._selection import NESTED_FOLDER
from gist_select.jobs.runs._folder import REPORT
from gist_select.jobs.runs._store import as_csv, load_run, read_record
from gist_select.report import _figures, _page, _sweep
from gist_select.report._comparison import BASELINE, CONFIDENCE, Comparison, Luck, Trials
from gist_select.report._sweep import Subset

_SELECTING_JOBS = ("select", "protocol", "label_next")
_NAMES = ("selector", "selector.name", "selector._target_")
# Jobs that differ in these are different selectors. Those that differ in any other setting have different judges.
_HOW_TO_PICK = (
    *("selector*", "diversity", "quota*", "graph.*", "train.dynamics", "train.seed_*", "engine*", "device", "memory"),
    *("data.score*", "data.logits*", "data.groups*"),
)
FAR_FEWER = 4
NO_RANKING = "The objectives of different methods do not rank them, since each method pursues its own."


@dataclass(frozen=True)
class SweptJob:
    """A job's folder and what it holds. `unused` are the keys of the `overrides` that had no effect on it."""

    folder: Path
    name: str
    overrides: list[str]
    unused: list[str]
    error: str | None
    config: dict[str, Any] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)
    estimate: Estimate | str | None = None

    @staticmethod
    def read(sweep: Path, note: Path) -> "SweptJob":
        told, folder = json.loads(note.read_text("utf-8")), note.parent
        known = folder, str(folder.relative_to(sweep)), told["overrides"], told["unused"], told["error"]
        if told["error"]:
            return SweptJob(*known)
        record, finished = read_record(folder), JobNote.read(folder)
        return SweptJob(*known, record["config"], record["figures"], finished.estimate if finished else None)

    @property
    def method(self) -> str:
        return self.figures["method"]

    @cached_property
    def subsets(self) -> list[Subset]:
        """One for each of the job's budgets, under the name of its method."""
        budgets, found = self.config["k"], []
        for k in listed(budgets, "k"):
            picks = load_run(self.folder / NESTED_FOLDER.format(k) if isinstance(budgets, list) else self.folder)
            budget = f"{100 * k:.4g}%" if isinstance(k, float) and k <= 1 else f"{k:,.10g}"
            seconds = self.figures["seconds"] if len(picks) == self.figures["k"] else None
            found.append(Subset(self.method, budget, self.config["seed"], picks.indices, self.figures["rows"], seconds))
        return found

    def picks_as(self, other: "SweptJob") -> bool:
        """Whether both jobs picked the same rows, for the estimate too."""
        mine, theirs = ([subset.rows.tolist() for subset in job.subsets] for job in (self, other))
        return self.estimate == other.estimate and mine == theirs


@dataclass(frozen=True)
class Contest:
    """Jobs that had the same data and judge, and so can be compared. `title` has the settings that they share."""

    title: str
    entries: list[tuple[SweptJob, list[Subset]]]

    @property
    def subsets(self) -> list[Subset]:
        """Each once, although a setting that a selector ignores makes it run again."""
        return list({subset[:3]: subset for _, subsets in self.entries for subset in subsets}.values())

    @property
    def budgets(self) -> list[str]:
        return list(dict.fromkeys(subset.budget for subset in sorted(self.subsets, key=lambda each: len(each.rows))))

    def comparison(self) -> tuple[Comparison, str] | None:
        """The scores of the trained models or else of the probe, and how they were measured."""
        trials: Trials = {}
        random: Trials = {}
        wholes, estimate, luck = [], None, {}
        for job, subsets in self.entries:
            for place, (selector, budget, seed, rows, size, _) in enumerate(subsets):
                if "accuracy" in job.figures and len(rows) == size:
                    wholes.append(job.figures["accuracy"])
                elif "accuracy" in job.figures:
                    trials.setdefault((selector, budget), {})[seed] = np.array([job.figures["accuracy"]])
                elif isinstance(job.estimate, Estimate):
                    estimate, luck[budget] = job.estimate, job.estimate.luck[place]
                    trials.setdefault((selector, budget), {})[seed] = np.array(estimate.picked[place])
                    random.setdefault((BASELINE, budget), {})[seed] = np.array(estimate.random[place])
        if not trials:
            return None
        has_random = any(selector == BASELINE for selector, _ in trials)
        budgets = [budget for budget in self.budgets if any(budget == own for _, own in trials)]
        if estimate is not None:
            score, trials = f"estimated {estimate.score}", trials if has_random else trials | random
            compared = Comparison(score, trials, budgets, estimate.whole, Luck(luck, estimate.freedom))
            return compared, _probe_caption(estimate) + _spread_caption(compared)
        compared = Comparison("accuracy", trials, budgets, float(np.mean(wholes)) if wholes else None)
        caption = "Test accuracy, in percent, of a model trained on each subset." + _spread_caption(compared)
        return compared, caption

    def advice(self, compared: Comparison | None) -> list[str]:
        """What is missing from the comparison, and why."""
        reasons: dict[str, dict[str, None]] = {}
        for job, subsets in self.entries:
            if isinstance(job.estimate, str):
                reasons.setdefault(job.estimate, {})[subsets[0].selector] = None
        lines = []
        for reason, names in reasons.items():
            whose = f" for some jobs of {', '.join(names)}" if compared else ""
            lines.append(f"There is no estimate of accuracy{whose}: {reason}.")
        lines += self._smaller_subsets()
        if compared and compared.whole is None:
            lines.append("To see all the data beside these, add 1.0 to k.")
        if compared and BASELINE not in compared.selectors:
            lines.append("To see random subsets beside these, add random to selector.")
        return lines

    def _smaller_subsets(self) -> list[str]:
        """Says so if the estimate's sample leaves a budget far fewer picks, at which other selectors may be best."""
        sizes = [
            (len(subset.rows), max(1, round(share * (job.estimate.sample - job.estimate.held_out))))
            for job, subsets in self.entries
            if isinstance(job.estimate, Estimate) and job.estimate.sample is not None
            for subset, share in zip(subsets, job.estimate.shares, strict=True)
        ]
        real, judged = min(sizes, default=(0, 0))
        if real <= FAR_FEWER * judged:
            return []
        return [
            f"The estimate works on a sample, so about {judged:,} picks stand for {real:,}. The best selector for so"
            " few may not be the best for your budget."
        ]


def _probe_caption(estimate: Estimate) -> str:
    sample = "" if estimate.sample is None else f" of a sample of {estimate.sample:,}"
    splits = "" if estimate.splits == 1 else f", in each of {estimate.splits} splits"
    return (
        f"{estimate.score[0].upper()}{estimate.score[1:]}, in percent, of {estimate.probe} on the embeddings. The same"
        f" {estimate.held_out:,} rows{sample} are held out for all selectors{splits}, and each picks its share of"
        " the rest."
    )


def _spread_caption(compared: Comparison) -> str:
    seeds = max(map(len, compared.trials.values()))
    return f" Mean ± standard deviation over {seeds} seeds." if seeds > 1 else ""


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _contests(jobs: Sequence[SweptJob], varied: dict[str, list[str]]) -> list[Contest]:
    """Group the finished jobs by judge, and name each one's selector after its method and the settings that vary."""
    jobs = [job for job in jobs if job.error is None and job.config["job"]["name"] in _SELECTING_JOBS]
    found: dict[str, Contest] = {}
    # A budget that is both in a list and on its own has two kinds of subset, which must not replace each other.
    asked = {(str(job.config["k"]), subset.budget) for job in jobs for subset in job.subsets}
    repeats_budgets = len(asked) > len({budget for _, budget in asked})
    ignored = {
        method: _ignored_keys([job for job in jobs if job.method == method]) for method in {job.method for job in jobs}
    }
    for job in jobs:
        own = [each for each in varied[job.name] if _key(each) not in ("k", "seed", *_NAMES, *ignored[job.method])]
        picking = [each for each in own if _is_how_to_pick(_key(each))]
        title = " ".join(each for each in own if each not in picking)
        if repeats_budgets and isinstance(job.config["k"], list):
            picking += [each for each in varied[job.name] if _key(each) == "k"]
        selector = " ".join([_name(job, jobs), *(each.lstrip("+").removeprefix("selector.") for each in picking)])
        subsets = [subset._replace(selector=selector) for subset in job.subsets]
        found.setdefault(title, Contest(title, [])).entries.append((job, subsets))
    return list(found.values())


def _is_how_to_pick(key: str) -> bool:
    return any(fnmatchcase(key, pattern) for pattern in _HOW_TO_PICK)


def _name(job: SweptJob, jobs: Sequence[SweptJob]) -> str:
    """The method's name, or what the command called it, where two configs or functions share that name."""

    def called(job: SweptJob) -> str:
        return " ".join(each.partition("=")[2] for each in job.overrides if _key(each) in _NAMES)

    return called(job) if len({called(other) for other in jobs if other.method == job.method}) > 1 else job.method


def _ignored_keys(jobs: Sequence[SweptJob]) -> set[str]:
    """The settings that these jobs of one method had no use for, or that never changed their picks."""
    ignored = {key for job in jobs for key in job.unused}
    for key in {key for job in jobs for key in map(_key, job.overrides) if _is_how_to_pick(key)}:
        alike: dict[tuple[str, ...], list[SweptJob]] = {}
        for job in jobs:
            alike.setdefault(tuple(each for each in job.overrides if _key(each) != key), []).append(job)
        pairs = [(first, other) for first, *others in alike.values() for other in others]
        if pairs and all(first.picks_as(other) for first, other in pairs):
            ignored.add(key)
    return ignored


def _job_table(jobs: Sequence[SweptJob], varied: dict[str, list[str]]) -> tuple[list[str], list[list[Any]]]:
    """One row for each job, without the columns that none has. Of nested subsets it shows the largest."""
    records = []
    for job in jobs:
        figures, estimated, gain = job.figures, None, None
        if isinstance(job.estimate, Estimate):
            place = int(np.argmax(job.estimate.shares))
            estimated = job.estimate.picked[place][0]
            gain = estimated - job.estimate.random[place][0]
        records.append(
            {
                "job": job.name,
                "status": "done" if job.error is None else "failed",
                **{name: figures.get(name) for name in ("method", "k", "accuracy")},
                **{"estimated_accuracy": estimated, "gain_over_random": gain},
                **{name: figures.get(name) for name in ("objective", "utility", "diversity", "seconds")},
                "overrides": " ".join(varied[job.name]),
                "error": job.error,
            }
        )
    names = [name for name in records[0] if any(record[name] is not None for record in records)]
    return names, [[record[name] for name in names] for record in records]


def _objective_plots(jobs: Sequence[SweptJob]) -> list[_figures.Plot]:
    views = (
        ("Objective against budget", "k", "objective"),
        ("Utility against diversity", "diversity", "utility"),
        ("Diversity against budget", "k", "diversity"),
    )
    done = [job.figures for job in jobs]
    series = (
        [(each.get("method", ""), each[x], each[y]) for each in done if None not in (each.get(x), each.get(y))]
        for _, x, y in views
    )
    plots = [_figures.by_method(*view, points) for view, points in zip(views, series, strict=True) if points]
    return plots or [_figures.by_method(*views[0], [])]


@dataclass
class _Findings:
    """What the contests add to the terminal, the page and the files for a paper."""

    printed: list[str] = field(default_factory=list)
    sections: list[str] = field(default_factory=list)
    plots: list[_figures.Plot] = field(default_factory=list)
    latex: list[str] = field(default_factory=list)
    markdown: list[str] = field(default_factory=list)

    def add(self, contest: Contest) -> None:
        compared, caption = contest.comparison() or (None, "")
        subsets, advice = contest.subsets, contest.advice(compared)
        selectors = list(dict.fromkeys(subset.selector for subset in subsets))
        if contest.title:
            self.printed.append(f"With {contest.title}:")
            self.sections.append(_page.heading(f"With {contest.title}"))
            caption += f" With {contest.title}."
        if compared is None:
            advice = [" ".join([*advice, NO_RANKING])]
            self.sections.append(_page.lead(advice[0]))
            self.printed += advice
        else:
            table, plots, verdict = _sweep.score_table(compared), _sweep.score_plots(compared), compared.verdict()
            ranks = {name: rank for rank, name in enumerate(compared.selectors)}
            selectors.sort(key=lambda name: ranks.get(name, len(ranks)))
            margins = f"In the sentence above, ± spans a {CONFIDENCE:.0%} confidence interval." * ("±" in verdict)
            self.printed += [f"{_sweep.as_text(table)}\n{caption}", "\n".join([*advice, verdict])]
            self.sections += [_page.lead(verdict), _page.plots(plots, wide=True), _sweep.html_table(table)]
            self.sections += map(_page.paragraph, [f"{caption} {margins}", *advice])
            self.plots += plots
            self.latex.append(_sweep.as_latex(table, caption))
            self.markdown.append(_sweep.as_markdown(table, caption))
        self.sections += [
            section(subsets, selectors, contest.budgets) for section in (_sweep.time_section, _sweep.overlap_section)
        ]


def write(folder: Path, jobs: Sequence[SweptJob]) -> None:
    """Print the summary, and write summary.html, .csv and .png; with accuracies also .tex and .md."""
    if not jobs:
        return
    common = set.intersection(*(set(job.overrides) for job in jobs))
    varied = {job.name: [override for override in job.overrides if override not in common] for job in jobs}
    found, (names, rows), objectives = _Findings(), _job_table(jobs, varied), _objective_plots(jobs)
    if failed := sum(job.error is not None for job in jobs):
        found.sections.append(_page.paragraph(f"{failed} of {len(jobs)} jobs failed, and are left out: see the jobs."))
    for contest in _contests(jobs, varied):
        found.add(contest)
    cells = [
        [f"{cell:.5g}" if isinstance(cell, float) else "" if cell is None else str(cell) for cell in row]
        for row in rows
    ]
    print(_sweep.as_text([names, *cells]), *found.printed, sep="\n\n")
    for name, content in (("summary.csv", as_csv(names, rows)), ("summary.png", (found.plots or objectives)[0].png)):
        with atomic_write(folder / name) as stream:
            stream.write(content)
    for name, tables in (("summary.tex", found.latex), ("summary.md", found.markdown)):
        if tables:
            write_text(folder / name, "\n".join(tables))
        else:
            (folder / name).unlink(missing_ok=True)
    sections = found.sections
    if found.latex:
        note = "This is summary.tex, which needs the package booktabs. summary.md has the same in Markdown."
        sections += [_page.heading("For a paper"), _page.verbatim("\n".join(found.latex)), _page.paragraph(note)]
    sections += [_page.heading("The jobs"), _page.paragraph(NO_RANKING) if found.latex else ""]
    sections += [_page.table(names, rows), _page.plots(objectives)]
    for job in jobs:
        if job.error is None and (report := job.folder / REPORT).exists():
            sections.append(_page.folded(f"Job {job.name}: {' '.join(varied[job.name])}", report.read_text("utf-8")))
    write_text(folder / "summary.html", _page.page(f"A sweep of {len(jobs)} jobs", sections))
    print(f"\nSummary saved to {folder / 'summary.html'}")
