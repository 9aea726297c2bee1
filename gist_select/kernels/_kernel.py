"""What an 8-bit kernel does: round rows, and list the pairs that rounding cannot rule out.

With x' the rounded row and e = |x - x'|, a pair nearer than r has |x' - y'| < r + e_x + e_y. Let a be e plus the
row's own radius, which is 0 on one side, and h = (|x'|^2 - a^2) / 2. Squared, the condition reads

    x'.y' + a_x a_y > h_x + h_y,

where x'.y' is an exact sum of integers times two scales. So a row that rounds badly costs time, and never a pair.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gist_select._typing import Array

LEAST_WIDTH, MOST_WIDTH = 24, 2**16  # Fewer dimensions save nothing, and sums of more could overflow.
ROTATION_ERROR = 2.0**-17  # As a share of the row's length: far above what float32 loses in placing and rotating it.
TEST_SLACK, UNDERFLOW = 2.0**-19, 1e-30  # Taken off h, for the float32 arithmetic of the test itself.
FARTHEST = 1e16  # Beyond any distance in a frame, and finite when squared.
SHORTEST_STRIDE = 8
CROWDED = 12  # Where more than one pair in this many survives, a float32 product is quicker.
SCALE, ERROR, NORM, SUM = range(4)

Block = tuple[Array, Array]  # Places of some rows and of some targets.


class Rounded(NamedTuple):
    """(rows, width) int8 `codes`, and (rows, 4) float32 `facts`: SCALE, ERROR, the squared NORM, and the codes' SUM."""

    codes: Tensor
    facts: Tensor

    @staticmethod
    def empty(rows: int, dimensions: int, device: torch.device) -> "Rounded":
        codes = torch.empty((rows, padded_width(dimensions)), dtype=torch.int8, device=device)
        return Rounded(codes, torch.empty((rows, 4), dtype=torch.float32, device=device))


class Operand(NamedTuple):
    """Some `rows` of a rounded table. With the table's float32 `vectors`, a kernel also multiplies the survivors."""

    rounded: Rounded
    rows: Array
    vectors: Tensor | None = None


class Survivors(NamedTuple):
    """Places in the two operands and their float32 products, if asked for. `crowded` blocks were left to the caller."""

    row: Array
    target: Array
    products: Array
    crowded: list[Block]


class Kernel(ABC):
    """`speedup` is about how many times as fast as a float32 product it is."""

    name: str
    speedup: float

    @abstractmethod
    def round_into(self, rounded: Rounded, rows: Array, vectors: Tensor) -> None:
        """Write the float32 `vectors` to these rows of the table."""

    @abstractmethod
    def survivors(self, rows: Operand, targets: Operand, radii: Array, most: int) -> Iterator[Survivors]:
        """Chunks of about `most` pairs at most, which hold every pair that is nearer than its target's radius."""

    def survivors_within(
        self, rows: Operand, targets: Operand, radii: Array, most: int, meetings: Iterable[Block]
    ) -> Iterator[Survivors]:
        """The same, of only the pairs that meet."""
        for some, met in meetings:
            sides = rows._replace(rows=rows.rows[some]), targets._replace(rows=targets.rows[met])
            for row, target, products, crowded in self.survivors(*sides, radii[met], most):
                yield Survivors(
                    some[row], met[target], products, [(some[down], met[across]) for down, across in crowded]
                )

    def operand(self, vectors: Tensor) -> Operand:
        rounded, rows = Rounded.empty(len(vectors), vectors.shape[1], vectors.device), np.arange(len(vectors))
        self.round_into(rounded, rows, vectors)
        return Operand(rounded, rows, vectors)


def padded_width(dimensions: int) -> int:
    return dimensions + -dimensions % (32 if dimensions <= 128 else 64)


def rotation(width: int) -> tuple[Array, int]:
    """Signs to multiply by, and the shortest stride of the Hadamard steps that follow, from half the width down.

    That spreads a row's few large coordinates over many, which shrinks its scale. The signs also keep the length.
    """
    stride, steps = width, 0
    while stride % (2 * SHORTEST_STRIDE) == 0:
        stride, steps = stride // 2, steps + 1
    return (np.random.default_rng(0).choice([-1.0, 1.0], width) * 0.5 ** (steps / 2)).astype(np.float32), stride
