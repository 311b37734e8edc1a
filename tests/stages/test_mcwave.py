"""The faults that users report of other denoisers, and the promises of each effort."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import codecfilt
from codecfilt import denoise
from codecfilt.core.workers import Workers
from codecfilt.media.pixels import new_picture
from codecfilt.stages.mcwave.strips import Strips
from tests.support import coloured, frame_psnrs, noisy, pan, psnr, same

every_effort = pytest.mark.parametrize("effort", ["fast", "normal", "best"])


def test_more_effort_gives_more_quality():
    clean = pan(16, (128, 192))
    scores = [psnr(denoise(noisy(clean), effort=effort), clean) for effort in ("fast", "normal", "best")]
    assert psnr(noisy(clean), clean) + 7 < scores[0] < scores[1] < scores[2]


@every_effort
@pytest.mark.parametrize("size", [(1080, 48), (121, 161)])
def test_no_row_or_column_is_left_unfiltered(effort, size):
    clip = tuple(
        noisy(np.full(plane.shape, 128.0), seed=seed) for seed, plane in enumerate(coloured(np.zeros((10, *size))))
    )
    for plane in denoise(clip, effort=effort):
        power = (plane[4:] - 128.0) ** 2
        assert max(power.mean(axis=(0, 1)).max(), power.mean(axis=(0, 2)).max()) < 6.5**2


@every_effort
def test_one_edge_does_not_leak_into_the_opposite_one(effort):
    clip = noisy(pan(4, (192, 192)))
    changed = clip.copy()
    changed[:, :4] = changed[:, :, :4] = 255
    results = [denoise(version, sigma=10, motion="zero", effort=effort)[:, -16:, -16:] for version in (clip, changed)]
    assert np.array_equal(*results)


@every_effort
def test_grey_stays_grey_and_brightness_does_not_drift(effort):
    luma = noisy(pan(90, step=(0.13, 0.37)), 8)
    grey = np.full((90, 48, 64), 128, np.uint8)
    y, u, v = denoise((luma, grey, noisy(grey, 8)), effort=effort)
    assert np.array_equal(u, grey) and abs(v.mean() - 128) < 0.1
    assert abs(y[-30:].mean() - luma[-30:].mean()) < 0.1
    assert np.array_equal(denoise((luma[:20], grey[:20], grey[:20]), sigma=8, effort=effort)[1], grey[:20])


def test_zero_strengths_are_bit_exact():
    clip = tuple(noisy(plane, depth=10) for plane in coloured(pan(5)))
    result = denoise(clip, bit_depth=10, chroma_strength=0)
    assert same(result[1:], clip[1:]) and not np.array_equal(result[0], clip[0])
    assert same(denoise(clip, bit_depth=10, strength=0), clip)


@pytest.mark.parametrize("depth", [10, 12, 16])
@pytest.mark.parametrize("options", [{"strength": "light"}, {"sigma": 4}])
def test_strength_means_the_same_at_every_depth(depth, options):
    clip = noisy(pan(6))
    deep = denoise(clip.astype(np.uint16) << depth - 8, bit_depth=depth, **options) / 2 ** (depth - 8)
    assert np.abs(deep - denoise(clip, **options)).mean() < 0.3


def test_strength_orders_and_limit_caps_the_change():
    clip = noisy(pan(6))
    changes = [np.abs(denoise(clip, strength=word).astype(int) - clip).mean() for word in ("light", "medium", "strong")]
    assert changes[0] < changes[1] < changes[2]
    assert np.abs(denoise(clip, limit=2).astype(int) - clip).max() == 2


@every_effort
def test_the_old_scene_does_not_show_after_a_cut(effort):
    old, new = pan(10, step=(0, 0)), 128 + (pan(4, name="ascent") - 128) / 4
    error = denoise(noisy(np.concatenate([old, new])), effort=effort)[10] - new[0]
    assert abs(np.corrcoef(error.ravel(), old[0].ravel())[0, 1]) < 0.06


@every_effort
def test_a_small_fast_object_keeps_its_contrast_and_leaves_no_trail(effort):
    background = pan(14, (64, 320), (0, 0))
    clean, places = background.copy(), [np.s_[30:35, 10 + 21 * t : 15 + 21 * t] for t in range(14)]
    for t, place in enumerate(places):
        clean[t][place] += 50
    result = denoise(noisy(clean, 8), effort=effort) - background
    assert np.mean([result[t][places[t]] for t in range(1, 13)]) > 40
    assert abs(np.mean([result[t][places[t + near]] for t in range(1, 13) for near in (-1, 1)])) < 2


@every_effort
def test_a_still_scene_does_not_pulse(effort):
    result = denoise(noisy(pan(120, (128, 192), (0, 0))), effort=effort, sigma=10).astype(float)
    flicker = np.abs(np.diff(result, axis=0)).mean(axis=(1, 2))[20:-10]
    assert flicker.max() < 1.55 * np.median(flicker)
    assert np.abs(np.diff(frame_psnrs(result, pan(1, (128, 192), (0, 0)))[20:-10])).max() < 0.6


@every_effort
def test_repeated_frames_stay_repeats(effort):
    result = denoise(noisy(pan(25, (48, 64))).repeat(2, axis=0), effort=effort)
    assert np.array_equal(result[::2], result[1::2]) and psnr(result[::2], pan(25, (48, 64))) > 33


@every_effort
@pytest.mark.parametrize("tune_for", ["none", "x264:28"])
@pytest.mark.usefixtures("small_planes_shared")
def test_the_result_does_not_depend_on_the_threads_or_the_strips(effort, tune_for, monkeypatch):
    def counted(strips, *arguments):
        counts.add(len(strips.all))
        run(strips, *arguments)

    counts, run = set(), Strips.run
    monkeypatch.setattr("codecfilt.stages.mcwave.strips._LEAST_ROWS", 40)
    monkeypatch.setattr(Strips, "run", counted)
    clip = tuple(noisy(plane) for plane in coloured(pan(12, (333, 150), (2.5, 1))))
    options = {"effort": effort, "filter": "mcwave,mcwave", "tune_for": tune_for}
    first, *others = (denoise(clip, threads=threads, **options) for threads in (1, 3, 7, 8))
    assert all(same(first, other) for other in others) and {1, 2, 7} <= counts


@pytest.mark.parametrize("options", [{}, {"sigma": 8}, {"tune_for": "x264:28"}, {"effort": "fast"}])
@pytest.mark.usefixtures("small_planes_shared")
def test_cuts_and_repeats_give_the_same_pixels_on_one_thread_and_two(options):
    scenes = np.concatenate([pan(44, (96, 128), (1.5, 1)), pan(14, (96, 128), (0, 2), "ascent")])
    clip = tuple(noisy(plane)[[*range(20), 19, *range(20, 58)]] for plane in coloured(scenes))
    assert same(denoise(clip, threads=1, **options), denoise(clip, threads=2, **options))


@pytest.mark.parametrize(("size", "shared"), [((288, 352), False), ((576, 720), True)])
def test_only_large_planes_are_handed_to_other_threads(size, shared, monkeypatch):
    counts, real = set(), Workers.map
    monkeypatch.setattr(Workers, "map", lambda workers, *given: counts.add(workers.count) or real(workers, *given))
    denoise(noisy(np.full((2, *size), 100)), threads=3)
    assert counts == {3 if shared else 1}


@pytest.mark.parametrize("effort", ["fast", "normal"])
def test_a_live_stream_is_held_back_two_frames_at_most(effort):
    taken = []

    def camera():
        for plane in noisy(pan(30)):
            taken.append(plane)
            yield new_picture([plane], "gray", 8)

    held = [len(taken) - given for given, _ in enumerate(codecfilt.denoise_frames(camera(), effort=effort), 1)]
    assert max(held[15:]) <= 2


@given(
    st.integers(1, 4),
    st.integers(1, 50),
    st.integers(1, 50),
    st.integers(8, 16),
    st.sampled_from([None, (1, 1), (1, 2), (2, 2), (1, 4)]),
    st.sampled_from(["fast", "normal", "best"]),
    st.sampled_from(["auto", 10]),
)
def test_any_size_format_and_depth(count, height, width, depth, chroma, effort, sigma):
    luma = noisy(np.full((count, height, width), 100.0), depth=depth)
    clip = (luma,) if chroma is None else (luma, *[luma[:, :: chroma[0], :: chroma[1]]] * 2)
    for before, after in zip(clip, denoise(clip, bit_depth=depth, effort=effort, sigma=sigma), strict=True):
        assert after.shape == before.shape and after.dtype == before.dtype
        assert np.std(after) <= np.std(before) + 0.5 and abs(after.mean() - before.mean()) < 6 * 2 ** (depth - 8)


@pytest.mark.parametrize("shape", [(1, 64, 64), (5, 2, 2), (1, 2, 2)])
def test_the_smallest_clips_are_filtered(shape):
    clip = noisy(np.full(shape, 100.0))
    assert denoise(clip, sigma=10).std() < clip.std()
