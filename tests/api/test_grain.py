"""--grain and --grain-table."""

import re
from pathlib import Path

import av
import numpy as np
import pytest
from scipy import ndimage

import codecfilt
from codecfilt import transcode
from codecfilt.grain.av1 import PlaneGrain, av1_grain
from codecfilt.grain.spectrum import FREQUENCIES
from codecfilt.media.bitstream import sei
from codecfilt.media.bitstream.bits import BitReader
from tests.support import NOISY, coloured, ffmpeg, noisy, pan, planes, samples_of

FAST = {"av1": "12", "x264": "veryfast", "x265": "ultrafast"}
SIZE = (128, 192)


def decoded(name, grain=True):
    with av.open(str(name)) as file:
        file.streams.video[0].codec_context.options = {} if grain else {"export_side_data": "film_grain"}
        return [np.array(plane, float) for plane in zip(*map(samples_of, file.decode(video=0)), strict=True)]


def grain_in(name, plane=0):
    return decoded(name)[plane] - decoded(name, grain=False)[plane]


def grainy(clean, sigma, blur=0.0, seed=0):
    grain = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(clean.shape), (0, blur, blur))
    return noisy(clean + sigma * grain / grain.std(), 0)


def saved(*scenes):
    """Each is luma, its sigma and its coarseness. Chroma gets half the sigma."""
    with open("in.y4m", "wb") as file:
        file.write(f"YUV4MPEG2 W{SIZE[1]} H{SIZE[0]} F25:1 C420mpeg2\n".encode())
        for clean, sigma, blur in scenes:
            made = (grainy(p, sigma / (2 if n else 1), blur, n) for n, p in enumerate(coloured(clean)))
            file.writelines(b"FRAME\n" + b"".join(p.tobytes() for p in frame) for frame in zip(*made, strict=True))
    return "in.y4m"


def scene(count=12, name="camera"):
    return pan(count, SIZE, name=name)


def coarseness(grain):
    """The correlation of neighbouring pixels."""
    return 1 - np.diff(grain).var() / grain.var() / 2


@pytest.mark.parametrize(
    "codec, suffix",
    [("av1", "mp4"), ("av1", "webm"), ("x264", "ts"), ("x264", "h264"), ("x265", "mkv"), ("x265", "hevc")],
)
def test_grain_follows_cuts_and_the_picture_beneath_stays(codec, suffix):
    saved((scene(), 3, 0), (np.zeros((6, *SIZE)) + 90, 0, 0), (scene(name="aero"), 7, 0.9))
    same_bytes = {"x264-params": "asm=0"} if codec == "x264" else {}
    job = {"codec": codec, "preset": FAST[codec], "threads": 1, "encoder_options": same_bytes}
    warnings = transcode("in.y4m", f"out.{suffix}", grain="auto", **job).warnings
    transcode("in.y4m", f"plain.{suffix}", dither="none", **job)
    assert np.array_equal(decoded(f"out.{suffix}", grain=False)[0], decoded(f"plain.{suffix}")[0])
    assert sum("many players" in each for each in warnings) == (codec != "av1")
    luma = grain_in(f"out.{suffix}")
    assert luma.std(axis=(1, 2)) == pytest.approx([3] * 12 + [0] * 6 + [7] * 12, rel=0.2)
    assert coarseness(luma[:12]) < 0.3 < 0.6 < coarseness(luma[18:])
    assert grain_in(f"out.{suffix}", 1)[18:].std() == pytest.approx(3.5, rel=0.2)
    assert np.abs(np.corrcoef(luma[18:].reshape(12, -1)) - np.eye(12)).max() < 0.3  # each frame has grain of its own


@pytest.mark.parametrize(
    "options, sigma",
    [
        ({"grain": "60%"}, 3.6),
        ({"keep_noise": 0.5}, 3),
        ({"strength": 1.5}, 6),
        ({"fps": 10, "crop": "128:96"}, 6),
        ({"post_vf": "crop=160:128,scale=80:64"}, 2.6),
        ({"post_vf": "setpts=PTS*2"}, 6),
        ({"size": "30k"}, 6),
        ({"vmaf": 85, "codec": "x265", "preset": "ultrafast", "pix_fmt": "yuv444p"}, 6),
    ],
)
def test_grain_with_other_options(options, sigma):
    result = transcode(saved((scene(), 6, 0)), "out.mkv", **{"grain": "auto", "preset": 12} | options)
    assert grain_in("out.mkv").std() == pytest.approx(sigma, rel=0.15) and result.bytes <= 30_000 * (
        1 + ("size" not in options)
    )


@pytest.mark.parametrize("codec", FAST)
def test_bars_get_no_grain_and_signalled_grain_is_not_doubled(codec):
    ffmpeg("-i", saved((scene(), 5, 0.6)), "-vf", "pad=iw:ih+64:0:32", "bars.y4m")
    job = {"grain": "auto", "codec": codec, "preset": FAST[codec], "crf": 20}
    transcode("bars.y4m", "once.mp4", **job), transcode("once.mp4", "twice.mp4", **job)
    assert grain_in("once.mp4")[:, :24].std() < 0.3
    first, second = (grain_in(name)[:, 32:-32] for name in ("once.mp4", "twice.mp4"))
    baked_in = (decoded("twice.mp4", grain=False)[0] - decoded("once.mp4", grain=False)[0])[:, 32:-32]
    assert (baked_in * first).sum() < 0.1 * np.square(first).sum()
    assert second.std() == pytest.approx(first.std(), rel=0.2)


@pytest.mark.parametrize(
    "words, way_out",
    [
        ("-pix_fmt yuv420p10le", "--pix-fmt yuv420p"),
        ("-pix_fmt yuv444p", "--pix-fmt yuv420p"),
        ("-color_range pc", "--post-vf scale=out_range=limited"),
    ],
)
def test_what_would_show_as_garbage_is_refused_with_a_way_out(cli, words, way_out):
    ffmpeg("-i", saved((scene(4), 6, 0)), *words.split(), "-c:v", "ffv1", "in.mkv")
    job = "denoise", "in.mkv", "out.mkv", "--grain", "auto", "--codec", "x264"
    done = cli(*job)
    assert done.status == 2 and way_out in done.err and not Path("out.mkv").exists()
    assert cli(*job, *way_out.split()).status == 0 and 4 < grain_in("out.mkv").std() < 7.5  # 6, or 7 at full range


@pytest.mark.parametrize("codec", ["av1", "x264"])
def test_chunks_have_grain_and_one_table(run, codec):
    ffmpeg("-i", saved((scene(25), 3, 0), (scene(25, "aero"), 7, 0)), "-c:v", "ffv1", "in.mkv")
    words = "--grain", "auto", "--codec", codec, "--preset", FAST[codec], "--grain-table", ".tbl"
    assert run("in.mkv", "--chunk-seconds", 0.7, *words)[0]["chunks"] == 3
    assert grain_in("out/in.mkv").std(axis=(1, 2)) == pytest.approx([3] * 25 + [7] * 25, rel=0.2)
    assert "E 9990000 " in Path("out/in.mkv.tbl").read_text()


def test_a_level_is_svt_av1s_own_grain():
    result = transcode(NOISY, "out.mp4", preset="10", crf=30, grain=20, duration=0.6)
    assert 1.2 < grain_in("out.mp4").std() < result.noise.y.sigma and result.settings["grain"] == 20


def test_libaom_makes_each_scenes_noise_from_the_table():
    saved((scene(6), 3, 0), (np.zeros((4, *SIZE)) + 90, 0, 0), (scene(8, "aero"), 8, 1.5))
    transcode("in.y4m", "clean.y4m", grain_table="grain.tbl")
    assert re.findall(r"^E (\d+) (?!0 )", Path("grain.tbl").read_text(), re.MULTILINE) == ["0", "2390000", "3990000"]
    ffmpeg("-i clean.y4m -c:v libaom-av1 -cpu-used 8 -aom-params film-grain-table=grain.tbl out.mkv")
    for index, original in enumerate(planes("in.y4m")):
        remade, removed = grain_in("out.mkv", index), original[10:] - coloured(scene(8, "aero"))[index]
        assert remade[10:].std() == pytest.approx(removed.std(), rel=0.2) and not remade[6:10].any()
        assert coarseness(remade[10:]) == pytest.approx(coarseness(removed), abs=0.12)
    assert grain_in("out.mkv")[:6].std() == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("applied", ["1", "0"])
def test_the_first_entry_of_a_table_is_the_typical_one(applied):
    """SvtAv1EncApp reads no other."""
    black = np.zeros((3, *SIZE)) + 16, 0, 0
    saved(*([black, (scene(), 6, 0), black] if applied == "1" else [(scene(3), 6, 0), *[black] * 4]))
    transcode("in.y4m", "clean.y4m", grain_table="grain.tbl")
    first, second = re.findall(r"^E \d+ \d+ (\d)", Path("grain.tbl").read_text(), re.MULTILINE)[:2]
    assert first == applied != second


def test_hevc_shows_grain_in_luma_alone():
    ffmpeg("-i", saved((scene(), 6, 0)), "-vf", "hue=s=0", "grey.y4m")
    transcode("grey.y4m", "out.mkv", grain="auto", codec="x265", preset="ultrafast")
    assert grain_in("out.mkv").std() == pytest.approx(6, rel=0.15) and not grain_in("out.mkv", 1).any()


def test_afgs1_gives_chroma_without_grain_one_point_of_none():
    """With no point at all, FFmpeg and the standard disagree on what follows."""
    grain = av1_grain([PlaneGrain(np.full((64, 64), 25.0), np.ones(8)), None, None], 16)
    bits = BitReader(sei.av1_film_grain_param_sets(grain, 1, (64, 64), (1, 1))[4:])
    bits.f(1 + 7 + 1 + 8 + 3 + 1 + 16 + 1 + 4 + 24 + 1 + 2 + 1 + 1)  # up to num_y_points
    count, step_bits, scaling_bits = bits.f(4), bits.f(3) + 1, bits.f(2) + 5
    bits.f(count * (step_bits + scaling_bits) + 1)
    for _ in "cb", "cr":
        count, step_bits, scaling_bits = bits.f(4), bits.f(3) + 1, bits.f(2) + 5
        assert count == 1 and bits.f(8 + step_bits + scaling_bits) == 0
    assert bits.f(2) + 8 == grain.grain_scaling and bits.f(2) == grain.ar_coeff_lag


@pytest.mark.parametrize("codec", FAST)
def test_grain_on_rotated_h264_and_hevc_is_warned_of(codec):
    ffmpeg("-i", saved((scene(4), 6, 0)), "plain.mp4"), ffmpeg("-display_rotation 90 -i plain.mp4 -c copy in.mp4")
    warnings = transcode("in.mp4", "out.mp4", grain="auto", codec=codec, preset=FAST[codec]).warnings
    assert any("rotated" in warning for warning in warnings) == (codec != "av1")


def test_grain_needs_removed_noise_and_can_be_previewed(cli):
    with pytest.raises(codecfilt.UsageError, match="remove none"):
        transcode(NOISY, "out.mkv", grain="auto", filter="none")
    saved((scene(), 6, 0))
    assert [cli("preview", "in.y4m", *more).status for more in (["a.png"], ["b.png", "--grain", "auto"])] == [0, 0]
    assert Path("b.png").stat().st_size > 1.05 * Path("a.png").stat().st_size


@pytest.mark.parametrize("blur", np.linspace(3, 9, 7))
def test_the_filter_of_very_coarse_grain_settles(blur):
    squared = np.add.outer(FREQUENCIES**2, FREQUENCIES**2)
    for stretch in np.linspace(0.5, 2, 12):
        power = np.exp(-((2 * np.pi * blur) ** 2) * (squared + stretch * FREQUENCIES**2))
        grain = av1_grain([PlaneGrain(9 * power / power.mean(), np.ones(8)), None, None], 16)
        assert sum(grain.planes[0].ar_coeffs) < 1 << grain.ar_coeff_shift and grain.planes[0].points[-1][1] > 0
