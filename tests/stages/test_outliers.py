"""Small things that stand far out of the noise stay, also when the filter is tuned for an encoder."""

import numpy as np
import pytest
from scipy import ndimage

import codecfilt
from codecfilt.dsp.samples import samples_of
from codecfilt.stages.mcwave import outliers
from tests.steering.test_frame_types import write
from tests.support import noisy, pan, planes


@pytest.mark.parametrize("depth", [8, 10])
@pytest.mark.parametrize("shape", [(37, 50), (1, 1), (2, 70)])
def test_the_kernel_against_a_plain_reading(shape, depth):
    rng, scale = np.random.default_rng(0), 1 << depth - 8
    filtered = rng.integers(60 * scale, 190 * scale, shape).astype(np.uint8 if depth == 8 else np.uint16)
    removed = np.rint(rng.standard_t(2, shape).clip(-12, 12) * 4 * scale)
    source, sigmas = (filtered + removed).astype(filtered.dtype), np.array([[1, 2]], np.float32)
    blurred = ndimage.correlate(removed / scale, np.outer([1, 2, 1], [1, 2, 1]) / 16, mode="nearest")
    by_column = np.where(np.arange(shape[1]) < shape[1] // 2, 1, 2)
    gate = np.interp(abs(blurred) / by_column, (outliers.LEAST_SIGMAS, outliers.FULL_SIGMAS), (0, 1))
    expected = filtered + 0.8 * gate * removed
    outliers._restore(samples_of(source, depth), samples_of(filtered, depth), sigmas, 0.8, outliers.new_scratch(*shape))
    assert abs(filtered - expected).max() < 0.5 + 0.3 * scale


@pytest.mark.parametrize("effort", ["fast", "normal"])
@pytest.mark.parametrize(
    ("level", "sigma", "length"), [(30, 3, 1), (-40, 3, 1), (20, 2, 9)], ids=["snow", "flies", "rain"]
)
def test_small_moving_things_keep_most_of_what_a_plain_encode_keeps(level, sigma, length, effort):
    rng, scene = np.random.default_rng(2), 60 + pan(1, (144, 192)).repeat(30, 0) * 0.4
    places, steps, spots = rng.random((70, 2)) * (144, 192), rng.normal((5, 0), 1.5, (70, 2)), np.zeros_like(scene)
    for number, picture in enumerate(spots):
        picture[tuple(((places + steps * number).astype(int) % (144, 192)).T)] = 1
    spots = ndimage.gaussian_filter(ndimage.maximum_filter1d(spots, length, 1), (0, 0.9, 0.9))
    spots *= level / np.median(spots[spots == ndimage.maximum_filter(spots, (1, 9, 9)) + (spots == 0)])
    core, kept = spots / level > 0.5, {}
    for stages in ("none", "mcwave"):
        codecfilt.transcode(write("in.y4m", noisy(scene + spots, sigma)), f"{stages}.mkv", filter=stages, effort=effort)
        kept[stages] = (planes(f"{stages}.mkv")[0] - scene)[core].sum() / spots[core].sum()
    assert kept["mcwave"] > 0.7 * kept["none"] > 0.3


def test_a_black_picture_that_the_encoder_erases_is_left_alone():
    shading = 4 + ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 4, (144, 192)), 6)
    write("in.y4m", noisy(shading[None].repeat(30, 0), 0.9))
    assert codecfilt.transcode("in.y4m", "lean.mkv", crf=34).filtered_share == 0
    assert codecfilt.transcode("in.y4m", "rich.mkv", crf=16).filtered_share == 1
