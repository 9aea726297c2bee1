import csv
import json
from pathlib import Path

import numpy as np
import pytest

import gist_select as gs

POINTS = np.random.default_rng(0).normal(size=(50, 4))
ROUND = ("job=label_next", "data.embeddings=pool.csv", "k=20", "progress=false")


def write(path, rows):
    with open(path, "w", newline="") as stream:
        csv.writer(stream).writerows(rows)


def labelled(folder, count):
    """Fill in the first labels of a round's table, and return all of its rows."""
    with open(f"{folder}/selection.csv", newline="") as stream:
        header, *rows = csv.reader(stream)
    for number, row in enumerate(rows[:count]):
        row[header.index("label")] = ("cat", "dog")[number % 2]
    write(f"{folder}/selection.csv", [header, *rows])
    return [int(row[header.index("index")]) for row in rows]


@pytest.mark.parametrize("with_ids", [True, False])
def test_rounds_hand_out_each_row_once_until_none_is_left(cli, with_ids):
    table = [["id", *"abcd"], *([f"r{row}", *point] for row, point in enumerate(POINTS))]
    write("pool.csv", [row[0 if with_ids else 1 :] for row in table])
    assert cli(*ROUND, "out=1") is None
    first = labelled("1", 20)
    assert cli(*ROUND, "data.labels=1/selection.csv", "out=2") is None
    second, back = labelled("2", 15), "data.labels=[1/selection.csv,2/selection.csv]"
    assert len({*first, *second}) == 40
    assert cli(*ROUND, back, "out=again") is None
    assert set(gs.load_run("again").indices) == set(range(50)) - {*first, *second[:15]}
    assert cli(*ROUND, back, "data.preselected=[./1,./2]", "out=3") is None
    assert sorted([*first, *second, *labelled("3", 10)]) == list(range(50))
    figures = json.loads(Path("3/run.json").read_text())["figures"]
    assert [figures[name] for name in ("labelled", "awaited", "left")] == [35, 5, 0]
    assert "no row is left" in cli(*ROUND, back, "data.preselected=[./2,./3]", "out=4")


def test_the_next_rows_come_from_what_the_labelled_ones_leave_uncovered(cli):
    np.save("x.npy", POINTS + 30 * (np.arange(50) < 25)[:, None])
    np.save("y.npy", np.where(np.arange(50) < 10, np.arange(50) % 3, -1))
    assert cli("job=label_next", "data.embeddings=x.npy", "data.labels=y.npy", "k=8", "out=run") is None
    assert gs.load_run("run").indices.min() >= 25


@pytest.mark.parametrize("back", ["1/selection.csv", "back.csv", "[first.csv,1/selection.csv]"])
def test_rows_that_had_a_label_from_the_start_stay_closed(cli, back):
    np.save("x.npy", POINTS)
    rows = [[f"r{row}", f"text number {row}", "cat" * (row < 10)] for row in range(50)]
    write("pool.csv", [["id", "text", "label"], *rows])
    write("first.csv", [["id", "label"], *([f"r{row}", "dog"] for row in range(8, 12))])
    job = ("job=label_next", "data.texts=pool.csv", "data.embeddings=x.npy", "selector=random")
    assert cli(*job, "k=10", "out=1") is None
    first = labelled("1", 10)
    write("back.csv", [["id", "label"], *([f"r{row}", "dog"] for row in first)])
    assert cli(*job, "k=50", f"data.labels={back}", "out=2") is None
    assert set(gs.load_run("2").indices) == set(range(12 if "first" in back else 10, 50)) - set(first)


def test_a_column_that_is_full_is_replaced_by_the_rounds(cli):
    np.save("x.npy", POINTS)
    write("pool.csv", [["text", "label"], *([f"text number {row}", "old"] for row in range(50))])
    job = ("job=label_next", "data.texts=pool.csv", "data.embeddings=x.npy", "selector=random")
    assert cli(*job, "k=10", "data.labels_key=none", "out=1") is None
    first = labelled("1", 10)
    assert cli(*job, "k=50", "data.labels=1/selection.csv", "out=2") is None
    assert set(gs.load_run("2").indices) == set(range(50)) - set(first)
