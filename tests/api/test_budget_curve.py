import csv
import gzip
import re

import numpy as np
import pytest
import reference as ref
from pretend_gpu import PretendGpu, on_gpu
from pytest import approx

import gist_select as gs
from gist_select.api import _budget_curve, _trial

POINTS, LABELS, WRONG = ref.labelled(900, 8, 24, spread=3, wrong=0.25)


def test_the_curve_shows_that_selecting_helps_where_labels_are_wrong():
    curve = gs.budget_curve(POINTS, LABELS, budgets=[0.05, 360, 1.0], methods=["auto", "herding"])
    assert [(point.method, point.k) for point in curve.points] == [
        *((method, k) for method in ("auto", "herding", "random") for k in (36, 360, 720)),
        ("all", 720),
    ]
    small, random = curve.point("auto", 0.05), curve.point("random", 0.05)
    assert small.gain == approx(small.accuracy - random.accuracy) and small.gain > 10 and small.spread > 0
    assert curve.point("auto", 1.0).accuracy == approx(curve.point("all").accuracy) and curve.held_out == 180
    assert curve.verdict.startswith("Estimate") and f"{curve.point('all').accuracy:.1f}%" in curve.verdict


def test_held_out_rows_are_hidden_from_the_selection_and_the_probe(monkeypatch):
    shown, tests, select, probe = [], [], _budget_curve.select, _trial.ridge_score

    def watched_select(points, k, **options):
        shown.append((options["scores"].astype(int), points[:]))
        return select(points, k, **options)

    def watched_probe(features, classes, rows, test):
        assert not set(rows) & set(test) and {0, 1} <= set(rows)
        tests.append(test)
        return probe(features, classes, rows, test)

    monkeypatch.setattr(_budget_curve, "select", watched_select)
    monkeypatch.setattr(_trial, "ridge_score", watched_probe)
    gs.budget_curve(POINTS, LABELS, budgets=0.1, scores=np.arange(900), preselected=[0, 1], repeats=2)
    for (rows, points), test in zip(shown, (tests[0], tests[-1]), strict=True):
        assert sorted([*rows, *test]) == list(range(900)) and np.array_equal(points, POINTS[rows])
    assert set(tests[0]) != set(tests[-1])


def test_only_labelled_rows_judge_and_a_sample_is_called_one():
    partly = np.where(np.arange(900) < 500, LABELS, -1)
    assert gs.budget_curve(POINTS, partly, budgets=0.2, repeats=1).held_out == 100
    assert "a sample of 300 rows" in gs.budget_curve(POINTS, LABELS, budgets=0.2, repeats=1, max_rows=300).verdict


def test_a_matrix_and_fake_cuda_tensors_give_the_same_curve():
    options = {"budgets": 0.3, "repeats": 1, "logits": POINTS[:, :8]}
    expected = gs.budget_curve(POINTS, LABELS, **options)
    of_matrix = gs.budget_curve(ref.distances(POINTS), LABELS, metric="precomputed", **options)
    assert of_matrix.point("all").accuracy == approx(expected.point("all").accuracy)
    with PretendGpu():
        assert gs.budget_curve(on_gpu(POINTS), LABELS, **options) == expected


@pytest.mark.parametrize(
    "change, message",
    [
        ({"labels": None}, "needs labels"),
        ({"labels": np.zeros(900)}, "at least two classes"),
        ({"labels": LABELS[1:]}, "labels has 899 entries"),
        ({"budgets": []}, "budgets must not be empty"),
        ({"budgets": [0.1, 800]}, "only 720 candidates"),
        ({"methods": ["best"]}, "methods must be one of"),
        ({"held_out": 1e-6}, "held_out"),
        ({"quota": {0: 5}}, "quota must be one of"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(gs.InputError, match=message):
        gs.budget_curve(**{"embeddings": POINTS, "labels": LABELS, **change})


@pytest.fixture
def files(workdir):
    np.save("points.npy", POINTS)
    np.save("labels.npy", LABELS)
    return "data.embeddings=points.npy", "data.labels=labels.npy"


def test_the_job_stores_the_curve(cli, files, workdir):
    assert cli(*files, "job=budget_curve", "job.budgets=[0.1,0.5]", "out=run", "report=true") is None
    curve = gs.load_run("run")
    assert curve == gs.budget_curve(POINTS, LABELS, budgets=[0.1, 0.5])
    rows = list(csv.DictReader((workdir / "run/curve.csv").read_text().splitlines()))
    assert [float(row["gain"]) for row in rows] == [point.gain for point in curve.points]
    assert curve.verdict in (workdir / "run/report.html").read_text()
    assert "needs labels" in cli(files[0], "job=budget_curve", "out=other")
    assert "does not use k" in cli(*files, "job=budget_curve", "k=5", "out=other")


def test_a_run_with_labels_opens_with_the_verdict_and_lists_doubtful_rows(cli, files, workdir):
    assert cli(*files, "k=0.2", "out=run", "report=true") is None
    page, result = (workdir / "run/report.html").read_text(), gs.load_run("run")
    assert result == gs.select(POINTS, 0.2, labels=LABELS)
    assert re.search('</h1><p class="lead">Estimate: trained on the 20% that auto picks', page)
    listed = [int(row["index"]) for row in csv.DictReader((workdir / "run/doubtful.csv").read_text().splitlines())]
    assert listed == list(result.details.doubtful) and WRONG[listed].mean() > 0.9
    assert f"<td>row {listed[0]}</td>" in page
    assert cli(files[0], "out=run", "overwrite=true") is None and not (workdir / "run/doubtful.csv").exists()


def test_the_command_runs_on_banking77(cli, public_data, workdir):
    folder = public_data / "subsets" / "banking77"
    pool = f"data.embeddings={folder}/embeddings.npz", "data.embeddings_key=train", f"data.labels={folder}/train.csv.gz"
    assert cli(*pool, "k=0.05", "out=run", "report=true") is None
    with gzip.open(folder / "train.csv.gz", "rt", newline="") as stream:
        labels = np.array([row["label"] for row in csv.DictReader(stream)])
    assert len(set(labels[gs.load_run("run").indices])) == 77
    assert float(re.search(r"([\d.]+) ± [\d.]+ points above", (workdir / "run/report.html").read_text())[1]) > 2
