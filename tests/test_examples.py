"""Runs the programs of examples/ on small data."""

import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(workdir, monkeypatch, capsys):
    def run_example(name, arguments=""):
        monkeypatch.setattr(sys, "argv", [name, *arguments.split()])
        with torch.random.fork_rng([]):
            runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run_example


def test_prune_and_train(run):
    rng = np.random.default_rng(0)
    for split, count in (("train", 20), ("test", 3)):
        for channel, name in enumerate(("red", "green")):
            Path(split, name).mkdir(parents=True)
            for number in range(count):
                pixels = rng.integers(0, 120, (4, 4, 3)) + 130 * (np.arange(3) == channel)
                Image.fromarray(pixels.astype(np.uint8)).resize((32, 32)).save(f"{split}/{name}/{number}.png")
    Path("train/red/leak.png").write_bytes(Path("test/red/0.png").read_bytes())
    said = run("prune_and_train.py", "train test --size 32 --epochs 1 --share 0.2")
    assert re.search(r"Picked 8 of 41 images, and left out [1-9]", said) and "Trained on 8 images" in said


def test_label_in_rounds(run):
    rounds = re.findall(r"(\d+) labels, test accuracy ([\d.]+)%", run("label_in_rounds.py"))
    assert [count for count, _ in rounds] == ["30", "60", "90", "120"]
    assert float(rounds[-1][1]) > max(88, float(rounds[0][1]))


def test_clean_for_tuning(run):
    topics = ["bees", "tides", "chess", "lava", "taxes", "violins", "glaciers", "yeast", "comets", "knots", "tennis"]
    lines = [json.dumps({"instruction": f"Tell me about {topic}.", "output": f"On {topic}, then."}) for topic in topics]
    Path("train.jsonl").write_text("\n".join([*lines, *lines[1:4]]) + "\n")
    Path("test.jsonl").write_text(lines[0] + "\n")
    said = run("clean_for_tuning.py", "train.jsonl test.jsonl out.jsonl --tokens 80")
    written = Path("out.jsonl").read_text().splitlines()
    assert "Dropped 4 copies, 1 of them" in said and 65 < int(re.search(r"with (\d+) tokens", said)[1]) <= 80
    assert len(set(written)) == len(written) > 3 and set(written) < set(lines[1:])


def test_the_sweep_of_an_own_selector(cli, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "own_selector")
    command = shlex.split((EXAMPLES / "own_selector/sweep.sh").read_text(), comments=True)
    assert command[0] == "gist-select" and cli(*command[1:-1], "k=0.02", "seed=0") is None
    assert "| my_selector.far_and_hard |" in Path("runs/sweep/summary.md").read_text("utf-8")
