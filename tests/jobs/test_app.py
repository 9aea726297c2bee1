import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference as ref
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra

import gist_select as gs
from gist_select.api._methods import METHODS

CONFIGS = Path(__file__).parents[2] / "configs"
POINTS, SCORES = ref.clustered(40, 4)
IDS = [f"{row:03}" for row in range(40)]


@pytest.fixture
def files(workdir):
    np.save("emb.npy", POINTS)
    np.save("scores.npy", SCORES)
    return ["data.embeddings=emb.npy", "data.scores=scores.npy", "k=8", "selector=gist"]


def table(path, *columns, rows=range(40), header="id,score"):
    with open(path, "w", newline="") as stream:
        csv.writer(stream).writerows([header.split(","), *([column[row] for column in columns] for row in rows)])


def picked(folder):
    with open(Path(folder, "selection.csv"), newline="") as stream:
        return list(csv.DictReader(stream))


def test_every_config_composes_and_every_method_has_one():
    GlobalHydra.instance().clear()
    with initialize_config_module("gist_select.configs", version_base="1.3"):
        for path in CONFIGS.glob("*/*.yaml"):
            assert compose("config", [f"{path.parent.name}={path.stem}"]).job.name
    assert {path.stem for path in CONFIGS.glob("selector/*.yaml")} == set(METHODS)


def test_the_default_job_writes_its_run_folder(cli, workdir, capsys):
    assert cli("report=true") is None
    [folder] = workdir.glob("outputs/*/*")
    assert str(folder) in capsys.readouterr().out
    record = json.loads((folder / "run.json").read_text())
    assert (record["format"], record["config"]["k"], record["figures"]["k"]) == (1, 0.1, 180)
    assert [int(row["index"]) for row in picked(folder)] == np.load(folder / "indices.npy").tolist()
    assert (folder / "report.html").read_text().count("data:image/png") > 40


@pytest.mark.parametrize("method", METHODS)
def test_a_stored_run_loads_as_the_librarys_result(cli, files, method):
    assert cli(*files, f"selector={method}", "out=run") is None
    assert gs.load_run("run") == gs.select(POINTS, 8, scores=SCORES, method=method)


def test_damaged_and_newer_runs_are_refused(cli, files):
    cli(*files, "out=run")
    np.save("run/indices.npy", np.arange(8))
    with pytest.raises(gs.FormatError, match="not the one that this run wrote"):
        gs.load_run("run")
    Path("run/run.json").write_text('{"format": 2}')
    with pytest.raises(gs.FormatError, match="format 2.*upgrade"):
        gs.load_run("run")


@pytest.mark.parametrize(
    "argument, message",
    [
        ("k=0", "k must be"),
        ("k=41", "40 candidates"),
        ("selector=best", "top_k"),
        ("colour=red", "colour"),
        ("k=1,2", "add -m"),
        ("k=[", "quotes"),
        ("data.scores=none.npy", "none.npy does not exist"),
        ("data.scores=emb.npy", "one number a row"),
        ("quota=equal", "needs labels"),
        ("out=emb.npy/run", "emb.npy"),
        ("overwrite=maybe", "true or false"),
        ("data.embeddings=null", "data.embeddings is missing"),
    ],
)
def test_a_mistake_gets_one_line(cli, files, argument, message, capsys):
    error = cli(*files, argument)
    assert error.startswith("gist-select: error: ") and message in error and "\n" not in error
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("name", ["my data", "données", "a,b", "k=3", "[x]", "it's", "007", "~x", "back\\"])
def test_awkward_paths_work_as_typed(cli, files, name):
    Path(name).mkdir()
    np.save(Path(name, f"{name}.npy"), POINTS)
    assert cli(*files, f"data.embeddings={name}/{name}.npy", f"out={name}") is None
    assert len(gs.load_run(name)) == 8


def test_files_with_ids_are_joined_by_id(cli, files):
    table("emb.csv", IDS, *POINTS.T, header="id,e0,e1,e2,e3")
    table(
        "rest.csv", SCORES, ["ab"[row % 2] for row in range(40)], IDS, rows=range(39, -1, -1), header="Margin,Class,ID"
    )
    Path("have.txt").write_text("003\n004\n")
    arguments = ["data.embeddings=emb.csv", "data.scores=rest.csv", "data.labels=rest.csv", "data.preselected=have.txt"]
    assert cli(*files, *arguments, "quota={a:6,b:2}", "out=run") is None
    expected = gs.select(
        POINTS, 8, scores=SCORES, method="gist", labels=np.arange(40) % 2, quota={0: 6, 1: 2}, preselected=[3, 4]
    )
    assert [row["id"] for row in picked("run")] == [IDS[row] for row in expected.indices]
    assert cli(*files, *arguments[:2], "data.preselected=run/selection.csv", "out=next") is None
    assert not set(gs.load_run("next").indices) & set(expected.indices)
    for rows, message in ((range(39), "lacks the id '039'"), ([*range(40), 5], "repeats the id '005'")):
        table("rest.csv", IDS, SCORES, rows=rows)
        assert message in cli(*files, *arguments[:2])


def test_shuffled_row_numbers_are_not_taken_by_position(cli, files):
    table("sorted.csv", range(40), SCORES, rows=np.argsort(SCORES), header=",score")
    assert "out of order" in cli(*files, "data.scores=sorted.csv")


def test_ids_and_labels_stay_text(cli, files):
    nasty = ["=1+1", "<script>alert(1)</script>", "${oc.env:HOME}", "@SUM(A1)", r"$\broken{$", "x;=2"]
    ids = [f"{nasty[row % 6]}{row}" for row in range(40)]
    table("named.csv", ids, SCORES, [nasty[row % 6] for row in range(40)], header="id,score,label")
    assert cli(*files, "data.scores=named.csv", "data.labels=named.csv", "k=40", "report=true", "out=run") is None
    assert json.loads(Path("run/ids.json").read_text()) == [ids[row] for row in np.load("run/indices.npy")]
    assert not any(cell[0] in "=@" for row in picked("run") for cell in row.values())
    page = Path("run/report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page


@pytest.mark.parametrize(
    "job, kind",
    [
        ("asymmetric_max_min", gs.Selection),
        ("max_sum", gs.Selection),
        ("densest_subgraph", gs.Selection),
        ("dcg_rank", gs.Ranking),
        ("diverse_sets", gs.DiverseSets),
    ],
)
def test_each_solver_job_has_an_example(cli, job, kind):
    assert cli(f"job={job}", "out=run") is None
    assert isinstance(gs.load_run("run"), kind)


def test_solver_jobs_read_files(cli):
    Path("roads.csv").write_text("from,to,km\nA,B,1\nB,C,1\nC,D,1\nD,A,1\n")
    Path("qrels").write_text("9 1 a 1\n9 1 b 1\n9 2 b 1\n")
    Path("letor").write_text("2 qid:1 1:0 #docid = x\n0 qid:1 1:0.1 #docid = y\n0 qid:1 1:9 #docid = z\n")
    assert cli("job=asymmetric_max_min", "job.input=roads.csv", "k=2", "out=a") is None
    assert [row["id"] for row in picked("a")] == ["A", "C"]
    assert cli("job=diverse_sets", "job.input=roads.csv", "job.family=matchings", "k=2", "out=b") is None
    assert gs.load_run("b").diversity == 4
    assert cli("job=dcg_rank", "job.input=qrels", "out=c") is None and Path("c/run.trec").read_text().startswith(
        "9 Q0 b 1"
    )
    assert cli("job=max_sum", "job.input=letor", "k=2", "out=d") is None and " y " not in Path("d/run.trec").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["basic", "joblib", pytest.param("ray", marks=pytest.mark.xdist_group("ray"))])
def test_a_sweep_has_a_folder_for_each_job_and_one_summary(files, workdir, launcher):
    sweep = ["-m", *files[:2], "selector=auto,submod", "k=0.2,99", "out=sweep", f"hydra/launcher={launcher}"]
    done = subprocess.run([sys.executable, "-m", "gist_select", *sweep], capture_output=True, text=True)
    assert done.returncode == 1 and "2 of 4 jobs failed" in done.stderr and "Traceback" not in done.stderr
    with open("sweep/summary.csv") as stream:
        assert [row["status"] for row in csv.DictReader(stream)] == ["done", "failed"] * 2
    for number, method in ((0, "auto"), (2, "submod")):
        assert gs.load_run(f"sweep/{number}") == gs.select(POINTS, 0.2, scores=SCORES, method=method)
    assert Path("sweep/summary.png").exists() and Path("sweep/summary.html").read_text().count("<details>") == 2
    assert len(list(workdir.glob("cache/graphs/*.npz"))) == 1
