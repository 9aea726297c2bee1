"""CUDA without a GPU: fake tensors catch mixed devices, and the waits for the device are counted."""

import numpy as np
import pytest
import reference as ref
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv
from torch.utils._python_dispatch import TorchDispatchMode

import gist_select as gs
from gist_select.spaces import _kernels, _sketch
from gist_select.spaces._frame import Frame


@pytest.mark.parametrize("cosine", [False, True])
def test_block_kernels_stay_on_a_cuda_device_at_full_size(cosine):
    frame = Frame(cosine, np.zeros(2048), 2.0)
    with FakeTensorMode(shape_env=ShapeEnv(), allow_non_fake_inputs=True):
        raw = torch.empty(50_001, 2048, dtype=torch.float16, device="cuda")
        vectors = frame.place(raw, torch.float32)
        norms = vectors.square().sum(1)
        rows, halves = _kernels.padded(vectors, norms, 128)
        tile = _kernels.squared_distances(vectors.narrow(0, 0, 8), norms.narrow(0, 0, 8), vectors, norms)
        results = [
            _kernels.closeness(rows, halves, vectors),
            _kernels.group_maxima(rows, vectors, 128, rows.new_empty(len(rows) * len(vectors))),
            _kernels.running_best(frame.finish(tile), norms, 0.5),
            _sketch.nearest_centre(vectors, vectors.narrow(0, 0, 100)),
            frame.squared_gap(raw, raw),
        ]
    assert {result.device.type for result in results} == {"cuda"}


class Crossings(TorchDispatchMode):
    """Counts what would wait for a GPU, and replays each operation on fake cuda tensors."""

    WAITS = ("nonzero", "_local_scalar_dense", "masked_select", "bincount")

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        self.count += operation.overloadpacket.__name__ in self.WAITS
        return operation(*arguments, **(options or {}))


@pytest.mark.parametrize("method", ["auto", "gist", "max_min", "max_sum", "mmr", "top_k", "random"])
def test_the_host_is_crossed_by_the_block_not_by_the_pick(method, monkeypatch):
    points, scores = ref.clustered(8000, 32)
    to_numpy = torch.Tensor.numpy
    with Crossings() as crossings:

        def counted(tensor):
            crossings.count += 1
            return to_numpy(tensor)

        monkeypatch.setattr(torch.Tensor, "numpy", counted)
        gs.select(points, 4000, scores=scores, method=method, diversity=0.1)
    assert 0 < crossings.count < 4000 / 8


@pytest.mark.parametrize("dimensions", [2, 64, 2048])
@pytest.mark.parametrize("kind", ["normal", "positive", "constant"])
def test_the_rounding_bound_covers_float32_products(dimensions, kind):
    rng = np.random.default_rng(0)
    points = {"normal": rng.standard_normal, "positive": rng.random, "constant": np.ones}[kind](
        (256, dimensions)
    )
    points = torch.from_numpy(points * rng.uniform(0.9, 1.1, (256, 1))).float()
    norms = points.square().sum(1)
    error = _kernels.squared_distances(points, norms, points, norms).numpy() - ref.distances(points) ** 2
    assert (np.abs(error) <= _kernels.rounding_factor(dimensions) * (norms[:, None] + norms).numpy()).all()
