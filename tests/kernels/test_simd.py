import os
import subprocess
import sys

import numpy as np
import pytest

from codecfilt.kernels.jit import Packed, kernel
from codecfilt.kernels.simd import load16, mul_round, ring_row, slide, store


@kernel
def rounded_products(a, b, out):
    for x in range(0, a.size, 16):
        store(out, (x,), mul_round(load16(a, (x,)), load16(b, (x,))))


def test_rounded_products_match_numpy():
    a, b = np.random.default_rng(0).integers(-32767, 32768, (2, 4096)).astype(np.int16)
    a[:4], b[:4], out = (32767, -32767, 1, -1), (32767, 32767, 16384, 16384), np.empty_like(a)
    rounded_products(Packed(a, b), out)
    assert np.array_equal(out, np.floor(a.astype(int) * b / 32768 + 0.5))


def test_rounded_products_need_no_special_instruction(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    script = f"import runpy; runpy.run_path({__file__!r})['test_rounded_products_match_numpy']()"
    assert subprocess.run([sys.executable, "-c", script], env=os.environ | plain).returncode == 0


@pytest.mark.parametrize("count", [1, 2, 4])
def test_lanes_slide_across_rows_of_a_ring(count):
    @kernel
    def slid(ring, y, count, out):
        store(out, (0,), slide(load16(ring_row(ring, y), (0,)), load16(ring_row(ring, y + 1), (0,)), count))

    ring, out = np.arange(48, dtype=np.int16).reshape(3, 16), np.empty(16, np.int16)
    slid(ring, 5, count, out)
    assert np.array_equal(out, np.roll(ring, count)[0])
