"""Each against a plain NumPy reading."""

import numpy as np
import pytest
from scipy import fft, ndimage

from codecfilt.core.frame import sample_type
from codecfilt.core.workers import Workers
from codecfilt.dsp.canvas import BITS, LEVEL, MARGIN
from codecfilt.repair import colour_flicker, dust, dust_judge, flicker, largest, pixels, shifted_dct, specks, stripes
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


@pytest.mark.parametrize("depth", [8, 10])
def test_light_is_compared_along_the_motion_and_objects_do_not_count(depth):
    level, shape = 1 << depth - 8, (48, 160)
    before = 3 * ndimage.gaussian_filter(stress_data("random", shape, 200).astype(float), 1.5) - 160
    now = 14 + (np.roll(before, (-1, -3), (0, 1)) - 14) * 1.1
    now[4:14, 4:40] += 60
    cells, fields = np.empty((3, 12, 20), np.float32), np.zeros((2, 3, 10, 2), np.int16)
    fields[1] = 16, 48
    planes = (np.rint(level * each).astype(sample_type(depth)) for each in (now, before))
    flicker._compare(*planes, fields, float(level), 16.0, *cells)
    assert flicker._typical(*cells, (1, 2))[0] == pytest.approx(np.log(1.1), abs=2e-3)


def test_a_line_over_the_light_is_fitted_past_an_object_and_subtracted_without_bias():
    light = np.broadcast_to(np.linspace(-0.8, 0.8, 24), (16, 24))
    cells, line = np.array([2 + 3 * light, light]), np.zeros(4)
    cells[0, :4, :5] = 30
    colour_flicker._fit(cells, line)
    assert line[2:] == pytest.approx([2, 3], abs=0.15) and line[0] < 2 < line[1]
    plane, luma = np.full(SHAPE, 100, np.uint8), np.full(np.multiply(SHAPE, 2), 50, np.uint8)
    colour_flicker._subtract(plane, luma, 1, 1, (0.1, 0.004), 255.0, out := np.empty_like(plane))
    assert out.mean() == pytest.approx(99.7, abs=0.04) and set(out.flat) == {99, 100}


@pytest.mark.parametrize("shape, depth", [((5, 3), 8), ((37, 45), 8), ((24, 64), 10)])
def test_shifted_blocks_are_thresholded_and_averaged(shape, depth):
    level, threshold = 1 << depth - 8, 40
    plane = stress_data("random", shape, 256 * level - 1).astype(sample_type(depth))
    padded = on_canvas(plane)[MARGIN - 8 : MARGIN + shape[0] + 8, MARGIN - 8 : MARGIN + shape[1] + 8] / level
    sums, weights = np.zeros((2, *padded.shape))
    for y in range(1, shape[0] + 8):
        for x in range(shifted_dct.STAGGER * y % 8, shape[1] + 8, 4):
            coefficients = fft.dctn(padded[y : y + 8, x : x + 8], norm="ortho")
            gains = np.clip((coefficients / threshold) ** 2 - 0.5, 0, 1)
            gains[0, 0] = 1
            sums[y : y + 8, x : x + 8] += fft.idctn(coefficients * gains, norm="ortho") / gains.sum()
            weights[y : y + 8, x : x + 8] += 1 / gains.sum()
    expected = np.clip(level * sums[8:-8, 8:-8] / weights[8:-8, 8:-8], 0, 256 * level - 1)
    assert np.abs(shifted_dct.thresholded(plane, depth, np.full((1, 1), threshold)) - expected).max() < 0.7


def test_squared_changes_are_summed_by_tile():
    before, after = (stress_data("random", SHAPE, 255, seed).astype(np.uint8) for seed in (0, 1))
    largest._add_squares(before, after, np.zeros(40, np.float32), tiles := np.zeros((2, 3), np.float32))
    squares = np.pad((after - before.astype(float)) ** 2, ((0, 8), (0, 8)))
    assert np.allclose(tiles, squares.reshape(2, 16, 3, 16).sum(axis=(1, 3)))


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
    assert (table[0, [specks.ROW, specks.COLUMN]] - MARGIN).tolist() == [3, 5]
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


@pytest.fixture
def speck():
    """A square of 3 x 3 in noise. The first unmoved neighbour has it 4 down and 9 across."""
    now, first, second, early, late = (100 * LEVEL + 20 * stress_data("near zero", (40, 60), seed=n) for n in range(5))
    now[18:21, 28:31] += 80 * LEVEL
    early[16:30, 30:50] = now[12:26, 21:41]
    pictures = specks.Pictures(*map(on_canvas, (now, first, second)), 40, 60, 2.0 * LEVEL)
    places, table = np.empty((99, 2), np.int32), np.empty((9, specks.COLUMNS), np.int32)
    assert specks.find_specks(pictures, np.zeros(pictures.now.shape, np.int8), places, table) == 1
    return dust_judge.Neighbourhood(pictures, (on_canvas(early), on_canvas(late))), table[:1], places


def plain_patch(around, row, pool):
    def cut(canvas):
        sums = pool**2 * ndimage.uniform_filter(inside(canvas, (40, 60)).astype(float), pool)
        y, x = (
            np.clip(row[axis] - MARGIN + pool * np.arange(-15, 16), pool // 2, side - 1 - pool // 2)
            for axis, side in ((specks.ROW, 40), (specks.COLUMN, 60))
        )
        return sums[np.ix_(y, x)]

    now, first, second, early, late = map(cut, (*around.pictures[:3], *around.unmoved))
    middle = now / pool - pool * (row[specks.SHADE] - row[specks.CONTRAST])
    excess = now - np.clip(now, np.minimum(first, second), np.maximum(first, second))
    layers = middle, excess, now - first, now - second, now - early, now - late, (now - late)[::-1, ::-1]
    return np.clip(np.stack(layers, axis=-1) / (row[specks.EXTREME] * pool), -2, 2)


def test_the_judge_is_a_convolutional_network_on_two_views(speck):
    (around, table, _), weights, seen = speck, dust_judge.shipped_weights(), []
    for pool in dust_judge.POOLS:
        values = plain_patch(around, table[0], pool)
        for number in range(4):
            windows = np.lib.stride_tricks.sliding_window_view(values, (3, 3), (0, 1))[::2, ::2].transpose(
                0, 1, 3, 4, 2
            )
            layer = weights[f"view {pool}, layer {number}"]
            values = np.maximum(windows.reshape(*windows.shape[:2], -1) @ layer[:-1] + layer[-1], 0)
        seen += [*values.ravel()]
    facts = np.linspace(0, 1, len(dust_judge.FACTS), dtype=np.float32)
    hidden = np.maximum([*seen, *facts, 1] @ weights["hidden"], 0)
    assert dust_judge.log_odds(around, table, facts[None], Workers(2)) == pytest.approx(
        [*hidden, 1] @ weights["last"], abs=1e-2
    )


def test_a_speck_is_known_again_in_a_neighbour_and_in_a_further_frame(speck):
    around, table, places = speck
    own, other = ((inside(each, (40, 60)) // LEVEL).astype(np.uint8) for each in around.pictures[:2])
    facts = dust_judge.facts_of(around, table, places, [own, other, own], 8, False, Workers(2))
    found = dict(zip(dust_judge.FACTS, facts[0], strict=True))
    assert found["best match in further frames"] == found["better match in unmoved neighbours"] == 0
    others = "second match in further frames", "worse match in unmoved neighbours", "better match in moved neighbours"
    assert [found[name] for name in others] == pytest.approx([1, 1, 1], abs=0.12)


@pytest.mark.parametrize("kind", STRESS)
def test_patches_are_cut_above_the_median_of_their_ring(kind):
    plane, places = stress_data(kind, SHAPE).astype(np.uint16), np.array([(2, 2), (9, 20), (21, 37)])
    pixels._cut_patches(plane, places, 0.25, np.empty(16, np.float32), patches := np.empty((3, 9, 9), np.float32))
    expected = plane[pixels._around(*places.T, SHAPE)] / 4
    assert np.allclose(patches, expected - np.median(expected[:, pixels._RINGS == 2], axis=1)[:, None, None])
