import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import gist_select as gs

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"_cli", "__main__", "jobs"},
    {"data", "instances", "embedding", "report", "training"},
    {"api"},
    {"engines"},
    {"selectors"},
    {"solvers"},
    {"evidence", "utilities", "constraints", "words"},
    {"spaces", "neighbors"},
    {"kernels"},
]


def layer(name):
    return next((depth for depth, names in enumerate(LAYERS) if name in names), len(LAYERS))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_only_the_top_knows_hydra():
    for path in (ROOT / "gist_select").rglob("*.py"):
        own = layer(path.relative_to(ROOT / "gist_select").parts[0].removesuffix(".py"))
        for package, *inner in (name.split(".") for name in imports(path)):
            assert own == 0 or package not in ("hydra", "omegaconf"), path
            if package == "gist_select":
                assert (layer(inner[0]) if inner and inner[0] not in gs.__all__ else 0) >= own, (path, inner)


def test_no_modules_import_each_other_in_a_circle():
    paths = (ROOT / "gist_select").rglob("_[a-z]*.py")
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    graph = {
        module: {part for name in imports(path) for part in (name, name.rpartition(".")[0]) if part in modules}
        for module, path in modules.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(modules)


def test_only_the_exported_names_are_public():
    modules = [path for path in (ROOT / "gist_select").rglob("*.py") if not path.name.startswith("_")]
    assert modules == []
    assert sorted(re.findall(r" as (\w+)", (ROOT / "gist_select/__init__.pyi").read_text())) == gs.__all__
    manual = (ROOT / "docs/python.md").read_text()
    for name in gs.__all__:
        assert getattr(gs, name).__doc__
        assert re.search(rf"\b{name}\b", manual), name


def loaded_by(code):
    code = f"import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr)); {code}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return done.stdout, set(done.stderr.split())


@pytest.mark.parametrize("use", ["", "gs.select([[0], [1], [3]], 2)"])
def test_the_library_loads_no_heavy_extra_and_prints_nothing(use):
    printed, modules = loaded_by(f"import gist_select as gs; {use}")
    assert not modules & {"faiss", "ray", "hydra", "matplotlib"}
    assert printed == ""


def test_help_shows_an_example_without_loading_torch():
    printed, modules = loaded_by("from gist_select._cli import main; sys.argv[1:] = ['--help']; main()")
    assert "gist-select data.embeddings=" in printed[:400]
    assert "torch" not in modules
