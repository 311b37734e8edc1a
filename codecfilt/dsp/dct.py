"""The orthonormal 8-point cosine transform, of each lane of eight vectors."""

import math
from typing import TypeAlias

from codecfilt.core.arrays import Array
from codecfilt.kernels.jit import step
from codecfilt.kernels.simd import Vec, load8, to_float

Block: TypeAlias = tuple[Vec, ...]

_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (math.cos(k * math.pi / 16) / 2 for k in range(1, 8))


@step
def load_block(canvas: Array, y: int, x: int) -> Block:
    return (
        to_float(load8(canvas, (y, x))), to_float(load8(canvas, (y + 1, x))),
        to_float(load8(canvas, (y + 2, x))), to_float(load8(canvas, (y + 3, x))),
        to_float(load8(canvas, (y + 4, x))), to_float(load8(canvas, (y + 5, x))),
        to_float(load8(canvas, (y + 6, x))), to_float(load8(canvas, (y + 7, x))),
    )  # fmt: skip


@step
def _odd_part(a: Vec, b: Vec, c: Vec, d: Vec) -> tuple[Vec, Vec, Vec, Vec]:
    """Return the odd half of the transform. Its matrix is symmetric, so it serves the forward and the inverse one."""
    return (
        a * _C1 + b * _C3 + c * _C5 + d * _C7,
        a * _C3 - b * _C7 - c * _C1 - d * _C5,
        a * _C5 - b * _C1 + c * _C7 + d * _C3,
        a * _C7 - b * _C5 + c * _C3 - d * _C1,
    )


@step
def forward(x: Block) -> Block:
    odd = _odd_part(x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4])
    a, b, c, d = x[0] + x[7], x[1] + x[6], x[2] + x[5], x[3] + x[4]
    outer, inner, outer_step, inner_step = a + d, b + c, a - d, b - c
    second, sixth = outer_step * _C2 + inner_step * _C6, outer_step * _C6 - inner_step * _C2
    return (outer + inner) * _C4, odd[0], second, odd[1], (outer - inner) * _C4, odd[2], sixth, odd[3]


@step
def inverse(x: Block) -> Block:
    odd = _odd_part(x[1], x[3], x[5], x[7])
    outer, inner = (x[0] + x[4]) * _C4, (x[0] - x[4]) * _C4
    outer_step, inner_step = x[2] * _C2 + x[6] * _C6, x[2] * _C6 - x[6] * _C2
    a, b, c, d = outer + outer_step, inner + inner_step, inner - inner_step, outer - outer_step
    return a + odd[0], b + odd[1], c + odd[2], d + odd[3], d - odd[3], c - odd[2], b - odd[1], a - odd[0]
