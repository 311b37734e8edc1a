import numpy as np
import pytest

from codecfilt.dsp import canvas, haar
from codecfilt.dsp.canvas import MARGIN, PEAK
from codecfilt.dsp.haar import CELL, HALO, WHOLE
from tests.support import STRESS, inside, on_canvas, stress_data

SIGNS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])  # low-pass, across, down, diagonal


def taps(level):
    before = 2**level // 2
    return [(y - before, x - before) for y in (0, 2**level) for x in (0, 2**level)]


def analyse(picture, levels):
    bands = []
    for level in range(levels):
        low, *details = np.tensordot(SIGNS, [np.roll(picture, (-y, -x), (0, 1)) for y, x in taps(level)], 1)
        bands, picture = bands + details, low / 4
    return np.array([*bands, low])


def synthesise(bands):
    picture = bands[-1] / 4
    for level in reversed(range(len(bands) // 3)):
        corners = np.tensordot(SIGNS.T, [picture, *bands[3 * level : 3 * level + 3] / 4], 1)
        picture = np.mean(
            [np.roll(corner, tap, (0, 1)) for corner, tap in zip(corners, taps(level), strict=True)], axis=0
        )
    return picture


def test_the_reference_is_a_transform():
    picture = stress_data("random", (16, 16))
    assert np.allclose(synthesise(analyse(picture, 3)), picture)


@pytest.mark.parametrize("kind", STRESS)
@pytest.mark.parametrize("levels", [1, 2, 3])
@pytest.mark.parametrize("shape", [(1, 1), (37, 45), (16, 64)])
def test_energy_and_removal_match_numpy(kind, levels, shape):
    padded = on_canvas(stress_data(kind, shape))
    bands = analyse(padded.astype(float), levels)
    scratch = haar.new_bands(shape[0], padded.shape[1], levels)
    haar.measure_strip(padded, 0, shape[0], levels, scratch)
    first, cells = MARGIN - haar.HALO, int(haar.cells_to(0, shape[0]))

    energy = (bands**2).reshape(len(bands), -1, CELL, padded.shape[1] // CELL, CELL).sum(axis=(2, 4))
    ours = scratch.energy[:, HALO // CELL - 2 : cells + 2, 4:-4]
    wanted = energy[:, MARGIN // CELL - 2 : first // CELL + cells + 2, 4:-4]
    assert np.allclose(np.sqrt(ours), np.sqrt(wanted), rtol=1e-4, atol=12)  # low-pass pictures are rounded

    scratch.share[:] = np.random.default_rng(1).integers(0, WHOLE + 1, scratch.share.shape)
    shares = np.zeros((len(bands), padded.shape[0] + 64, padded.shape[1]))
    shares[:, first : first + CELL * scratch.share.shape[1]] = scratch.share.repeat(CELL, 1).repeat(CELL, 2) / WHOLE
    result = canvas.new_canvas(*shape)
    haar.remove_shares(padded, 0, shape[0], levels, scratch, haar.Subtraction(padded, result, first))
    expected = np.clip(padded - synthesise(bands * shares[:, : len(padded)]), 0, PEAK)
    error = inside(result - expected, shape)
    if kind == "extremes":  # estimates beyond the range saturate; they must never wrap around
        assert np.abs(error).max() < PEAK / 4 and np.median(np.abs(error)) <= 2
    else:
        assert np.abs(error).max() <= 3


def test_rounding_has_no_bias():
    shape = (128, 256)
    residual = on_canvas(np.random.default_rng(0).integers(-300, 301, shape))
    level, result = on_canvas(np.full(shape, 4000)), canvas.new_canvas(*shape)
    scratch = haar.new_bands(shape[0], residual.shape[1], 3)
    haar.measure_strip(residual, 0, shape[0], 3, scratch)
    scratch.share[:] = 0.9 * WHOLE
    haar.remove_shares(residual, 0, shape[0], 3, scratch, haar.Subtraction(level, result, MARGIN - haar.HALO))
    assert abs(inside(result - (level - 0.9 * residual), shape).mean()) < 0.1
