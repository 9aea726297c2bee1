import os
import subprocess
import sys
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import pytest
import reference as ref
import torch
from llvmlite import ir

import gist_select as gs
from gist_select.kernels import _choice, _cpu, _instructions, _threads
from gist_select.spaces import _index, _rows

FEATURES = llvm.get_host_cpu_features().flatten()
CPU = torch.device("cpu")


def checked_in_a_process(argument, **environment):
    command = [sys.executable, Path(__file__).with_name("hard_pairs.py"), argument]
    return subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True, check=True).stdout


@pytest.mark.parametrize("chosen", _instructions.ALL, ids=lambda chosen: chosen.name)
@pytest.mark.slow
def test_no_processors_kernel_misses_a_pair(chosen):
    features = FEATURES
    for better in _instructions.ALL[: _instructions.ALL.index(chosen)]:
        features = features.replace(f"+{better.needs[0]},", f"-{better.needs[0]},")
    if _instructions.best_for(features) != chosen:
        pytest.skip(f"this processor lacks {chosen.name}")
    forced = {} if features == FEATURES else {"NUMBA_CPU_FEATURES": features}
    assert checked_in_a_process("cpu", OMP_NUM_THREADS="2", **forced).strip() == chosen.name


@pytest.mark.slow
def test_the_cards_kernel_misses_no_pair_in_tritons_interpreter():
    pytest.importorskip("triton")
    assert "Triton" in checked_in_a_process("triton", TRITON_INTERPRET="1")


@pytest.mark.parametrize("card", [80, 90, 120])
@pytest.mark.slow
def test_the_cards_kernel_compiles_to_8_bit_tensor_cores(card, tmp_path, monkeypatch):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget

    from gist_select.kernels._triton import STEP, TILE, list_pairs

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kinds = [*["*i8", "*i64", "*fp32", "i32"] * 2, "*i64", "*i64", "i32", *["constexpr"] * 3]
    sizes = {"WIDTH": 384, "TILE": TILE, "STEP": STEP}
    source = triton.compiler.ASTSource(list_pairs, dict(zip(list_pairs.arg_names, kinds, strict=True)), sizes)
    assert ".s32.s8.s8" in triton.compile(source, GPUTarget("cuda", card, 32), {"num_warps": 8}).asm["ptx"]


@pytest.mark.parametrize(
    "chosen, triple, instruction",
    [
        (_instructions.VNNI, "x86_64", "vpdpbusd"),
        (_instructions.AVX2, "x86_64", "vpmaddubsw"),
        (_instructions.ARM, "aarch64", "sdot"),
    ],
)
def test_the_tile_compiles_for_processors_that_this_one_is_not(chosen, triple, instruction):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = llvm.Target.from_triple(f"{triple}-unknown-linux-gnu")
    except RuntimeError:
        pytest.skip(f"this build of LLVM has no {triple}")
    function = ir.Function(ir.Module(), ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * 7), "tile")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(_instructions.emit_tile(builder, chosen, *function.args))
    machine = target.create_target_machine(features=",".join(f"+{need}" for need in chosen.needs))
    assert (
        machine.emit_assembly(llvm.parse_assembly(str(function.module))).count(instruction)
        == chosen.height * chosen.vectors
    )


def test_a_kernel_that_fails_its_trial_gives_way_with_a_message(monkeypatch, caplog):
    if _choice.kernel_for(CPU) is None:
        pytest.skip("this processor has no 8-bit kernel")
    monkeypatch.setattr(_cpu.CpuKernel, "survivors", lambda *_: iter(()))
    assert _choice._tried.__wrapped__(CPU) is None and "Using float32 on cpu" in caplog.text


@pytest.mark.parametrize("with_openmp", [True, False])
def test_threads_return_results_in_order_and_pass_errors_on(with_openmp, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if not with_openmp:
        monkeypatch.setattr(_threads, "_openmp", lambda: None)
    assert _threads.in_parallel(abs, range(0, -50, -1)) == list(range(50))
    with pytest.raises(ZeroDivisionError):
        _threads.in_parallel(lambda number: 1 / number, [2, 1, 0, 3])


def pool(kind):
    points = ref.labelled(3000, 30, 100)[0] * np.geomspace(1, 0.05, 100)
    if kind == "hard":
        points[100:400], points[7], points[500:600] = points[0], 1e4, points[1] + 1e-5 * points[500:600]
    return points.round() if kind == "whole" else points.astype(np.float32)


JOBS = {
    **{
        method: lambda points, method=method, **options: (
            gs.select(points, 0.3, scores=np.sin(points[:, 0]), method=method, **options).indices
        )
        for method in ("gist", "max_min", "mmr", "auto")
    },
    "avoid": lambda points, **options: (
        gs.select(points, 0.2, avoid=points[:700] + 0.01, preselected=range(2000, 2600), **options).indices
    ),
    "target": lambda points, **options: gs.select(points, 0.1, target=points[:50] + 0.1, **options).indices,
    "duplicates": lambda points, **options: gs.deduplicate(points, **options).originals,
    "graph": lambda points, **options: gs.knn_graph(points, 10, backend="torch", **options).indices,
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize(
    "kind, options, projected",
    [
        ("plain", {"metric": "cosine"}, False),
        ("hard", {}, False),
        ("whole", {}, False),
        ("plain", {}, True),
        ("hard", {}, True),
    ],
)
@pytest.mark.parametrize("streamed", [False, True])
def test_results_are_those_of_float32(job, kind, options, projected, streamed, monkeypatch):
    points, load = pool(kind), _rows.FramedRows._load

    def not_held(rows):
        norms, rows.resident = load(rows), None
        return norms

    if streamed:
        monkeypatch.setattr(_rows.FramedRows, "_load", not_held)
    monkeypatch.setattr(_rows, "KERNEL_WORK", np.inf)
    expected = JOBS[job](points, **options)
    monkeypatch.setattr(_rows, "KERNEL_WORK", 0)
    for limit in ("SKETCH_WORK", "FILTER_PAIRS", "FILTER_WORK", "KERNEL_PICKS") if projected else ():
        monkeypatch.setattr(_index, limit, 0)
    assert np.array_equal(JOBS[job](points, **options), expected)


@pytest.mark.parametrize("offset", [0, 1e4])
def test_the_plain_loop_for_few_dimensions_gives_the_same_picks(offset, monkeypatch):
    points = (np.random.default_rng(0).standard_cauchy((3000, 2)) + offset).astype(np.float32)
    expected = gs.select(points, 900, method="max_min")
    monkeypatch.setattr(_index, "MANY_ROWS", 0)
    assert gs.select(points, 900, method="max_min") == expected
