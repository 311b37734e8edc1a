"""Each against a plain NumPy reading."""

import numpy as np
import pytest
from scipy import ndimage

from codecfilt.dsp.canvas import BITS, LEVEL, MARGIN
from codecfilt.repair import dust, flicker, pixels, specks, stripes
from tests.support import STRESS, inside, on_canvas, stress_data

SHAPE = (24, 40)


@pytest.mark.parametrize("kind", STRESS)
def test_typical_steps_are_tukeys_means(kind):
    parts, found = stress_data(kind, (2, *SHAPE), 255).astype(np.uint8), np.zeros((2, 39), np.float32)
    stripes._typical_steps(parts, 0.25, np.empty((2, 39), np.float32), found)
    steps, typical = np.diff(parts.astype(float)) / 4, np.zeros((2, 1, 39))
    for width in stripes._WIDTHS:
        weights = np.maximum(1 - ((steps - typical) / width) ** 2, 0) ** 2
        typical += (weights * (steps - typical)).sum(1, keepdims=True) / (weights.sum(1, keepdims=True) + 1e-3)
    assert np.allclose(found, typical[:, 0], atol=2e-2)


@pytest.mark.parametrize("kind", STRESS)
def test_subtracting_and_multiplying_stay_in_range(kind):
    plane, rng = stress_data(kind, SHAPE, 255).astype(np.uint8), np.random.default_rng(0)
    rows, columns = (rng.normal(0, 5, side).astype(np.float32) for side in SHAPE)
    stripes._subtract(plane, rows, columns, 3, 255, out := np.empty_like(plane))
    error = out - np.clip(plane - rows[:, None] - columns, 0, 255)
    assert np.abs(error).max() < 1 and abs(error.mean()) < 0.05
    across = rng.uniform(0.8, 1.2, (2, SHAPE[1])).astype(np.float32)
    flicker._multiply(plane, 1 + rows / 50, across, 14.0, 255, out)
    gains = (1 + rows[:, None] / 50) * flicker._enlarged(across, 0, SHAPE[0])
    assert np.abs(out - np.clip(14 + (plane - 14.0) * gains, 0, 255)).max() < 0.501


def test_light_is_compared_along_the_motion_and_objects_do_not_count():
    before = ndimage.gaussian_filter(stress_data("random", SHAPE, 200).astype(float), 2) + 30
    now = 14 + (np.roll(before, -1, axis=1) - 14) * 1.1
    now[4:10, 4:12] += 60
    cells, vectors = np.empty((3, *SHAPE), np.float32), np.full((6, 10, 2), (0, 64), np.int16)
    flicker._compare(np.rint(now).astype(np.uint8), np.rint(before).astype(np.uint8), vectors, 16.0, *cells)
    assert flicker._typical(*cells, (1, 2))[0] == pytest.approx(np.log(1.1), abs=2e-3)


def test_peaks_and_pits_are_listed():
    summed = stress_data("near zero", SHAPE).astype(np.int32)
    summed[5, 7], summed[15, 30], summed[9:12] = 90, -90, 90
    found = np.zeros((9, 2), np.int64)
    summed[5, 10] = 60
    assert found[: int(pixels._list_peaks(summed, 40, False, found))].tolist() == [[5, 7], [5, 10], [15, 30]]
    assert found[: int(pixels._list_peaks(summed, 40, True, found))].tolist() == [[15, 30]]


def test_each_place_is_kept_once():
    places = np.random.default_rng(0).integers(30, 40, (200, 2))
    assert np.array_equal(dust._distinct(places), np.unique(places, axis=0))


def test_the_first_planes_are_summed():
    planes = tuple(np.random.default_rng(0).integers(0, 65536, (6, *SHAPE), np.uint16))
    pixels._sum(planes, 4, summed := np.full(SHAPE, 7, np.int32))
    assert np.array_equal(summed, np.sum(planes[:4], axis=0))


def test_specks_are_the_connected_parts_of_what_lies_outside_both_neighbours():
    first, second = (100 * LEVEL + stress_data("near zero", SHAPE, seed=seed) for seed in (0, 1))
    change = np.zeros(SHAPE, int)
    change[2:5, 3:9], change[5, 9], change[12:20, 39], change[20, 5] = 50, 10, -60, 4
    pictures = specks.Pictures(*map(on_canvas, (first + LEVEL * change, first, second)), *SHAPE, float(LEVEL))
    marks, places = np.zeros(pictures.now.shape, np.int8), np.empty((99, 2), np.int32)
    table = np.empty((9, specks.COLUMNS), np.int32)
    table = table[: int(specks.find_specks(pictures, marks, places, table))]
    assert np.array_equal(inside(marks, SHAPE), np.sign(change) * (np.abs(change) > 4))
    assert table[:, specks.AREA].tolist() == [19, 8] and table[1, specks.CONTRAST] == pytest.approx(-60 * LEVEL, abs=9)
    assert (table[0, specks.TOP : specks.RIGHT + 1] - MARGIN).tolist() == [2, 5, 3, 9]
    out = (first + LEVEL * change).astype(np.uint16)
    specks.paint(places[:27], specks.replacements(pictures, places[:27]), BITS - 8, out)
    assert np.array_equal(out, np.where(np.abs(change) > 4, (first + second) // 2, first + LEVEL * change))


def test_impulses_go_and_all_else_stays():
    first, second, now = (100 * LEVEL + 8 * stress_data("near zero", SHAPE, seed=seed) for seed in range(3))
    hit = np.zeros(SHAPE, bool)
    hit[1::3, 1::4] = True
    first[4, 5] = 0  # a neighbour's own impulse
    pictures = specks.Pictures(*map(on_canvas, (np.where(hit, 200 * LEVEL, now), first, second)), *SHAPE, float(LEVEL))
    specks.remove_impulses(pictures, BITS - 8, out := inside(pictures.now, SHAPE).astype(np.uint16))
    assert np.array_equal(out[~hit], now[~hit]) and np.abs(out - now.astype(int)).max() <= 2 * LEVEL


@pytest.mark.parametrize("second_shift, expected", [((-3, -9), 0), ((-3, -1), 0.5), (None, np.inf)])
def test_twins_are_found_on_and_off_a_straight_path(second_shift, expected):
    def ball(shift):
        picture = 100 * LEVEL + stress_data("near zero", (40, 60), seed=1)
        if shift:
            picture[18 + shift[0] : 21 + shift[0], 28 + shift[1] : 31 + shift[1]] += 80 * LEVEL
        return on_canvas(picture)

    pictures = specks.Pictures(ball((0, 0)), ball(None), ball(None), 40, 60, float(LEVEL))
    marks, places = np.zeros(pictures.now.shape, np.int8), np.empty((99, 2), np.int32)
    assert specks.find_specks(pictures, marks, places, table := np.empty((9, specks.COLUMNS), np.int32)) == 1
    others, scratch = (ball((3, 9)), ball(second_shift)), specks.new_twin_scratch()
    assert specks.twin_mismatch(pictures, others, -1, marks, places[:9], table[0], scratch) == expected


def test_specks_meet_those_that_are_near_and_alike():
    def table(*rows):
        return np.array([(0, area, y, y + 2, x, x + 2, contrast, 0, 0, 0) for y, x, area, contrast in rows], np.int32)

    ours = table((10, 10, 9, 90), (30, 10, 9, 90), (50, 10, 9, 90), (70, 10, 9, 90), (90, 10, 9, 90))
    theirs = table((11, 9, 9, 80), (34, 14, 9, 90), (55, 10, 9, 90), (70, 10, 50, 90), (90, 10, 9, -90))
    dust._meet(ours, theirs, near := np.zeros(5, int), same := np.zeros(5, int))
    assert near.tolist() == [1, 1, 0, 0, 0] and same.tolist() == [1, 0, 0, 0, 0]


@pytest.mark.parametrize("kind", STRESS)
def test_patches_are_cut_above_the_median_of_their_ring(kind):
    plane, places = stress_data(kind, SHAPE).astype(np.uint16), np.array([(2, 2), (9, 20), (21, 37)])
    pixels._cut_patches(plane, places, 0.25, np.empty(16, np.float32), patches := np.empty((3, 9, 9), np.float32))
    expected = plane[pixels._around(*places.T, SHAPE)] / 4
    assert np.allclose(patches, expected - np.median(expected[:, pixels._RINGS == 2], axis=1)[:, None, None])
