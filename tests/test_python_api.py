import contextlib
import json
import threading
from fractions import Fraction

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import codecfilt
from codecfilt.core import parsing
from tests.support import CLEAN, NOISY, make, noisy, packets, pan, pictures, planes, psnr, same, samples_of


def test_the_main_job():
    seen = []
    result = codecfilt.transcode(NOISY, "out.mp4", crf=20, progress=lambda *counts: seen.append(counts))
    plain = codecfilt.transcode(NOISY, "plain.mp4", crf=20, filter="none")
    clean = planes(CLEAN)[0]
    assert (
        result.bytes < plain.bytes / 2 and psnr(planes("out.mp4")[0], clean) > psnr(planes("plain.mp4")[0], clean) + 2
    )
    assert packets("out.mp4") == packets(NOISY)
    assert result.frames == 50 and seen[-1] == (50, 50) and result.noise.verdict == "heavy" and plain.noise is None
    assert json.loads(json.dumps(result.to_dict()))["timings"].keys() == {
        "total",
        "decode",
        "lookahead",
        "motion",
        "noise",
        "filter",
        "encode",
    }
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("codecfilt") and thread.daemon]


def test_every_public_name_is_there():
    assert all(getattr(codecfilt, name) for name in codecfilt.__all__) and not hasattr(codecfilt, "other")


def test_arrays_keep_their_form_and_are_not_written_to():
    clip = noisy(pan(4))
    frozen = np.asfortranarray(clip)
    frozen.flags.writeable = False
    result = codecfilt.denoise(clip)
    assert np.array_equal(codecfilt.denoise(frozen), result) and np.array_equal(clip, frozen)
    floats = codecfilt.denoise(clip / 255)
    assert floats.dtype == float and np.abs(floats * 255 - result).max() <= 0.51
    assert codecfilt.denoise(clip[:0]).shape == (0, 96, 128)


@pytest.mark.parametrize(
    "array, options, words",
    [
        (np.zeros((8, 8), np.uint8), {}, "frames, height, width"),
        (np.zeros((1, 8, 8), np.int32), {}, "uint8"),
        (np.full((1, 8, 8), np.nan), {}, "outside 0 to 1"),
        (np.full((1, 8, 8), 2000, np.uint16), {"bit_depth": 10}, "outside 0 to 1023"),
        ((np.zeros((1, 8, 8), np.uint8), *np.zeros((2, 1, 3, 8), np.uint8)), {}, "chroma plane"),
        (np.zeros((1, 8, 8), np.uint8), {"strenght": 1}, "mean 'strength'"),
    ],
)
def test_bad_arrays_are_refused(array, options, words):
    with pytest.raises(codecfilt.UsageError, match=words):
        codecfilt.denoise(array, **options)


def test_denoise_frames_gives_what_transcode_does():
    codecfilt.transcode(NOISY, "out.y4m", motion="search")
    with av.open(NOISY) as container:
        container.streams.video[0].codec_context.options = {"export_side_data": "venc_params"}
        sources = list(container.decode(video=0))
    results = list(codecfilt.denoise_frames(sources))
    assert same([samples_of(result)[0] for result in results], planes("out.y4m")[0])
    assert [(r.pts, r.time_base, r.colorspace, int(r.pict_type)) for r in results] == [
        (s.pts, s.time_base, 1, 0) for s in sources
    ]
    assert same([samples_of(source)[0] for source in sources], planes(NOISY)[0])


@pytest.mark.parametrize("name", ["rgb24", "nv12", "yuvj420p", "yuv422p10le"])
def test_denoise_frames_keeps_formats_and_sizes(name):
    sources = [picture.reformat(64 + 32 * (i // 5), 48, name) for i, picture in enumerate(pictures(make("in.y4m")))]
    sources.append(av.VideoFrame(32, 32, name))
    results = list(codecfilt.denoise_frames(sources, strength=0))
    assert [(r.width, r.format.name) for r in results] == [(s.width, name) for s in sources]
    assert same(
        [r.to_ndarray(format="rgb24") for r in results[:10]], [s.to_ndarray(format="rgb24") for s in sources[:10]]
    )


def test_a_dark_gradient_does_not_band_in_ten_bits():
    ramp = np.broadcast_to(np.linspace(20, 26, 384), (20, 128, 384))
    noisy(ramp, 3).tofile("in.gray")
    for name, form in (("shallow", "gray"), ("deep", "gray10le")):
        codecfilt.transcode(
            "in.gray", f"{name}.y4m", input_size="384x128", input_pix_fmt="gray", pix_fmt=form, effort="best"
        )
    shallow, deep = planes("shallow.y4m")[0], planes("deep.y4m")[0] / 4
    assert len(np.unique(deep)) > 3 * len(np.unique(shallow)) and psnr(deep, ramp) > psnr(shallow, ramp) + 1


PARSERS = [parsing.seconds, parsing.size, parsing.rate, parsing.bitrate, parsing.strength, parsing.sigma]


@given(
    st.sampled_from(PARSERS), st.text("0123456789.:,/x-+eknaMsinf ", max_size=12) | st.text(max_size=5) | st.floats()
)
def test_any_value_is_refused_or_finite_and_not_negative(parse, text):
    with contextlib.suppress(codecfilt.UsageError):
        assert all(0 <= value < float("inf") for value in np.ravel(parse(text, "x") or 0))


@given(st.integers(0, 99), st.integers(0, 59), st.integers(0, 59_999), st.integers(1, 99_999))
def test_times_and_sizes_read_back(hours, minutes, milliseconds, side):
    assert parsing.seconds(f"{hours}:{minutes:02}:{milliseconds / 1000:06.3f}", "x") == pytest.approx(
        3600 * hours + 60 * minutes + milliseconds / 1000
    )
    assert parsing.seconds(f"{milliseconds}ms", "x") == milliseconds / 1000
    assert parsing.size(f"{side}x{minutes + 1}", "x") == (side, minutes + 1)


def test_rates():
    assert (parsing.rate("30000/1001", "x"), parsing.bitrate("2.5M", "x")) == (Fraction(30000, 1001), 2_500_000)
