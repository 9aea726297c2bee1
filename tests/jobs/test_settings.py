"""A setting that a job cannot use is refused, and one that it can use is not."""

from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(autouse=True)
def files(workdir):
    np.save("matrix.npy", 1 - np.eye(12))
    np.save("scores.npy", np.arange(12.0))
    Path("roads.csv").write_text("from;to;a;b\nA;B;1;2\nB;C;1;2\nC;A;1;2\n")
    Path("letor").write_text("2 qid:1 1:1 2:0\n0 qid:1 1:0.1 2:1\n0 qid:1 1:9 2:9\n")


@pytest.mark.parametrize(
    "command",
    [
        "data.test_images=test",
        "model.name=resnet50",
        "data.texts=roads.csv model.layer=fc",
        "data.texts=roads.csv data.embeddings=matrix.npy model.name=other",
        "job=check_labels quota=equal",
        "data.texts=roads.csv export=a.jsonl export_escaped=true",
        "data.texts=roads.csv export=a.csv export_links=true",
        "data.avoid_within=0.1",
        "job=deduplicate k=3",
        "job=deduplicate data.target=matrix.npy",
        "job=budget_curve data.avoid=matrix.npy",
        "job=budget_curve export=a.csv",
        "job=protocol data.avoid=matrix.npy",
        "data.skip_unreadable=true",
        "data.labels_key=y",
        "data.merge_labels=false",
        "data.logits_kind=logits",
        "data.delimiter=tab",
        "data.embeddings=matrix.npy data.score=entropy",
        "selector=random selector.eps=0.1",
        "graph.backend=torch",
        "selector.diversity=0.2 diversity=0.3",
        "+data.lables=y.csv",
        "+engine.workers=2",
        "+train.epochs=2",
        "job=protocol model.name=resnet50",
        "job=protocol data.embeddings=matrix.npy",
        "experiment=fashion_mnist data.test_images=test",
        "job=dcg_rank k=3",
        "job=dcg_rank job.gamma=0.1",
        "job=dcg_rank +job.lam=2",
        "job=max_sum selector=gist",
        "job=max_sum engine=ray",
        "job=max_sum metric=cosine",
        "job=max_sum job.algorithm=greedy job.time_limit=3",
        "job=max_sum job.input=letor data.scores=scores.npy",
        "job=asymmetric_max_min job.input=matrix.npy job.weight_offset=1",
        "job=asymmetric_max_min data.preselected=scores.npy",
        "job=densest_subgraph quota={a:1}",
        "job=diverse_sets job.max_size=2",
        "job=diverse_sets device=cuda",
        "-m k=3,4 data.test_images=test",
        "-m selector=random,top_k selector.eps=0.1,0.2",
    ],
)
def test_the_last_setting_is_refused_before_any_work(cli, command):
    key = command.split()[-1].partition("=")[0].lstrip("+")
    error = cli(*command.split(), "out=run")
    assert f" {key}" in error and "Leave" in error and "\n" not in error
    assert not list(Path().glob("run/**/run.json"))


@pytest.mark.parametrize(
    "command",
    [
        "data.embeddings=matrix.npy data.test_images=null model.name=resnet18 selector=random seed=3 device=cpu",
        "data.embeddings=matrix.npy selector=submod graph.backend=torch k=3",
        "+name=matrix data.embeddings=${name}.npy",
        "job=dcg_rank memory=4GB device=cpu cache=elsewhere seed=1 progress=false",
        "job=max_sum job.input=letor metric=cosine k=2",
        "job=max_sum job.input=matrix.npy metric=precomputed data.scores=scores.npy job.iterations=10",
        "job=asymmetric_max_min job.input=roads.csv data.delimiter=semicolon job.weight_column=3 k=2",
        "-m data.embeddings=matrix.npy selector=gist,random diversity=0.3 selector.eps=0.1 k=3",
        "-m job=dcg_rank,densest_subgraph k=3",
    ],
)
def test_settings_with_an_effect_are_taken(cli, command):
    assert cli(*command.split(), "out=run") is None
    assert len(list(Path().glob("run/**/run.json"))) == (2 if command.startswith("-m") else 1)


def test_the_kind_of_logits_also_applies_to_those_of_a_model(cli):
    error = cli("data.images=nowhere", "data.logits_kind=logits")
    assert "nowhere" in error and "logits_kind" not in error


def test_a_users_config_file_is_held_to_the_same_rule(cli, workdir):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/leaky.yaml").write_text("# @package _global_\ndata:\n  test_images: test\n")
    assert "data.test_images only with data.images" in cli("experiment=leaky", "--config-dir", workdir / "mine")
