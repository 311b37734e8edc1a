import numpy as np
import pytest
from scipy import ndimage

import codecfilt
from codecfilt.core.motion_field import SUBPEL
from codecfilt.motion import codec
from codecfilt.motion.search import NO_VECTOR
from codecfilt.motion.tracker import MotionTracker
from tests.support import CLEAN, NOISY, ffmpeg, frames_of, noisy, pan, photograph, planes, psnr


def track(luma, **options):
    return list(MotionTracker("auto", **options).track(frames_of(luma)))


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("step", [(0.25, -0.75), (-3.5, 6.25)])
def test_a_pan_is_found_within_a_quarter_pixel(step, level):
    vectors = track(noisy(pan(3, (128, 192), step), 5), level=level)[2].motion.vectors / SUBPEL
    assert np.median(np.abs(vectors - step).max(axis=2)) <= 0.25


@pytest.mark.parametrize("level", [0, 1])
def test_the_search_reaches_64_pixels_at_1080p(level):
    large = np.block([[photograph("ascent"), photograph("aero")], [photograph("aero").T, photograph("ascent").T]])
    large = ndimage.zoom(large, 2, order=1)
    pair = noisy(np.array([large[100:1180, 0:1920], large[36:1116, 70:1990]]), 3)
    vectors = track(pair, level=level)[1].motion.vectors / SUBPEL
    assert np.mean(np.abs(vectors - (-64, 70)).max(axis=2) <= 1) > 0.7


def test_noise_moves_no_block_of_a_still_scene_by_a_pixel():
    vectors = np.array([frame.motion.vectors for frame in track(noisy(pan(5, step=(0, 0)), 10))[1:]])
    assert np.mean(np.abs(vectors).max(axis=3) >= SUBPEL) < 0.05
    assert np.mean(~vectors.any(axis=3)) > 0.5


def test_cuts_and_repeats_are_marked_and_fades_are_not():
    first, second = noisy(pan(8) * np.linspace(1, 0.5, 8)[:, None, None], 5), noisy(pan(3, name="ascent"), 5)
    frames = track([*first, first[-1], *second])
    assert [index for index, frame in enumerate(frames) if frame.motion is None] == [0, 9]
    assert [index for index, frame in enumerate(frames) if frame.repeated] == [8]


def test_codec_vectors_point_to_the_past_and_are_tried_at_each_distance():
    names = ("source", "dst_x", "dst_y", "motion_x", "motion_y", "motion_scale")
    exported = np.array(
        [(-1, 8, 8, -32, 16, 4), (1, 24, 8, 4, 0, 2), (-1, 99, -8, 1, 1, 4)], [(name, "i4") for name in names]
    )
    field = codec.import_vectors(exported, (1, 3))
    assert field[0].tolist() == [[64, -128], [0, -32], [NO_VECTOR, NO_VECTOR]]
    assert [seed[0, 0].tolist() for seed in codec.seeds_from(field, 0)] == [[4, -8], [2, -4], [1, -3], [1, -2]]


def test_every_mode_beats_zero_vectors_on_a_pan():
    scores, shares = {}, {}
    for mode in ("auto", "codec", "search", "encoder", "zero"):
        shares[mode] = codecfilt.transcode(NOISY, f"{mode}.y4m", motion=mode, duration=0.6).codec_vector_share
        scores[mode] = psnr(planes(f"{mode}.y4m")[0], planes(CLEAN)[0][:15])
    assert all(score > scores["zero"] + 1 for mode, score in scores.items() if mode != "zero")
    assert shares["search"] == shares["zero"] == 0 and min(shares["auto"], shares["codec"], shares["encoder"]) > 0.3


@pytest.mark.parametrize("name, exports", [("mpeg2video", True), ("mpeg4", True), ("libx265", False)])
def test_which_decoders_give_vectors(name, exports):
    ffmpeg("-i", CLEAN, "-t", 0.4, "-c:v", name, "-bf", 2, "-b:v", "2M", "in.mkv")
    assert (codecfilt.transcode("in.mkv", "out.y4m").codec_vector_share > 0.3) == exports
