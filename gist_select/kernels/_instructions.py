"""The innermost loop on a CPU, as LLVM's vector instructions, so that installing needs no compiler."""

from typing import Any, NamedTuple

import llvmlite.binding
from llvmlite import ir

I8, I16, I32, I64, F32 = ir.IntType(8), ir.IntType(16), ir.IntType(32), ir.IntType(64), ir.FloatType()


class Instructions(NamedTuple):
    """A tile of `height` rows by `vectors` x `lanes` others stays in registers.

    Codes reach up to `levels`. x86 multiplies unsigned bytes by signed ones, so one side is raised by `offset`.
    """

    name: str
    needs: tuple[str, ...]
    lanes: int
    vectors: int
    height: int
    levels: int
    offset: int
    speedup: float

    @property
    def panel(self) -> int:
        return self.lanes * self.vectors


VNNI = Instructions("AVX-512 VNNI", ("avx512vnni", "avx512bw"), 16, 4, 6, 127, 128, 8)
SHORT_VNNI = Instructions("AVX-VNNI", ("avxvnni",), 8, 2, 6, 127, 128, 4)
AVX2 = Instructions("AVX2", ("avx2",), 8, 2, 4, 90, 90, 2.5)  # Its 16-bit sums saturate beyond 2 x 180 x 90.
ARM = Instructions("Arm dot product", ("dotprod",), 4, 4, 4, 127, 0, 3)
ALL = (VNNI, SHORT_VNNI, AVX2, ARM)


def best_for(features: str) -> Instructions | None:
    """`features` are LLVM's, such as "+avx2,-avx512f"."""
    return next((each for each in ALL if all(f"+{need}" in features.split(",") for need in each.needs)), None)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), arguments)


def _added(builder: Any, chosen: Instructions, sums: Any, raised: Any, signed: Any) -> Any:
    """Each 32-bit lane of `sums`, plus the four products of that lane's bytes."""
    as_bytes = [builder.bitcast(value, ir.VectorType(I8, 4 * chosen.lanes)) for value in (raised, signed)]
    if chosen is ARM:
        return _call(builder, "llvm.aarch64.neon.sdot.v4i32.v16i8", sums.type, sums, *as_bytes)
    if chosen is AVX2:
        halves = _call(builder, "llvm.x86.avx2.pmadd.ub.sw", ir.VectorType(I16, 16), *as_bytes)
        ones = ir.Constant(halves.type, [1] * 16)
        return builder.add(sums, _call(builder, "llvm.x86.avx2.pmadd.wd", sums.type, halves, ones))
    operands = as_bytes if llvmlite.binding.llvm_version_info[0] >= 22 else (raised, signed)
    return _call(builder, f"llvm.x86.avx512.vpdpbusd.{32 * chosen.lanes}", sums.type, sums, *operands)


def emit_tile(builder: Any, chosen: Instructions, *addresses: Any) -> Any:
    """Multiply and test one tile, and return whether any pair survives. The arguments are 64-bit integers:

    panel: (steps, panel) words of four raised codes. lane_terms: (3, panel) float32 scale, a and h.
    rows: the address of each row's codes. starts: each row's first sum. row_terms: (height, 3) as above.
    masks: gets one word a row, with a bit for each lane that survives. steps: the words in a row.
    """
    panel, lane_terms, rows, starts, row_terms, masks, steps = addresses
    words, floats = ir.VectorType(I32, chosen.lanes), ir.VectorType(F32, chosen.lanes)
    size, down, across = 4 * chosen.lanes, range(chosen.height), range(chosen.vectors)

    def load(address: Any, offset: int, kind: Any) -> Any:
        pointer = builder.inttoptr(builder.add(address, I64(offset)), kind.as_pointer())
        return builder.load(pointer, align=4, typ=kind)

    def spread(value: Any) -> Any:
        first = builder.insert_element(ir.Constant(ir.VectorType(value.type, chosen.lanes), None), value, I32(0))
        return builder.shuffle_vector(first, first, ir.Constant(words, None))

    codes, firsts = [load(rows, 8 * row, I64) for row in down], [spread(load(starts, 4 * row, I32)) for row in down]
    before, loop, after = builder.block, builder.append_basic_block("sum"), builder.append_basic_block("test")
    builder.branch(loop)
    builder.position_at_end(loop)
    step, sums = builder.phi(I64), {(row, vector): builder.phi(words) for row in down for vector in across}
    here = builder.add(panel, builder.mul(step, I64(4 * chosen.panel)))
    lanes, totals = [load(here, size * vector, words) for vector in across], {}
    for row in down:
        word = spread(load(builder.add(codes[row], builder.mul(step, I64(4))), 0, I32))
        for vector in across:
            totals[row, vector] = _added(builder, chosen, sums[row, vector], lanes[vector], word)
            sums[row, vector].add_incoming(firsts[row], before)
            sums[row, vector].add_incoming(totals[row, vector], loop)
    following = builder.add(step, I64(1))
    step.add_incoming(I64(0), before)
    step.add_incoming(following, loop)
    builder.cbranch(builder.icmp_signed("<", following, steps), loop, after)

    builder.position_at_end(after)
    found, fused = I64(0), ("contract",)
    for row in down:
        scale, reach, half = (spread(load(row_terms, 12 * row + 4 * term, F32)) for term in range(3))
        mask = I64(0)
        for vector in across:
            scales, reaches, halves = (load(lane_terms, 4 * chosen.panel * t + size * vector, floats) for t in range(3))
            product = builder.fmul(
                builder.fmul(builder.sitofp(totals[row, vector], floats), scale), scales, flags=fused
            )
            rest = builder.fsub(builder.fmul(reach, reaches, flags=fused), halves, flags=fused)
            bits = builder.fcmp_ordered(">", builder.fadd(product, rest, flags=fused), half)
            bits = builder.zext(builder.bitcast(bits, ir.IntType(chosen.lanes)), I64)
            mask = builder.or_(mask, builder.shl(bits, I64(chosen.lanes * vector)))
        builder.store(mask, builder.inttoptr(builder.add(masks, I64(8 * row)), I64.as_pointer()))
        found = builder.or_(found, mask)
    return found
