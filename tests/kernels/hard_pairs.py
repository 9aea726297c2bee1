"""Checks one kernel against float64 on rows that round badly. Run by test_kernels.py, in a process for each kernel."""

import sys

import numpy as np
import torch

from gist_select.kernels import _choice
from gist_select.kernels._kernel import ERROR, NORM, SCALE, rotation

KINDS = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "heavy tails": lambda rng, shape: rng.standard_cauchy(shape),
    "sparse": lambda rng, shape: rng.standard_normal(shape) * (rng.random(shape) < 0.05),
    "offset": lambda rng, shape: 1e4 + rng.standard_normal(shape),
    "bursts": lambda rng, shape: rng.standard_normal((9, shape[1]))[rng.integers(9, size=shape[0])],
    "lengths": lambda rng, shape: rng.standard_normal(shape) * 10.0 ** rng.integers(-25, 12, (shape[0], 1)),
    # One coordinate becomes a row of equal ones by the rotation, and these are the largest codes.
    "saturating": lambda rng, shape: (
        np.repeat(rng.choice([-1.0, 1.0], (shape[0], 1)), shape[1], 1)
        * (np.arange(shape[1]) < rotation(shape[1])[1])
        * np.sign(rotation(shape[1])[0])
    ),
    "whole": lambda rng, shape: rng.integers(-1, 2, shape).astype(float),
}


def check(kernel, widths, sizes):
    rng, listed_in_all = np.random.default_rng(0), 0
    for width in widths:
        for kind, make in KINDS.items():
            count, others = rng.integers(1, sizes, 2)
            points = make(rng, (count + others, width)).astype(np.float32)
            table, exact = kernel.operand(torch.from_numpy(points)), points.astype(np.float64)
            facts, codes = table.rounded.facts.double().numpy(), table.rounded.codes.double().numpy()
            lengths = np.linalg.norm(codes, axis=1) * facts[:, SCALE]
            assert np.allclose(lengths**2, facts[:, NORM], 1e-6, 1e-37), (width, kind)
            assert (np.abs(lengths - np.linalg.norm(exact, axis=1)) <= facts[:, ERROR]).all(), (width, kind)
            rows, targets = np.split(rng.permutation(len(points)), [count])
            gaps = np.linalg.norm(exact[rows, None] - exact[targets], axis=2)
            radii = np.sort(gaps, 0)[rng.integers(min(count, 4), size=others), np.arange(others)]  # On the threshold.
            radii[rng.integers(others)] = rng.choice([0, np.inf])
            listed, crowded = np.zeros(gaps.shape, int), np.zeros(gaps.shape, bool)
            most = int(rng.choice([40, 2**16]))
            for found in kernel.survivors(table._replace(rows=rows), table._replace(rows=targets), radii, most):
                np.add.at(listed, (found.row, found.target), 1)
                left, right = exact[rows[found.row]], exact[targets[found.target]]
                slack = 1e-5 * np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=1) + 1e-36
                assert (np.abs(found.products - (left * right).sum(1)) <= slack).all(), (width, kind)
                for block in found.crowded:
                    crowded[np.ix_(*block)] = True
            assert (listed + crowded)[gaps <= radii].all() and (listed + crowded).max() <= 1, (width, kind)
            assert not listed[
                gaps
                > 1.001 * radii
                + 2.1 * (facts[rows, ERROR, None] + facts[targets, ERROR])
                + 0.005 * (lengths[rows, None] + lengths[targets])
                + 1e-14
            ].any()
            listed_in_all += listed.sum()
    assert listed_in_all > 100 * len(widths) and _choice.agrees(kernel, torch.device("cpu"))


if __name__ == "__main__":
    if sys.argv[1] == "triton":
        from gist_select.kernels._triton import TritonKernel

        check(chosen := TritonKernel(), (24, 97, 200), 200)
    else:
        check(chosen := _choice._candidate(torch.device("cpu")), (*range(24, 135, 3), 384, 1000, 2048, 2049), 150)
    print(chosen.name)
