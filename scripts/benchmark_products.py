"""The 8-bit kernel's rate on one core, beside libraries that only multiply and so leave the test of each sum undone."""

import os
import timeit
from collections.abc import Callable

import numkong
import numpy as np
import torch
from _common import header, row
from onnx import TensorProto, helper, numpy_helper

from gist_select.kernels._choice import kernel_for, rates

ROWS = 2048  # As in `rates`.


def rate(work: Callable[[], object], width: int) -> float:
    return 2 * ROWS**2 * width / min(timeit.repeat(work, number=1, repeat=5))


def numkong_rate(codes: np.ndarray) -> float:
    packed = numkong.dots_pack(codes)
    sums = numkong.dots_packed(codes, packed)
    return rate(lambda: numkong.dots_packed(codes, packed, out=sums), codes.shape[1])


def onnx_rate(codes: np.ndarray) -> float:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # It starts reporting to its maker on import.
    import onnxruntime

    graph = helper.make_graph(
        [helper.make_node("MatMulInteger", ["rows", "targets"], ["sums"])],
        "product",
        [helper.make_tensor_value_info("rows", TensorProto.UINT8, codes.shape)],
        [helper.make_tensor_value_info("sums", TensorProto.INT32, (ROWS, ROWS))],
        [numpy_helper.from_array(codes.T.copy(), "targets")],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, providers=["CPUExecutionProvider"])
    return rate(lambda: session.run(None, {"rows": codes.view(np.uint8)}), codes.shape[1])


def main() -> None:
    torch.set_num_threads(1)
    device = torch.device("cpu")
    if (kernel := kernel_for(device)) is None:
        raise SystemExit("This processor has no 8-bit kernel.")
    header("width", f"ours, {kernel.name}", "`torch.mm`, float32", "NumKong", "ONNX Runtime")
    for width in (64, 384, 2048):
        codes = np.random.default_rng(0).integers(-90, 90, (ROWS, width), np.int8)
        found = *rates(kernel, device, width), numkong_rate(codes), onnx_rate(codes)
        row([width, *(f"{each / 1e9:.0f}" for each in found)])


if __name__ == "__main__":
    main()
