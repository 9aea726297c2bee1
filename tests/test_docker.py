"""What can be known of the images without a Docker engine. scripts/check_install runs their install script."""

import os
import re
import subprocess
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]


def test_every_dependency_of_the_images_is_pinned_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = dict(re.findall(r"^(\S+)==(\S+)$", (ROOT / "docker/constraints.txt").read_text(), re.MULTILINE))
    extras = ["cpu", "gpu", *re.search(r"\[\$flavour,(.*)\]", (ROOT / "docker/install").read_text())[1].split(",")]
    lines = project["dependencies"] + [line for extra in extras for line in project["optional-dependencies"][extra]]
    for requirement in map(Requirement, lines):
        assert pins[requirement.name] in requirement.specifier, requirement


def test_the_build_context_holds_what_is_copied():
    allowed = re.findall(r"^!(.*)", (ROOT / "docker/Dockerfile.dockerignore").read_text(), re.MULTILINE)
    copied = " ".join(re.findall(r"^COPY (.*) \S+$", (ROOT / "docker/Dockerfile").read_text(), re.MULTILINE)).split()
    assert sorted(copied) == sorted(allowed) and all((ROOT / path).exists() for path in copied)


def test_the_build_argument_chooses_pytorchs_index(tmp_path):
    (tmp_path / "python").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "python").chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    calls = subprocess.check_output(["bash", ROOT / "docker/install", "gpu", "cu126"], env=environment, text=True)
    torch, rest, verification = calls.splitlines()
    assert torch.endswith("/whl/cu126") and "[gpu," in rest and verification == "- gpu cu126"
    assert "constraints.txt" in torch and "constraints.txt" in rest
