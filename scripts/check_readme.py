"""Runs each gist-select command and each Python block of the README, on small files made for them.

The image model gets random weights, so that only the text model is downloaded.
"""

import csv
import itertools
import os
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np
import torch
import torchvision
from PIL import Image

README = Path(__file__).parents[1] / "README.md"
THINGS = ("card", "transfer", "refund", "top-up")
TROUBLES = ("is late", "failed, twice", 'says "pending"', "cost me €1.10", "is gone")


def write_inputs(folder: Path) -> None:
    rng = np.random.default_rng(0)
    for number in range(20):
        (kind := folder / "photos" / THINGS[number % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(0, 256, (4, 4, 3), np.uint8)).resize((32, 32)).save(kind / f"{number}.png")
    texts = itertools.product(("Help,", "Why", "Hello,"), THINGS, TROUBLES)
    rows = [(f"{start} my {thing} {trouble}", thing) for start, thing, trouble in texts]
    for name, part in (("train.csv", rows), ("test.csv", rows[:2])):
        with open(folder / name, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([("text", "category"), *part])
    weights = folder / "torch/hub/checkpoints" / torchvision.models.ResNet18_Weights.DEFAULT.url.rpartition("/")[2]
    weights.parent.mkdir(parents=True)
    torch.manual_seed(0)
    torch.save(torchvision.models.resnet18().state_dict(), weights)


def commands() -> list[tuple[str, list[str]]]:
    """Each example's first line, and what to run."""
    found, program = [], os.path.join(sysconfig.get_path("scripts"), "gist-select")
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", README.read_text("utf-8"), re.MULTILINE | re.DOTALL):
        if language == "python":
            found.append(("the Python block", [sys.executable, "-c", code]))
            continue
        for words in (shlex.split(line.removeprefix("$ "), comments=True) for line in code.splitlines()):
            if words[:1] == ["gist-select"]:
                found.append((shlex.join(words), [program, *words[1:]]))
    return found


def main() -> None:
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        environment = os.environ | {"TORCH_HOME": f"{folder}/torch", "GIST_SELECT_CACHE": f"{folder}/cache"}
        for name, command in commands():
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, errors="replace")
            exports = [word.removeprefix("export=") for word in command if word.startswith("export=")]
            failed = done.returncode != 0 or not all(Path(folder, export).exists() for export in exports)
            print(f"FAILED: {name}\n{done.stdout}{done.stderr}" if failed else f"ok: {name}", flush=True)
            failures += failed
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
