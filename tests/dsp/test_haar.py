import numpy as np
import pytest

from codecfilt.dsp import haar
from codecfilt.dsp.canvas import PEAK
from codecfilt.dsp.haar import CELL, Q14_ONE
from tests.dsp.plain_haar import analyse, synthesise
from tests.support import STRESS, inside, on_canvas, stress_data


def test_the_reference_is_a_transform():
    picture = stress_data("random", (16, 16))
    assert np.allclose(synthesise(analyse(picture, 3)), picture)


def one_pass(picture, height, levels, low_pass, shares, minuend):
    """The energies of all cells that are judged, and `minuend` less the `shares` of `picture`."""
    scratch, result = haar.new_bands(picture.shape[1], levels), np.zeros_like(picture)
    energy, first, end = np.zeros(shares.shape), *haar.cells_of.function(0, height)
    for cell in haar.turns.function(first, end, levels):
        haar.measure(picture, cell, levels, low_pass, scratch, picture[0])
        energy[:, cell + 1] = scratch.energy[:, (cell + 1) % scratch.energy.shape[1]]
        if haar.needs_shares(cell, first):
            scratch.share[:, cell % scratch.share.shape[1]] = shares[:, cell]
            haar.remove(picture, cell, levels, low_pass, scratch, haar.Subtraction(minuend, result, first))
    return energy, result, slice(first - 2, end + min(levels, 2))


@pytest.mark.parametrize("kind", STRESS)
@pytest.mark.parametrize("levels", [1, 2, 3])
@pytest.mark.parametrize("low_pass", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (37, 45), (16, 64)])
def test_energy_and_removal_match_numpy(kind, levels, low_pass, shape):
    padded = on_canvas(stress_data(kind, shape))
    bands, used = analyse(padded.astype(float), levels), 3 * levels + low_pass
    wanted = (bands**2).reshape(len(bands), -1, CELL, padded.shape[1] // CELL, CELL).sum(axis=(2, 4))
    shares = np.random.default_rng(1).integers(0, Q14_ONE + 1, wanted.shape)
    energy, result, rows = one_pass(padded, shape[0], levels, low_pass, shares, padded)
    known = np.s_[:used, rows, 4:-4]
    assert np.allclose(
        np.sqrt(energy[known]), np.sqrt(wanted[known]), rtol=1e-4, atol=12
    )  # low-pass pictures are rounded

    shares[used:] = 0
    expected = np.clip(padded - synthesise(bands * shares.repeat(CELL, 1).repeat(CELL, 2) / Q14_ONE), 0, PEAK)
    error = inside(result - expected, shape)
    if kind == "extremes":  # estimates beyond the range saturate; they must never wrap around
        assert np.abs(error).max() < PEAK / 4 and np.median(np.abs(error)) <= 2
    else:
        assert np.abs(error).max() <= 3


def test_rounding_has_no_bias():
    shape = (128, 256)
    residual, level = on_canvas(np.random.default_rng(0).integers(-300, 301, shape)), on_canvas(np.full(shape, 4000))
    shares = np.full((10, *np.array(level.shape) // CELL), int(0.9 * Q14_ONE))
    result = one_pass(residual, shape[0], 3, True, shares, level)[1]
    assert abs(inside(result - (level - 0.9 * residual), shape).mean()) < 0.1
