import csv

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from pretend_gpu import PretendGpu, on_gpu
from pytest import approx
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict

import gist_select as gs

POINTS, TRUE, _ = ref.labelled(1500, 5, 8)
NAMES = np.array(["e", "d", "c", "b", "a"])
WRONG = (np.arange(1500) < 200) & (TRUE == 1)
GIVEN = np.where(WRONG, 2, TRUE)
NUMBERS = POINTS[:, 0] + 0.1 * np.sin(np.arange(1500)) + 30 * WRONG
FLAGS = np.eye(5, dtype=int)[TRUE] | np.eye(5, dtype=int)[(TRUE + 1) % 5]
TAGGED = FLAGS * ~(WRONG[:, None] & (np.arange(5) == 2))


def finds_the_wrong_rows(check):
    return len(set(check.doubtful) ^ set(np.flatnonzero(WRONG))) <= 4


def test_one_way_mistakes_are_listed_with_their_right_class():
    check = gs.check_labels(POINTS, NAMES[GIVEN])
    assert finds_the_wrong_rows(check) and (check.suggested != NAMES[TRUE]).sum() <= 6
    assert check.confused[0][:2] == ("c", "d") and "'c' should be 'd'" in check.summary
    assert (np.diff(check.doubt[check.doubtful]) <= 0).all() and check.doubt.shape == (1500,)


def test_wrong_numbers_and_missing_tags_are_listed():
    check = gs.check_labels(POINTS, NUMBERS)
    assert check.kind == "numbers" and finds_the_wrong_rows(check)
    assert np.median(np.abs(check.suggested - POINTS[:, 0])[WRONG]) < 8
    check = gs.check_labels(POINTS, [NAMES[row > 0].tolist() for row in TAGGED])
    assert check.kind == "sets" and finds_the_wrong_rows(check) and check.confused[0][:2] == (None, "c")
    assert set(check.suggested[check.doubtful[0]]) == {"c", "d"}


@pytest.mark.parametrize("labels", [GIVEN, NUMBERS, TAGGED])
@pytest.mark.parametrize("options", [{}, {"seed": 3, "partition": 2}, {"costs": np.ones(1500)}])
def test_select_lists_the_same_rows(labels, options):
    check, details = gs.check_labels(POINTS, labels), gs.select(POINTS, 0.2, labels=labels, **options).details
    assert list(details.doubtful) == check.doubtful.tolist()
    assert np.array_equal(details.suggested, check.suggested[check.doubtful])


@pytest.mark.parametrize("labels", [GIVEN, NUMBERS, TAGGED])
def test_fake_cuda_tensors_give_the_same_list(labels):
    expected = gs.check_labels(POINTS, labels).doubtful
    with PretendGpu():
        assert set(gs.check_labels(on_gpu(POINTS), labels).doubtful) == set(expected)


def test_mistakes_in_a_small_class_are_found_and_not_favoured():
    points, labels = np.random.default_rng(11).standard_normal((4000, 16)), np.zeros(4000, int)
    points[:200, 0] += 10
    labels[40:200] = 1
    result = gs.select(points, 0.3, labels=labels)
    assert len(result.details.doubtful) >= 20 and max(result.details.doubtful) < 40
    assert (result.indices < 40).sum() <= 0.3 * 40


@pytest.mark.parametrize("labels", [GIVEN, NAMES[GIVEN], GIVEN + 10])
def test_out_of_sample_probabilities_judge_without_embeddings(labels):
    odds = cross_val_predict(LogisticRegression(), POINTS, labels, method="predict_proba")
    check = gs.check_labels(None, labels, logits=odds)
    assert finds_the_wrong_rows(check) and check.suggested[check.doubtful[0]] == labels[301]


def test_predictions_judge_numbers_and_sets():
    assert finds_the_wrong_rows(gs.check_labels(None, NUMBERS, logits=POINTS[:, 0]))
    assert finds_the_wrong_rows(gs.check_labels(None, TAGGED, logits=0.02 + 0.96 * FLAGS))
    assert finds_the_wrong_rows(gs.check_labels(None, TAGGED, logits=8.0 * FLAGS - 4))


def test_dynamics_judge_alone_or_beside_the_probe():
    dynamics, logits = gs.Dynamics(1500), torch.tensor(5 * np.eye(5)[TRUE] + 0.1 * POINTS[:, :5])
    dynamics.record(torch.arange(1500), logits, torch.tensor(GIVEN))
    assert finds_the_wrong_rows(gs.check_labels(None, GIVEN, dynamics=dynamics))
    check = gs.check_labels(POINTS, GIVEN, dynamics=dynamics)
    assert finds_the_wrong_rows(check) and (check.suggested[WRONG] == 1).all()


def test_an_empty_list_is_not_passed_off_as_good_news():
    assert "could not be checked" in gs.check_labels(POINTS, np.random.default_rng(0).permutation(TRUE)).summary
    assert "trained on a row" in gs.check_labels(POINTS, GIVEN, logits=9.0 * np.eye(5)[GIVEN]).summary


@pytest.mark.parametrize(
    "embeddings, labels, logits, message",
    [
        (None, GIVEN, None, "embeddings, logits or dynamics"),
        (POINTS, [None] * 1500, None, "no label"),
        (POINTS, GIVEN[1:], None, "1499"),
        (None, GIVEN, POINTS[1:, :5], "1499"),
        (None, GIVEN, POINTS[:, :3], "holds the class 4"),
        (None, NAMES[GIVEN], POINTS, "8 columns for 5 labels"),
    ],
)
def test_bad_input_is_named(embeddings, labels, logits, message):
    with pytest.raises(gs.InputError, match=message):
        gs.check_labels(embeddings, labels, logits=logits)


@pytest.mark.parametrize(
    "file, table, key",
    [
        ("y.csv", {"label": NAMES[GIVEN]}, "label"),
        ("y.csv", {"price": NUMBERS}, "price"),
        ("y.csv", {"tags": ["|".join(NAMES[row > 0]) for row in TAGGED]}, "tags"),
        ("y.csv", dict(zip(NAMES, TAGGED.T, strict=True)), "[a,b,c,d,e]"),
        ("y.parquet", {"tags": [NAMES[row > 0].tolist() for row in TAGGED]}, "tags"),
        ("y.parquet", {"tags": [np.flatnonzero(row) for row in TAGGED]}, "tags"),
        ("y.jsonl", {"tags": [NAMES[row > 0].tolist() for row in TAGGED]}, "tags"),
        ("y.npy", TAGGED, "null"),
    ],
)
def test_the_job_reads_every_kind_and_stores_its_list(cli, workdir, file, table, key):
    np.save("x.npy", POINTS)
    writers = {
        "y.csv": lambda: pd.DataFrame(table).to_csv(file, index=False),
        "y.parquet": lambda: pd.DataFrame(table).to_parquet(file),
        "y.jsonl": lambda: pd.DataFrame(table).to_json(file, orient="records", lines=True),
        "y.npy": lambda: np.save(file, table),
    }
    writers[file]()
    given = "data.embeddings=x.npy", f"data.labels={file}", f"data.labels_key={key}"
    assert cli("job=check_labels", *given, "out=run", "report=true") is None
    check, rows = gs.load_run("run"), list(csv.DictReader((workdir / "run/doubtful.csv").read_text().splitlines()))
    assert finds_the_wrong_rows(check) and [int(row["index"]) for row in rows] == check.doubtful.tolist()
    assert rows[0]["suggested"] not in ("", rows[0]["label"]) and len(check.suggested) == 1500
    assert float(rows[0]["doubt"]) == approx(check.doubt.max(), abs=1e-4)
    assert "<th>suggested</th>" in (workdir / "run/report.html").read_text()
    if file == "y.csv":
        assert cli(*given, "out=picks", "report=true") is None
        assert (workdir / "picks/doubtful.csv").read_text().startswith("rank,index,id,label,score,suggested")


def test_a_stored_check_equals_the_functions_and_damage_is_noticed(cli, workdir):
    np.save("x.npy", POINTS)
    np.save("y.npy", NAMES[GIVEN])
    assert cli("job=check_labels", "data.embeddings=x.npy", "data.labels=y.npy", "out=run") is None
    assert gs.load_run("run") == gs.check_labels(POINTS, NAMES[GIVEN])
    (workdir / "run/label_check.json").write_text("{}")
    with pytest.raises(gs.FormatError, match="not the one"):
        gs.load_run("run")
