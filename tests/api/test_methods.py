"""A built-in method is one record, from which the rest of the package learns its traits."""

import ast
from pathlib import Path

import numpy as np
import pytest

import gist_select as gs
from gist_select._result import Guarantee
from gist_select.api._methods import METHODS
from gist_select.selectors._method import Method, Picks


def test_no_code_compares_the_name_of_a_method():
    for path in Path(gs.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Compare) and ast.unparse(node.left).endswith(("method", "method.name")):
                names = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                assert names & set(METHODS) <= {"random"}, f"{path}: {ast.unparse(node)}"  # The baseline of curves.


def test_a_new_record_brings_its_traits_to_the_library_and_the_command(cli, monkeypatch):
    seen = []

    def first(request):
        seen.append((request.space.route, request.eps, request.side_info.classes is not None))
        return Picks(request.budget.first_in(np.arange(request.space.size)), Guarantee(None, "the first rows"))

    traits = {"reads": ("labels", "eps"), "needs_classes": True, "needs_graph": True, "distance": "mean"}
    monkeypatch.setitem(METHODS, "first", Method("first", first, **traits))
    points, labels = np.arange(20.0)[:, None] ** 2, np.arange(20) % 2
    assert gs.select(points, 3, method="first").diversity == pytest.approx((1 + 4 + 3) / 3)
    with pytest.raises(gs.InputError, match="first, partition='labels' .* need classes"):
        gs.select(points, 3, labels=labels, label_kind="numbers", method="first")
    np.save("x.npy", points), np.save("y.npy", labels)
    assert cli("data.embeddings=x.npy", "data.labels=y.npy", "selector.name=first", "selector.eps=0.2", "k=3") is None
    assert seen[-1] == ("graph", 0.2, True)
