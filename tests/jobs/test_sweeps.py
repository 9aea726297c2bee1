"""Sweeps that name a winner and resume, selectors of one's own from Hydra, and lists of budgets."""

import csv
import os
import sys
from pathlib import Path

import fsspec
import numpy as np
import pytest
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf
from PIL import Image
from pytest import approx

import gist_select as gs
from gist_select.jobs import _estimate, _selection
from gist_select.jobs._resume import origin_of

RNG = np.random.default_rng(0)
LABELS = np.arange(300) % 5
POINTS = 2 * RNG.normal(size=(5, 12))[LABELS] + RNG.normal(size=(300, 12))
POOL = ("data.embeddings=x.npy", "data.labels=y.npy", "progress=false")
CODE = """
import numpy as np
calls = []

def one_class(problem):
    calls.append(problem.rows)
    return np.argsort(problem.labels, kind="stable")[: problem.k]

def twice(problem):
    return [0] * problem.k

class Stride:
    def __init__(self, step=1):
        self.step = step

    def __call__(self, problem):
        return range(0, self.step * problem.k, self.step)
"""


@pytest.fixture(autouse=True)
def files(workdir, monkeypatch):
    np.save("x.npy", POINTS)
    np.save("y.npy", LABELS)
    Path("mine.py").write_text(CODE)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    yield
    sys.modules.pop("mine", None)


def rows_of(path):
    with open(path, newline="") as stream:
        return list(csv.DictReader(stream))


def test_the_summary_leads_with_accuracy_on_rows_that_no_selector_saw(cli, capsys):
    assert cli("-m", *POOL, "selector.name=mine.one_class,herding", "k=0.05,0.1", "seed=0,1", "out=s") is None
    page, jobs = Path("s/summary.html").read_text(), rows_of("s/summary.csv")
    assert "herding" in page.partition('class="lead">')[2].partition("</p>")[0]
    assert page.index("Estimated accuracy against budget") < page.index("Overlap") < page.index("Objective against")
    assert [line.split()[1] for line in Path("s/summary.md").read_text().splitlines()[2:6]][2:] == [
        "mine.one_class",
        "all",
    ]
    assert all(float(job["estimated_accuracy"]) == approx(20, abs=6) for job in jobs[:4])
    assert all(float(job["estimated_accuracy"]) > 90 for job in jobs[4:])
    assert f"gets {float(jobs[-1]['estimated_accuracy']):.1f}% of the held-out" in capsys.readouterr().out
    shown = [tuple(rows) for rows in sys.modules["mine"].calls if len(rows) < 300]
    assert len(shown) == 12 and len(set(shown)) == 3 and {len(rows) for rows in shown} == {240}


def test_settings_make_selectors_or_separate_comparisons(cli, capsys):
    swept = "selector.name=mine.Stride,herding", "+selector.step=1,5", "metric=euclidean,cosine"
    assert cli("-m", *POOL, *swept, "k=20", "out=s") is None
    tables = Path("s/summary.md").read_text().split("| selector")[1:]
    assert len(tables) == 2 and "With metric=cosine" in tables[1]
    scores = {line.split("|")[1].strip(): line.split("|")[2] for line in tables[0].splitlines()[2:7]}
    assert set(scores) == {"herding", "mine.Stride step=1", "mine.Stride step=5", "random", "all the data"}
    assert scores["mine.Stride step=1"] != scores["mine.Stride step=5"]


def selectors_of(sweep):
    return {
        line.split("|")[1].strip() for line in Path(sweep, "summary.md").read_text().splitlines()[2:] if "|" in line
    }


def test_a_setting_that_changes_no_pick_makes_no_second_selector(cli):
    np.save("scores.npy", POINTS[:, 0])
    swept = "selector=random,gist", "diversity=0.1,0.9"
    assert cli("-m", *POOL, "data.scores=scores.npy", *swept, "k=20", "out=s") is None
    assert selectors_of("s") == {"random", "gist diversity=0.1", "gist diversity=0.9", "all the data"}


def test_nested_and_separate_subsets_of_one_budget_stay_apart(cli):
    assert cli("-m", *POOL, "selector=herding", "k=20,[7,20]", "out=s") is None
    assert selectors_of("s") == {"herding", "herding k=[7,20]", "random", "all the data"}


def test_a_sample_that_leaves_far_fewer_picks_is_named(cli, monkeypatch, capsys):
    monkeypatch.setattr(_estimate, "MOST_ROWS", 50)
    assert cli("-m", *POOL, "selector=random", "k=30", "out=s") is None
    assert "about 4 picks stand for 30." in capsys.readouterr().out


def test_without_labels_objectives_do_not_rank_and_the_overlap_is_counted(cli, workdir):
    Path("conf/selector").mkdir(parents=True)
    for name, step in (("near", 1), ("far", 2)):
        Path(f"conf/selector/{name}.yaml").write_text(f"_target_: mine.Stride\nstep: {step}\n")
    assert cli("-m", POOL[0], "selector=near,far", "k=30", "out=s", "--config-dir", workdir / "conf") is None
    page = Path("s/summary.html").read_text()
    assert "do not rank them" in page.partition('class="lead">')[2].partition("</p>")[0]
    assert "<td>far</td><td>50</td>" in page and "about 10." in page and not Path("s/summary.tex").exists()


@pytest.mark.parametrize(
    "more, least, most",
    [
        (("data.costs=costs.npy", "k=100", "quota=balanced"), 80, 100),
        (("k=[10,0.1]", "selector.partition=labels"), 80, 100),
        (("k=10", "quota={0:4,1:6}", "data.preselected=had.npy"), 30, 50),  # Two classes of five.
        (("k=30", "data.avoid=leaks.npy", "data.avoid_within=0.01"), 80, 100),
        (("k=30", "data.labels=linear.npy"), 80, 100),
    ],
)
def test_the_estimate_follows_the_jobs_settings(cli, more, least, most):
    np.save("costs.npy", 1 + np.abs(POINTS[:, 0])), np.save("had.npy", [0, 1]), np.save("linear.npy", POINTS[:, 0])
    np.save("leaks.npy", POINTS[:9])
    assert cli("-m", *POOL, "selector=max_min", *more, "out=s") is None
    [job] = rows_of("s/summary.csv")
    assert least < float(job["estimated_accuracy"]) <= most


def test_an_interrupted_sweep_skips_what_it_finished_and_completes_the_rest(cli, monkeypatch):
    sweep, started, export = ("-m", *POOL, "selector=random", "k=10,20,30", "out=s"), [], _selection.export
    Path("r.csv").write_text("n\n" + "".join(f"r{row}\n" for row in range(300)))
    sweep += ("data.records=r.csv", "export=small.csv")

    def stopping(pool, picks, *rest):
        started.append(len(picks))
        if started == [10, 20]:
            raise KeyboardInterrupt
        return export(pool, picks, *rest)

    monkeypatch.setattr(_selection, "export", stopping)
    assert cli(*sweep) == 130 and Path("s/1/run.json").exists()
    np.save("x.npy", POINTS)  # The same content, written anew.
    assert cli(*sweep) is None and started == [10, 20, 20, 30] and len(rows_of("small-1.csv")) == 20
    assert [bool(job["estimated_accuracy"]) for job in rows_of("s/summary.csv")] == [True] * 3
    assert cli(*sweep, "overwrite=true") is None and len(started) == 7


@pytest.mark.parametrize("changed", ["settings", "input files", "selector code"])
def test_a_job_is_not_skipped_if_what_it_was_made_from_has_changed(cli, changed):
    sweep = ("-m", POOL[0], "selector._target_=mine.Stride", "k=10", "out=s")
    assert cli(*sweep) is None
    np.save("x.npy", POINTS + (changed == "input files"))
    Path("mine.py").write_text(CODE + "\n" * (changed == "selector code"))
    assert "1 of 1 jobs failed" in cli(*sweep, f"seed={int(changed == 'settings')}")
    assert f"with other {changed}:" in rows_of("s/summary.csv")[0]["error"]


@pytest.mark.parametrize("location", ["shards", "shards/{0..1}.npy", "memory://sweep-shards"])
def test_a_changed_shard_counts_as_a_changed_input(cli, location):
    def write(name, rows):
        with fsspec.open(f"{location.partition('/{')[0]}/{name}", "wb") as stream:
            np.save(stream, POINTS[:rows])

    sweep = ("-m", f"data.embeddings={location}", "selector=random", "out=s")
    write("0.npy", 20), write("1.npy", 20)
    assert cli(*sweep) is None and cli(*sweep) is None
    write("1.npy", 21)
    assert cli(*sweep) and "other input files" in rows_of("s/summary.csv")[0]["error"]


@pytest.mark.parametrize("changed", ["losses.npy", "model/config.json", "0.png", "mine.py"])
def test_files_that_no_data_setting_names_count_as_inputs(changed):
    np.save("losses.npy", LABELS)
    Path("model").mkdir()
    Path("model/config.json").write_text("{}")
    Path("list.csv").write_text("path\n0.png\n")
    Image.new("RGB", (4, 4)).save("0.png")
    settings = ["data.images=list.csv", "model.name=model", "+selector.losses=losses.npy", "+selector.separator=/"]
    GlobalHydra.instance().clear()
    with initialize_config_module("gist_select.configs", version_base="1.3"):
        config = compose("config", [*settings, "job=budget_curve", "job.methods=[mine.twice]", "out=s"])
    before = origin_of(config := OmegaConf.to_container(config, resolve=True))
    assert origin_of(config) == before
    Path(changed).write_bytes(Path(changed).read_bytes() + b"\n")
    assert origin_of(config) != before


def test_a_selector_of_ones_own_from_a_config_file_is_exported_and_curved(cli, workdir):
    Path("conf/selector").mkdir(parents=True)
    Path("conf/selector/wide.yaml").write_text("name: wide\n_target_: mine.Stride\nstep: 3\n")
    assert cli(*POOL, "selector=wide", "k=3", "out=a", "report=true", "--config-dir", workdir / "conf") is None
    assert gs.load_run("a").indices.tolist() == [0, 3, 6] and "that wide picks" in Path("a/report.html").read_text()
    assert cli(*POOL, "job=budget_curve", "job.methods=[herding,mine.one_class]", "job.budgets=[20]", "out=b") is None
    assert gs.load_run("b").point("mine.one_class", 20).gain < -50


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("selector._target_=mine.twice", "selector twice failed a check"),
        ("selector._target_=mine.absent", "mine.absent cannot be loaded"),
        ("selector._target_=mine.py", "dotted path"),
        ("selector._target_=mine.calls", "mine.calls cannot be loaded"),
        ("selector._target_=mine.Stride +selector.setp=2", "unexpected keyword argument 'setp'"),
        ("selector._target_=mine.twice selector.eps=0.1", "selector.eps only with"),
        ("+selector.step=2", "only with a selector of your own"),
        ("selector=gist +selector._target_=mine.twice", "give one"),
        ("k=[]", "empty"),
        ("k=[5,5]", "twice"),
        ("k=[5,301]", "300 candidates"),
    ],
)
def test_a_mistake_gets_one_line(cli, arguments, message):
    error = cli(*POOL, *arguments.split(), "out=run")
    assert message in error and "\n" not in error and not list(Path().glob("run/**/run.json"))


def test_a_list_of_budgets_gives_a_run_folder_and_an_export_for_each(cli):
    Path("r.csv").write_text("n\n" + "".join(f"r{row}\n" for row in range(300)))
    assert cli(POOL[0], "k=[0.1,12]", "data.records=r.csv", "export=small.csv", "out=run") is None
    expected = gs.select_nested(POINTS, [0.1, 12])
    assert [gs.load_run(folder) for folder in ("run/k-0.1", "run/k-12", "run")] == [*expected, expected[0]]
    assert [row["n"] for row in rows_of("small-12.csv")] == [f"r{row}" for row in sorted(expected[1].indices)]
    Path("run/k-12/model.pt").touch()
    assert cli(POOL[0], "k=5", "out=run", "overwrite=true") is None
    assert list(Path("run").glob("k-*")) == [Path("run/k-12")] and os.listdir("run/k-12") == ["model.pt"]
