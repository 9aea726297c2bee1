"""Runs the manual's examples, builds its site, and checks that the API reference is whole."""

import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import gist_select as gs

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "examples/README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MADE_BY_US = ("Problem",)  # Users never call these classes.


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples_run_and_links_resolve(page, cli):
    """Each page's Python blocks in order, and its commands that need no files."""
    namespace = {}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), namespace)
    for line in "".join(blocks(page, "console")).splitlines():
        if line.startswith("$ gist-select"):
            assert cli(*shlex.split(line, comments=True)[2:]) is None, line
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert anchor in slugs, (target, anchor)


@pytest.mark.slow
def test_the_site_builds_strictly_with_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    reference = (tmp_path / "reference.html").read_text("utf-8")
    assert [name for name in gs.__all__ if f'id="gist_select.{name}"' not in reference] == []


def undescribed(function, documented):
    """The arguments that no docstring of `documented`, a class's bases included, gives a line."""
    text = "\n".join(inspect.getdoc(each) or "" for each in getattr(documented, "__mro__", [documented]))
    names = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    return [name for name in names if not re.search(rf"^\s+\**{name}: \S", text, re.MULTILINE)]


def test_every_public_argument_is_described():
    gaps = {}
    for name in gs.__all__:
        public = getattr(gs, name)
        if not inspect.isclass(public):
            gaps[name] = undescribed(public, public)
        elif not issubclass(public, Exception):
            gaps[name] = [] if name in MADE_BY_US else undescribed(public, public)
            for member in (member for member in vars(public) if not member.startswith("_")):
                if inspect.isfunction(method := getattr(public, member)) or inspect.ismethod(method):
                    gaps[f"{name}.{member}"] = undescribed(method, method)
    assert {name: missing for name, missing in gaps.items() if missing} == {}


def test_the_changelog_and_the_citation_have_this_version():
    assert re.findall(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[0] == gs.__version__
    assert f"\nversion: {gs.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
