"""Explicit vectors for kernels. These are only the names: simd_ir.py tells the compiler what they mean.

A vector has a lane type and a lane count. Arithmetic operators work lane by lane, and a scalar operand is
repeated over the lanes. Loads and stores take an array with a contiguous last axis and one index per axis.
They check no bounds, and a negative index reaches backward in memory instead of wrapping.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

Vec: TypeAlias = Any  # for annotating kernels


@dataclass(frozen=True)
class Primitive:
    name: str

    def __call__(self, *operands: Any) -> Any:
        raise TypeError(f"{self.name} works inside kernels only")


# Loads and stores. They take (array, index), and `store` also the vector. `prefetch` asks for a cache line, which may
# lie outside the array.
load4, load8, load16, load32 = Primitive("load4"), Primitive("load8"), Primitive("load16"), Primitive("load32")
store, prefetch = Primitive("store"), Primitive("prefetch")
ring_row = Primitive("ring_row")  # (rows, y): rows[y % len(rows)], a view that a step could not return

# These repeat a scalar in every lane.
floats8, floats16 = Primitive("floats8"), Primitive("floats16")
ints8, shorts16 = Primitive("ints8"), Primitive("shorts16")

# `WIDE` is the number of int16 lanes in this CPU's widest vectors, 16 or 32. `load_wide` loads that many,
# `load_quarter` a quarter of them, and `wide_shorts` repeats a scalar in them. Vectors wider than the CPU's make code
# that fills the registers an eighth slower.
WIDE: Any = Primitive("WIDE")
load_wide, load_quarter, wide_shorts = Primitive("load_wide"), Primitive("load_quarter"), Primitive("wide_shorts")

# Operations that work lane by lane.
to_uint8, to_int16, to_float = Primitive("to_uint8"), Primitive("to_int16"), Primitive("to_float")
minimum, maximum = Primitive("minimum"), Primitive("maximum")
mul_high = Primitive("mul_high")  # floor(a * b / 65536) of int16 lanes
mul_round = Primitive("mul_round")  # a * b / 32768 of int16 lanes, rounded
shift_right_unsigned = Primitive("shift_right_unsigned")
add_clamped = Primitive("add_clamped")  # saturates where + would wrap

# Operations that combine or rearrange lanes.
pair_sums = Primitive("pair_sums")  # half as many lanes, each the sum of two neighbours
pair_products = Primitive("pair_products")  # `pair_sums` of the int32 products of int16 lanes
repeat4 = Primitive("repeat4")  # each lane four times over
join = Primitive("join")  # the lanes of one vector, then those of another
slide = Primitive("slide")  # (a, b, n): the last n lanes of a, then the first of b; n is 1, 2, 4 or all but 1
as_int16 = Primitive("as_int16")  # the same bits, two uint8 lanes in each
reverse = Primitive("reverse")
total = Primitive("total")  # the sum of the lanes
absolute_distance = Primitive("absolute_distance")  # the sum of the absolute differences of uint8 lanes
transposed = Primitive("transposed")  # a tuple of eight 8-lane vectors, with rows and lanes exchanged
