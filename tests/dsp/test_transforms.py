import numpy as np
import pytest
import pywt
from scipy import fft, signal

from codecfilt.core.workers import Workers
from codecfilt.dsp import dct, dwt
from codecfilt.dsp.swt import Transform
from codecfilt.kernels.jit import kernel
from codecfilt.kernels.simd import store
from tests.support import stress_data


def test_cosine_transform_matches_scipy():
    @kernel
    def both_ways(block, out):
        coefficients = dct.forward(dct.load_block(block, 0, 0))
        back = dct.inverse(coefficients)
        for row in range(8):
            store(out, (0, row, 0), coefficients[row])
            store(out, (1, row, 0), back[row])

    block, out = stress_data("random", (8, 8)).astype(np.int16), np.empty((2, 8, 8), np.float32)
    both_ways(block, out)
    assert np.allclose(out[0], fft.dct(block.astype(float), axis=0, norm="ortho"), atol=0.02)
    assert np.allclose(out[1], block, atol=0.02)


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_undecimated_transform_filters_and_inverts(levels):
    transform, bank = Transform("sym8", levels), pywt.Wavelet("sym8")
    picture = stress_data("random", (5, 37), 255).astype(np.float32)
    padded = np.pad(picture, transform.reach, "symmetric")
    low, details = transform.analyse(padded)
    assert np.allclose(
        details[0][0], signal.correlate2d(padded, np.outer(bank.dec_lo, bank.dec_hi), "valid"), atol=1e-2
    )
    assert np.allclose(transform.synthesise(low, details), picture, atol=1e-2)


def test_decimated_bands_come_in_our_order():
    stripes = np.tile([0.0, 9.0], (15, 10))
    low, (across, down, diagonal) = dwt.split(stripes, "haar")
    assert np.abs(across).min() > 1 and np.allclose([down, diagonal], 0)
    assert np.allclose(dwt.merge(low, (across, down, diagonal), "haar", stripes.shape), stripes)


def test_workers_keep_order_and_pass_errors_on():
    workers = Workers(3)
    assert workers.map(lambda n: sum(workers.map(abs, range(-n, 0))), range(20)) == [
        n * (n + 1) // 2 for n in range(20)
    ]
    with pytest.raises(ZeroDivisionError):
        workers.map(lambda n: 1 / n, range(-9, 9))
    workers.close()
