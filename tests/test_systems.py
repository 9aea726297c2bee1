"""Rules of macOS and Windows, as far as Linux can imitate them."""

import ast
import sys
from pathlib import Path

import numpy as np
import pytest
import reference as ref
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import gist_select as gs
from gist_select.jobs import _machine
from gist_select.neighbors import _builder, _indexes

POINTS = ref.clustered(200, 8)[0].astype(np.float32)
SOURCES = sorted((Path(__file__).parents[1] / "gist_select").rglob("*.py"))
UNIX_MODULES = {"fcntl", "grp", "pty", "pwd", "resource", "termios"}
UNIX_NAMES = {
    "os": {"fork", "getuid", "killpg", "posix_fallocate", "pread", "sched_getaffinity", "statvfs", "sysconf", "uname"},
    "signal": {"SIGALRM", "SIGHUP", "SIGKILL", "SIGPIPE", "alarm", "pthread_kill", "pthread_sigmask", "setitimer"},
}


class OnApple(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    device = torch.device("mps")


class AppleGpu(TorchFunctionMode):
    """Its tensors can be looked at and copied to the host, and nothing else."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        result, name = function(*arguments, **options or {}), getattr(function, "__name__", "")
        if not isinstance(result, torch.Tensor) or OnApple not in map(type, tree_leaves((arguments, options))):
            return result
        assert name in ("cpu", "detach", "__getitem__"), f"{name} computes on Apple's GPU, which has no float64"
        return result.as_subclass(torch.Tensor if name == "cpu" else OnApple)


@pytest.mark.parametrize(
    "call",
    [
        lambda points: gs.select(points, 5, scores=points[:, 0].cpu().abs(), method="gist").indices,
        lambda points: gs.select(points, 5, logits=points, metric="cosine").indices,
        lambda points: gs.deduplicate(points, threshold=0.01).keep,
        lambda points: gs.knn_graph(points, 3, backend="torch").indices,
        gs.margin,
    ],
)
def test_tensors_on_apples_gpu_are_computed_with_on_the_cpu(call):
    expected = call(torch.from_numpy(POINTS))
    with AppleGpu():
        assert call(torch.from_numpy(POINTS).as_subclass(OnApple)).tolist() == expected.tolist()


def test_on_macos_faiss_loads_only_on_request_and_after_a_trial(monkeypatch):
    expected = gs.knn_graph(POINTS, 3, backend="torch").indices.tolist()
    monkeypatch.setattr(_indexes, "sys", type("Mac", (), {"platform": "darwin", "executable": sys.executable}))
    monkeypatch.setattr(_indexes, "_BOTH_IN_THREADS", "import os; os._exit(134)")
    monkeypatch.setattr(_builder, "EXACT_WORK", 0)
    monkeypatch.setenv("GIST_SELECT_KERNEL", "float32")
    monkeypatch.setitem(sys.modules, "faiss", None)  # An import of it would fail.
    monkeypatch.setattr(_indexes, "has_faiss", lambda: True)
    monkeypatch.setattr(_machine, "has_faiss", lambda: True)
    _indexes.runs_beside_torch.cache_clear()
    try:
        for backend in ("auto", "exact"):
            assert gs.knn_graph(POINTS, 3, backend=backend, device="cpu").indices.tolist() == expected
        with pytest.raises(gs.InputError, match="FAISS and PyTorch crash in one process"):
            gs.knn_graph(POINTS, 3, backend="faiss")
        assert _machine.survey().facts["FAISS"] == "crashes beside PyTorch"
    finally:
        _indexes.runs_beside_torch.cache_clear()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "darwin", reason="there it may rightly fail")
def test_the_trial_passes_where_faiss_and_torch_get_along():
    assert _indexes.runs_beside_torch.__wrapped__()


def nodes(kind):
    for path in SOURCES:
        source = path.read_text(encoding="utf-8")
        yield from ((path, source, node) for node in ast.walk(ast.parse(source)) if isinstance(node, kind))


def test_nothing_that_windows_lacks_is_used_unasked():
    for path, source, node in nodes(ast.Import | ast.ImportFrom | ast.Attribute):
        if isinstance(node, ast.Attribute):
            module = getattr(node.value, "id", "")
            if node.attr in UNIX_NAMES.get(module, ()):
                assert f'hasattr({module}, "{node.attr}")' in source, f"{path}:{node.lineno}"
        else:
            names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
            assert not UNIX_MODULES.intersection(names), f"{path}:{node.lineno}"


def test_text_files_are_opened_with_an_encoding():
    """Windows's default is not UTF-8."""
    without = []
    for path, _, call in nodes(ast.Call):
        name = getattr(call.func, "attr", None)
        given = {keyword.arg for keyword in call.keywords}
        modes = [part.value for part in call.args if isinstance(part, ast.Constant)]
        opens = "open" in (name, getattr(call.func, "id", None)) and {"r", "w", "a", "rt", "wt"}.intersection(modes)
        bare = {"read_text": 0, "write_text": 1}.get(name) == len(call.args)
        bare |= getattr(call.func, "id", None) == "open" and len(call.args) == 1
        if (opens or bare) and "encoding" not in given:
            without.append(f"{path.name}:{call.lineno}")
    assert without == []
