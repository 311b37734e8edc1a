import gc
import random
import subprocess
import sys
import threading
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

import codecfilt
from codecfilt.media import pixels
from tests.support import FFMPEG, coloured, noisy, pan, planes, psnr, same, wait_for

vs = pytest.importorskip("vapoursynth", reason="it needs the vapoursynth extra, and that Python 3.12")

from codecfilt.vapoursynth import denoise  # noqa: E402

COUNT = 70
CLEAN = pan(COUNT)
YUV = tuple(noisy(plane, 6, seed) for seed, plane in enumerate(coloured(CLEAN)))


def clip_of(arrays, form=vs.YUV420P8, asked=None, **props):
    count, height, width = arrays[0].shape
    blank = vs.core.std.BlankClip(width=width, height=height, length=count, format=form)

    def fill(n, f):
        picture = f.copy()
        for index, plane in enumerate(arrays):
            np.asarray(picture[index])[:] = plane[n]
        picture.props.update(props | {"Number": n})
        if asked is not None:
            asked.append(n)
        return picture

    return vs.core.std.ModifyFrame(blank, blank, fill)


def read(clip):
    pictures = ([np.array(picture[index]) for index in range(len(picture))] for picture in clip.frames())
    return tuple(map(np.stack, zip(*pictures, strict=True)))


def through_pyav(arrays, name, depth=8, **options):
    pictures = [pixels.new_picture(each, name, depth) for each in zip(*arrays, strict=True)]
    for picture in pictures:
        picture.duration, picture.time_base = 1, Fraction(1, 24)  # as in a blank clip
    found = (pixels.read_planes(picture, depth) for picture in codecfilt.denoise_frames(pictures, **options))
    return tuple(map(np.stack, zip(*found, strict=True)))


@pytest.fixture(params=[1, 12])
def threads(request):
    before, vs.core.num_threads = vs.core.num_threads, request.param
    yield
    vs.core.num_threads = before


@pytest.mark.parametrize("options", [{}, {"tune_for": "x264:26", "repair": "auto"}])
@pytest.mark.usefixtures("small_planes_shared")
def test_in_order_it_is_denoise_frames_and_reads_each_frame_once(threads, options):
    asked = []
    assert same(read(denoise(clip_of(YUV, asked=asked), **options)), through_pyav(YUV, "yuv420p", **options))
    assert asked == list(range(COUNT))


def test_rgb_grey_and_deep_clips():
    red, green, blue = (noisy(CLEAN[:12] * gain, 6, seed, 10) for seed, gain in enumerate((1, 0.8, 0.6)))
    found = read(denoise(clip_of((red, green, blue), vs.RGB30)))
    assert same((found[1], found[2], found[0]), through_pyav((green, blue, red), "gbrp10le", 10))
    grey = noisy(CLEAN[:12], 6, depth=16)
    assert same(read(denoise(clip_of([grey], vs.GRAY16))), [codecfilt.denoise(grey)])


@pytest.mark.parametrize("form, kind", [(vs.YUV444PS, np.float32), (vs.YUV444PH, np.float16)])
def test_floats_keep_their_scale_and_what_lies_outside_it(form, kind):
    clean = [(CLEAN[:12] - 16) / 219, *[(CLEAN[:12] - 160) / 448] * 2]
    given = [
        (plane + np.random.default_rng(n).normal(0, 0.03, plane.shape)).astype(kind) for n, plane in enumerate(clean)
    ]
    given[0][:, :16] += 1
    found = read(denoise(clip_of(given, form)))
    for index in range(3):
        assert np.std((found[index] - clean[index])[:, 24:]) < 0.015
    assert found[0][:, :12].min() > 1.05 and same(read(denoise(clip_of(given, form), strength=0)), given)


def test_fields_are_filtered_apart_and_properties_stay():
    woven = YUV[0][:12].copy()
    woven[:, 1::2] = 255 - woven[:, 1::2]
    clip = denoise(clip_of([woven], vs.GRAY8, _FieldBased=2, Title="tape"))
    assert np.array_equal(read(clip)[0][:, ::2], codecfilt.denoise(woven[:, ::2]))
    assert [clip.get_frame(7).props[name] for name in ("Number", "Title", "_FieldBased")] == [7, "tape", 2]


def test_the_range_says_where_black_is():
    light = np.exp(np.random.default_rng(0).normal(0, 0.08, (30, 1, 1)))
    clean = (pan(30, step=(0, 0)) - 48) / 2
    flickering = [noisy(clean * light, 1)]
    full, limited = (read(denoise(clip_of(flickering, vs.GRAY8, _Range=code), repair="flicker"))[0] for code in (1, 0))
    dark = clean[0] < 16
    assert full[:, dark].mean(axis=1).std() < limited[:, dark].mean(axis=1).std() / 2


def test_frames_at_random_are_as_good_as_in_order():
    in_order, clip = read(denoise(clip_of(YUV)))[0], denoise(clip_of(YUV))
    numbers = random.Random(0).sample(range(COUNT), 12)
    for number, future in [(number, clip.get_frame_async(number)) for number in numbers]:
        picture = future.result()
        assert picture.props["Number"] == number
        assert psnr(np.array(picture[0]), CLEAN[number]) > psnr(in_order[number], CLEAN[number]) - 0.3


def test_it_does_not_hang_where_vapoursynth_is_short_of_memory():
    script = (
        "import vapoursynth as vs; from codecfilt.vapoursynth import denoise\n"
        "vs.core.num_threads, vs.core.max_cache_size = 32, 16\n"
        "clip = vs.core.std.BlankClip(width=640, height=360, format=vs.YUV420P16, length=100).std.Invert()\n"
        "held = [clip.std.Invert().get_frame(n) for n in range(40)]\n"
        "print(sum(1 for _ in denoise(denoise(clip)).frames(close=True)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=100).stdout.split() == [b"100"]


def test_a_source_frame_that_fails_spoils_no_later_request():
    def failing(n, f):
        if n == 3:
            raise ValueError("unreadable")
        return f

    source = clip_of(YUV)
    clip = denoise(vs.core.std.ModifyFrame(source, source, failing))
    with pytest.raises(vs.Error, match="unreadable"):
        clip.get_frame(2)
    assert clip.get_frame_async(COUNT - 1).result(60).props["Number"] == COUNT - 1


@pytest.mark.usefixtures("small_planes_shared")
def test_no_thread_outlives_the_clip():
    def ours():
        return [thread for thread in threading.enumerate() if thread.name.startswith("codecfilt")]

    wait_for(lambda: gc.collect() is not None and not ours())
    clip = denoise(clip_of(YUV), threads=4)
    clip.get_frame(3)
    assert ours()
    del clip
    wait_for(lambda: not ours(), seconds=5)


@pytest.mark.parametrize(
    "clip, options, words",
    [
        (YUV[0], {}, "takes a VapourSynth clip"),
        (vs.core.std.BlankClip(varsize=True), {}, "varies"),
        (vs.core.std.BlankClip(format=vs.GRAY32), {}, "over 16 bits"),
        (vs.core.std.BlankClip(), {"chroma_strength": 0}, "no chroma"),
        (vs.core.std.BlankClip(), {"filter": "nothing"}, "nothing"),
        (vs.core.std.BlankClip(), {"crf": 20}, "crf"),
    ],
)
def test_mistakes_are_named_before_any_frame(clip, options, words):
    with pytest.raises(codecfilt.UsageError, match=words):
        denoise(clip, **options)


def test_vspipe_feeds_x264(monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(Path.cwd()))
    subprocess.run([Path(sys.executable).with_name("vapoursynth"), "config"], check=True)
    Path("script.vpy").write_text(
        f"import sys; sys.path.append({str(Path(__file__).parent.parent)!r})\n"
        "from tests.test_vapoursynth import YUV, clip_of, denoise\n"
        "denoise(clip_of(YUV), tune_for='x264:18').set_output()\n"
    )
    command = [Path(sys.executable).with_name("vspipe"), "-c", "y4m", "script.vpy", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as script:
        subprocess.run(
            [*FFMPEG, "-i", "-", "-c:v", "libx264", "-crf", "18", "out.mkv"], stdin=script.stdout, check=True
        )
    with av.open("out.mkv") as container:
        assert script.returncode == 0 and container.streams.video[0].codec_context.name == "h264"
    assert psnr(planes("out.mkv")[0], CLEAN) > psnr(YUV[0], CLEAN) + 4
