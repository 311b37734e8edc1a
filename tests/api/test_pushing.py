"""`Encoder` and `Denoiser`, RGB arrays, PyAV frames and file objects."""

import gc
import io
import re
import shutil
import threading
from pathlib import Path

import av
import numpy as np
import pytest

import codecfilt
from codecfilt import Denoiser, Encoder, UsageError, transcode
from tests.support import NOISY, QUICK, coloured, make, noisy, pan, pictures, planes, psnr, same, times
from tests.verify.test_replacing import write_y4m

STEADY = {"x264-params": "asm=AVX2"}  # x264's AVX-512 code does not repeat its output


def own_threads():
    return [thread.name for thread in threading.enumerate() if thread.name.startswith("codecfilt")]


@pytest.fixture
def source():
    write_y4m("in.y4m", [noisy(plane, 4) for plane in coloured(pan(70, (144, 192)))])
    return "in.y4m"


def wrapped(source, codec, stream_options, size=(192, 144), bitrate=None, **options):
    with av.open("wrapped.mkv", "w") as output:
        stream = output.add_stream(codec, 25, stream_options, width=size[0], height=size[1], pix_fmt="yuv420p")
        stream.codec_context.thread_count = 1
        if bitrate:
            stream.codec_context.bit_rate = bitrate
        encoder = Encoder(stream, **options)
        for frame in [*pictures(source), None]:
            output.mux(encoder.encode(frame))
    return "wrapped.mkv"


@pytest.mark.parametrize("options", [{}, {"effort": "fast"}, {"grain": "auto"}, {"frame_types": "encoder"}])
def test_the_encoder_gives_the_pictures_of_denoise(source, options):
    transcode(source, "out.mkv", codec="x264", crf=26, encoder_options=STEADY, threads=1, **options)
    assert same(planes(wrapped(source, "libx264", {"crf": "26"} | STEADY, **options)), planes("out.mkv"))
    assert not own_threads()


def test_the_encoder_takes_a_bitrate_another_size_and_av1s_grain(source):
    assert times(wrapped(source, "libx264", {}, (128, 96), 100_000)) == pytest.approx(times(source))
    assert pictures("wrapped.mkv")[0].width == 128
    without = planes(wrapped(source, "libsvtav1", {"preset": "12"}))[0].astype(float)
    grainy = planes(wrapped(source, "libsvtav1", {"preset": "12"}, grain="auto"))[0]
    assert (grainy - without).std() > 2


@pytest.mark.parametrize(
    "options", [{}, {"effort": "fast"}, {"effort": "best"}, {"tune_for": "x264:23"}, {"repair": "auto"}]
)
def test_the_denoiser_keeps_to_its_delay(source, options):
    denoiser, made = Denoiser(**options), []
    for count, frame in enumerate(frames := pictures(source), 1):
        made += denoiser.push(frame)
        assert count - len(made) <= denoiser.delay
    made += denoiser.push(None)
    wanted = codecfilt.denoise_frames(frames, **options)
    assert all(np.array_equal(a.to_ndarray(), b.to_ndarray()) for a, b in zip(made, wanted, strict=True))
    with pytest.raises(UsageError, match="flushed"):
        denoiser.push(frames[0])


def test_a_live_denoiser_is_at_most_five_frames_late(source):
    denoiser = Denoiser(live=True, tune_for="x264:23")
    counts = np.cumsum([len(denoiser.push(frame)) for frame in pictures(source)[:20]])
    assert max(np.arange(1, 21) - counts) <= denoiser.delay == 5
    denoiser.close()


def test_no_thread_outlives_a_denoiser_that_is_closed_or_dropped(source):
    frame = pictures(source)[0]
    with Denoiser() as denoiser:
        denoiser.push(frame)
        assert own_threads()
    Denoiser().push(frame)
    gc.collect()
    assert not own_threads()


def test_an_encoder_refuses_what_it_cannot_read_or_set():
    stream = av.open(io.BytesIO(), "w", "mp4").add_stream("libx264", 25)
    with pytest.raises(UsageError, match="crf"):
        Encoder(stream, crf=20)
    stream.codec_context.open()
    with pytest.raises(UsageError, match="open"):
        Encoder(stream)


def test_the_readmes_example_runs():
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    example = next(code for code in re.findall(r"```python\n(.*?)```", readme, re.DOTALL) if "Encoder(" in code)
    shutil.copy(NOISY, "in.mp4")
    exec(example, {})
    assert len(example.strip().splitlines()) < 10
    assert len(pictures("out.mp4")) == len(pictures(NOISY))


def test_rgb_arrays_and_pyav_frames(source):
    clean = np.stack([pan(8), 255 - pan(8), pan(8) / 2 + 40], axis=-1)
    result = codecfilt.denoise(given := noisy(clean))
    assert result.shape == given.shape
    assert min(psnr(result[..., n], clean[..., n]) - psnr(given[..., n], clean[..., n]) for n in range(3)) > 4
    assert codecfilt.estimate_noise(given).y.sigma == pytest.approx(10, rel=0.15)
    assert codecfilt.estimate_noise(iter(pictures(source))).y.sigma == pytest.approx(4, rel=0.15)


def test_file_objects():
    target = io.BytesIO()
    result = transcode(io.BytesIO(Path(make("in.mp4")).read_bytes()), target, format="mp4", verify=True, **QUICK)
    assert (result.source, result.bytes) == ("the source", len(target.getvalue()))
    with open("in.mp4", "rb") as source, open("out.mkv", "wb") as named:
        transcode(source, named, **QUICK)
    assert len(pictures("out.mkv")) == 10
    with pytest.raises(codecfilt.CodecfiltError, match="^the source: "):
        transcode(io.BytesIO(b"no video"), "other.mkv")
