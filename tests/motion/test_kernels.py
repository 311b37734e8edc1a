import numpy as np
import pytest
from scipy import ndimage

from codecfilt.core.motion_field import BLOCK, SUBPEL, MotionField, grid_shape
from codecfilt.dsp import canvas
from codecfilt.dsp.canvas import MARGIN
from codecfilt.motion import compensate, flow, refine, resample, search
from codecfilt.motion.guide import Guide
from tests.support import STRESS, inside, on_canvas, pan, stress_data


def predict(reference, vectors, shape):
    """Overlapped six-tap prediction, read directly."""
    weights, result = compensate.interpolation_weights(), np.zeros(reference.shape)
    for row, column in np.ndindex(vectors.shape[0] + 1, vectors.shape[1] + 1):
        tile = np.s_[
            MARGIN + BLOCK * row - 8 : MARGIN + BLOCK * row + 8,
            MARGIN + BLOCK * column - 8 : MARGIN + BLOCK * column + 8,
        ]
        for corner, window in enumerate(compensate.overlap_weights()):
            block = np.clip((row - 1 + corner // 2, column - 1 + corner % 2), 0, np.array(vectors.shape[:2]) - 1)
            whole, phase = np.divmod(vectors[tuple(block)], SUBPEL)
            moved = np.roll(reference.astype(float), -whole, (0, 1))
            for axis in (0, 1):
                moved = ndimage.correlate1d(moved, weights[phase[axis]], axis, origin=-1)
            result[tile] += window * moved[tile]
    return inside(result, shape)


def warped(reference, vectors, shape):
    out = canvas.new_canvas(*shape)
    compensate.predict(reference, vectors, 0, compensate.new_scratch(), out)
    return inside(out, shape)


@pytest.mark.parametrize("kind", STRESS)
@pytest.mark.parametrize("shape", [(2, 2), (37, 45)])
def test_prediction_matches_numpy(kind, shape):
    reference = on_canvas(stress_data(kind, shape))
    vectors = np.random.default_rng(2).integers(-150, 150, (*grid_shape(*shape), 2)).astype(np.int16)
    vectors[0, :, 0], vectors[:, 0, 1] = 32, -16  # whole-sample shifts take a path of their own
    vectors[-1, -2:] = vectors[-1, -1]  # so do corners that agree
    assert np.abs(warped(reference, vectors, shape) - predict(reference, vectors, shape)).max() <= 4


def test_interpolation_has_no_bias():
    reference = on_canvas(np.random.default_rng(0).integers(2000, 6000, (96, 128)))
    vectors = np.random.default_rng(1).integers(-40, 40, (6, 8, 2)).astype(np.int16)
    assert abs(np.mean(warped(reference, vectors, (96, 128)) - predict(reference, vectors, (96, 128)))) < 0.03


def test_wild_vectors_stay_on_the_canvas():
    flat = on_canvas(np.full((20, 20), 1000))
    for value in (-32768, 32767):
        assert np.abs(warped(flat, np.full((2, 2, 2), value, np.int16), (20, 20)) - 1000).max() <= 2


@pytest.mark.parametrize("kind", STRESS)
def test_match_error_is_the_mean_absolute_difference(kind):
    shape = (32, 48)
    current, reference = (on_canvas(stress_data(kind, shape, 255, seed), np.uint8) for seed in (0, 1))
    vectors, error = search.match_blocks(current, reference, (2, 3), None, [], reach=4)
    sums = [
        np.abs(current.astype(int) - np.roll(reference, -vectors[y, x], (0, 1)))[MARGIN + 16 * y :, MARGIN + 16 * x :][
            :16, :16
        ].sum()
        for y, x in np.ndindex(2, 3)
    ]
    assert error == pytest.approx(np.mean(sums) / 256)


@pytest.mark.parametrize("depth", [8, 10, 16])
@pytest.mark.parametrize("shape", [(3, 5), (35, 51)])
def test_guides_are_binomial_filters(depth, shape):
    luma = stress_data("random", shape, 255)
    for finest, taps in ((0, [1, 2, 1]), (1, [1, 3, 3, 1])):
        guide = Guide(*shape, finest)
        guide.fill((luma << depth - 8).astype(np.uint8 if depth == 8 else np.uint16), depth)
        window = np.outer(taps, taps) / sum(taps) ** 2
        expected = ndimage.correlate(luma.astype(float), window, mode="nearest", origin=-finest)[
            :: finest + 1, :: finest + 1
        ]
        assert np.abs(inside(guide.levels[finest], expected.shape) - expected).max() <= 0.5
    halved = ndimage.uniform_filter(guide.levels[1].astype(float), 2, origin=-1)[MARGIN::2, MARGIN::2]
    assert np.abs(guide.brightness() - halved[: guide.sizes[2][0], : guide.sizes[2][1]]).max() <= 0.5


def test_polish_finds_a_small_error_in_the_vectors():
    before, after = (on_canvas(np.rint(picture * canvas.LEVEL)) for picture in pan(2, step=(0.25, -0.5)))
    vectors, predicted = np.full((6, 8, 2), (0, -4), np.int16), canvas.new_canvas(96, 128)
    compensate.predict(before, vectors, 0, compensate.new_scratch(), predicted)
    quadratics = refine.new_quadratics(vectors)
    for row, top in enumerate(range(MARGIN, MARGIN + 96, BLOCK)):
        refine.fit_prediction_quadratics(after[top:], predicted[top - 8 :], 8, quadratics[row])
    assert np.abs(np.median(refine.polished(quadratics, vectors), axis=(0, 1)) - (4, -8)).max() <= 1


def settled(quadratics, centres, smoothing):
    """Sweeps over a chequerboard, a block at a time."""
    field, (pull, edge, evidence, sweeps) = centres.astype(float), smoothing
    blocks = list(np.ndindex(centres.shape[:2]))

    def lowest(block, weight, drawn):
        yy, xx, xy, *slopes = quadratics[block[0], :, block[1]]
        step = np.linalg.solve(np.array([[yy, xy], [xy, xx]]) + (weight + 1) * np.eye(2), np.add(slopes, drawn))
        return centres[block] + np.clip(step, -1, 1)

    for block in blocks:
        field[block] = lowest(block, pull, 0)
    for sweep in range(2 * sweeps):
        for block in (block for block in blocks if (sum(block) + sweep) % 2 == 0):
            others = np.array([field[other] for other in blocks if np.abs(np.subtract(other, block)).sum() == 1])
            weights = pull * edge**2 / (edge**2 + np.square(others - field[block]).sum(axis=1))
            field[block] = lowest(block, weights.sum(), weights @ (others - centres[block]))
    (yy, xx, xy), (y, x) = quadratics[:, :3, : field.shape[1]].transpose(1, 0, 2), field.transpose(2, 0, 1)
    moving = (yy + pull) * y * y + (xx + pull) * x * x + 2 * xy * y * x > evidence
    return np.rint(field * SUBPEL) * moving[..., None]


@pytest.mark.parametrize("grid", [(1, 2), (3, 16), (4, 19)])
def test_vectors_settle_as_in_a_plain_reading(grid):
    rng = np.random.default_rng(0)
    vectors = rng.integers(-12, 13, (*grid, 2)).astype(np.int16)
    quadratics = refine.new_quadratics(vectors)
    quadratics[:] = rng.uniform([[50], [50], [-40], [-60], [-60]], [[400], [400], [40], [60], [60]], quadratics.shape)
    wrong = refine.polished(quadratics, vectors) - settled(quadratics, vectors / SUBPEL, refine._ON_RESIDUAL)
    assert np.abs(wrong).max() <= 1 and np.mean(wrong != 0) < 0.03


def test_fields_reverse_and_subsample():
    vectors = np.zeros((4, 6, 2), np.int16)
    vectors[:, :3] = (8, 40)
    vectors[0, 0] = (900, 0)
    field = MotionField(vectors, vectors)
    assert resample.backward(field).vectors[2, 1].tolist() == [-8, -40]
    assert resample.for_plane(field, (1, 1))[0, 0].tolist() == [4, 20]  # the outlier is not averaged in
    assert resample.for_plane(field, (0, 1)).shape == (4, 3, 2)


def test_dense_flow_refines_its_seed_and_marks_occlusions():
    before, after = pan(2, step=(0.6, -1.4)).astype(np.float32)
    seed = np.full((6, 8, 2), (16, -16), np.int16)
    cells = flow.refine(
        flow.smoothed(after), flow.smoothed(before), flow.continued(flow.still(after.shape), MotionField(seed, seed))
    )
    dense = flow.dense(cells, after.shape)
    assert np.abs(np.median(dense, axis=(1, 2)) - (0.6, -1.4)).max() < 0.1
    warped = flow.warp(before, dense)
    assert np.abs(warped - after)[4:-4, 4:-4].mean() < 1
    converging = np.zeros_like(dense)
    converging[1, :, :64] = 3
    assert np.flatnonzero(flow.occluded(converging, after, after, 1).all(axis=0)).tolist() == [63, 64]
