import json
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import codecfilt
from benchmarks import faults
from codecfilt import denoise, transcode
from codecfilt.media.pixels import new_picture
from tests.support import coloured, ffmpeg, frame_psnrs, make, noisy, pan, planes, same

SIZE, ONLY = (144, 192), {"filter": "none", "repair": "auto"}


@pytest.fixture(scope="module")
def clean():
    return pan(30, SIZE, (0.1, 0.7), corner=(200, 250))


def spoiled(clean, *kinds, depth=8):
    """With noise of sigma 2; and with the faults too."""
    sound = faulty = clean + np.random.default_rng(0).normal(0, 2, clean.shape)
    for kind in kinds:
        faulty = kind(faulty, np.random.default_rng(1))
    return noisy(sound, 0, depth=depth), noisy(faulty, 0, depth=depth)


def left_of(result, sound, faulty):
    """The share of the fault's energy."""
    return np.square(result - sound.astype(float)).mean() / np.square(faulty - sound.astype(float)).mean()


def saved(luma, name="in.y4m", fields="p"):
    header = f"YUV4MPEG2 W{luma.shape[2]} H{luma.shape[1]} F25:1 I{fields} Cmono XCOLORRANGE=LIMITED\n".encode()
    Path(name).write_bytes(header + b"".join(b"FRAME\n" + frame.tobytes() for frame in luma))
    return name


@pytest.mark.parametrize("kind", faults.KINDS, ids=lambda kind: kind.__name__)
def test_each_fault_is_found_named_and_mended(clean, kind):
    sound, faulty = spoiled(clean, kind)
    result = transcode(saved(faulty), "out.y4m", **ONLY)
    assert faults.KINDS[kind] in result.repaired and left_of(planes("out.y4m")[0], sound, faulty) < 0.3
    others = ",".join(set(faults.KINDS.values()) - {faults.KINDS[kind], "flicker"})
    assert kind is not faults.flicker or same(denoise(faulty, filter="none", repair=others), faulty)


def ball(clean):
    times, y, x = np.ogrid[: len(clean), : SIZE[0], : SIZE[1]]
    return np.where(np.hypot(y - 70 - 50 * np.sin(times / 4), x - 96 - 80 * np.cos(times / 4)) < 3.5, 235, clean)


def stars(clean):
    rng = np.random.default_rng(2)
    sky = ndimage.gaussian_filter((rng.random(SIZE) < 0.003) * rng.uniform(200, 1200, SIZE), 1)
    return np.broadcast_to(24 + sky, clean.shape)


def fence(clean):
    return clean[:1].repeat(len(clean), 0) + 35 * (np.arange(SIZE[1]) % 13 == 0)


def lightning(clean):
    times = np.arange(len(clean))[:, None, None]
    return faults.lit(clean, np.where(np.isin(times, (6, 13, 14)), 1.1, 0.5) * np.minimum((32 - times) / 14, 1))


def lamp(clean):
    lit = clean.copy()
    lit[::5, 60:66, 90:96] = 235
    return lit


def clock(clean):
    """Segments that are lit for single frames, over and over at one place."""
    lit = clean.copy()
    for time, frame in enumerate(lit):
        frame[10:30, 10:40] = 20
        frame[14:26, 14 + time % 3 * 3 :][:, :2] = 230
    return lit


def credits(clean):
    rng, roll = np.random.default_rng(3), np.full((SIZE[0] + 2 * len(clean), SIZE[1]), 16.0)
    for top in range(0, len(roll) - 10, 22):
        left = rng.integers(10, 70)
        roll[top : top + 10, left:-left] += 219 * (rng.random((5, SIZE[1] - 2 * left)) < 0.4).repeat(2, axis=0)
    return np.array([roll[2 * time :][: SIZE[0]] for time in range(len(clean))])


def tiles(clean):
    shades = np.random.default_rng(4).uniform(100, 130, np.floor_divide(SIZE, 8))
    return np.broadcast_to(shades.repeat(8, 0).repeat(8, 1), clean.shape)


def test_a_pointer_that_jumps_across_a_screen_stays():
    clip, (y, x) = np.full((20, 144, 400), 170, np.uint8), np.indices((16, 12))
    for time, frame in enumerate(clip):
        frame[20 + time * 37 % 90 :, 10 + time * 131 % 370 :][:16, :12][(x < y) & (x + y < 22)] = 60
    assert same(denoise(clip, filter="none", repair="dust"), clip)


@pytest.mark.parametrize("scale", [2, 4, 8])
def test_pixel_art_and_clean_credits_pass_bit_exact(clean, scale):
    for clip in clean[:, ::scale, ::scale].repeat(scale, 1).repeat(scale, 2), credits(clean):
        assert same(denoise(clip := noisy(clip, 0), filter="none", repair="auto,blocking"), clip)


def grid_excess(luma, phase=0):
    steps = np.abs(np.diff(luma.astype(float), axis=2)).mean(axis=(0, 1))
    return steps[7 - phase :: 8].mean() - steps[3 - phase :: 8].mean()


@pytest.mark.parametrize(
    "coding, crop",
    [
        ("mjpeg -strict -1 -color_range tv -q:v 14", 0),
        ("mjpeg -strict -1 -color_range tv -q:v 14", 2),
        ("mpeg2video -q:v 14", 0),
        ("mpeg4 -q:v 14", 2),
        ("libx264 -preset ultrafast -qp 40", 0),
    ],
)
def test_blocks_go_and_the_picture_stays(cli, coding, crop):
    clean = pan(12, SIZE, (0.1, 0.7), corner=(60, 150))
    ffmpeg(f"-i {saved(noisy(clean[:12], 0))} " + f"-pix_fmt yuv420p -c:v {coding} in.mkv")
    result = transcode("in.mkv", "out.y4m", crop=f"{SIZE[1] - crop}:{SIZE[0]}:{crop}:0", **ONLY)
    truth, before, after = clean[:12, :, crop:], planes("in.mkv")[0][..., crop:], planes("out.y4m")[0]
    assert result.repaired["blocking"] > 0.9 and left_of(after, truth, before) < 1.01
    assert grid_excess(after, crop) < 0.5 * grid_excess(before, crop)
    assert "--repair blocking mends it" in cli("noise", "in.mkv").out


def test_fine_quantisation_is_left_alone(clean):
    ffmpeg(f"-i {saved(noisy(clean[:12], 2))} " + "-pix_fmt yuv420p -c:v mpeg2video -q:v 2 in.mkv")
    assert transcode("in.mkv", "out.y4m", **ONLY).repaired == {}


@pytest.mark.parametrize("by_light", [False, True], ids=["a tint", "white balance"])
def test_colour_that_jumps_is_steadied_and_a_slow_change_stays(clean, by_light):
    luma, u, v = coloured(clean)
    u = u + 0.3 * np.arange(len(u))[:, None, None]
    warmth = np.random.default_rng(2).normal(0, 3, (len(u), 1, 1)) * (luma[:, ::2, ::2] / 100 if by_light else 1)
    sound, faulty = (tuple(noisy(plane, 2) for plane in (luma, u - shift, v + shift)) for shift in (0, warmth))
    result = denoise(faulty, **ONLY)
    assert same(result[0], faulty[0]) and max(map(left_of, result[1:], sound[1:], faulty[1:])) < 0.2
    assert same(denoise(sound, **ONLY), sound)


def test_flicker_on_a_bare_wall_is_no_cut():
    sound, faulty = spoiled(np.full((30, *SIZE), 170.0), faults.flicker)
    assert left_of(denoise(faulty, **ONLY), sound, faulty) < 0.15


def test_the_largest_repairs_are_listed_by_time_and_place(run, clean):
    faulty = spoiled(clean, faults.dust)[1]
    faulty[17, 50:60, 66:76] = 255 * (clean[17, 55, 70] < 128)
    listed = transcode(saved(faulty), "out.y4m", **ONLY).largest_repairs
    assert len(listed) == 24 and [each["energy"] for each in listed] == sorted(
        (e["energy"] for e in listed), reverse=True
    )
    assert listed[0]["time"] == 17 / 25 and 50 <= listed[0]["y"] < 60 and 66 <= listed[0]["x"] < 76
    changes = np.abs(planes("out.y4m")[0] - faulty.astype(int))
    assert all(changes[round(25 * each["time"]), each["y"], each["x"]] == each["change"] for each in listed)
    ffmpeg("-i in.y4m -c:v ffv1 in.mkv")
    (row,) = run("in.mkv", "--repair=auto", "--filter=none", "--codec=ffv1", "--chunk-seconds=0.4")
    assert row["chunks"] == 3 and row["largest_repairs"][:5] == listed[:5]


@pytest.mark.parametrize("scene", [np.copy, ball, stars, fence, lightning, clock, credits, tiles])
def test_picture_that_looks_like_a_fault_passes_bit_exact(clean, scene):
    clip = noisy(scene(clean), 2)
    assert same(denoise(clip, **ONLY), clip)


def test_a_lamp_that_blinks_for_single_frames_stays(clean):
    clip = noisy(lamp(clean[:1].repeat(30, 0)), 2)
    assert same(denoise(clip, **ONLY), clip)


def test_a_ball_stays_amid_dust_and_lightning_amid_flicker(clean):
    sound, faulty = spoiled(flying := ball(clean), faults.dust)
    assert (denoise(faulty, **ONLY)[flying == 235] > 200).mean() > 0.9
    sound, faulty = spoiled(lightning(clean), faults.flicker)
    means = [each.mean(axis=(1, 2)) for each in (denoise(faulty, **ONLY), sound)]
    assert means[0] == pytest.approx(means[1], rel=0.06)


def test_a_named_fault_is_looked_for_more_keenly(clean):
    sound, faulty = spoiled(clean)
    faulty[11, 50:54, 60:65] = 240
    assert same(denoise(faulty, **ONLY), faulty)
    result = denoise(faulty, filter="none", repair="dust")
    assert np.abs(result.astype(int) - sound)[11, 50:54, 60:65].mean() < 5 and (result != faulty).mean() < 1e-3


@pytest.mark.parametrize("depth", [10, 16])
def test_deep_video_with_chroma(clean, depth):
    pairs = [spoiled(plane, faults.dust, faults.columns, depth=depth) for plane in coloured(clean)]
    sound, faulty = zip(*pairs, strict=True)
    assert max(map(left_of, denoise(faulty, bit_depth=depth, **ONLY), sound, faulty)) < 0.3


def test_rgb(clean):
    sound, faulty = spoiled(clean, faults.dust, faults.flicker)
    pictures = codecfilt.denoise_frames((new_picture([frame] * 3, "gbrp", 8) for frame in faulty), **ONLY)
    result = np.array([picture.to_ndarray(format="rgb24") for picture in pictures])
    assert max(left_of(result[..., index], sound, faulty) for index in range(3)) < 0.25


def test_fields_cuts_and_repeats(clean):
    scenes = np.concatenate([clean[:14], pan(14, SIZE, (0.2, 0.1), "aero")])
    sound, faulty = (each[np.sort([*range(28), 3, 9, 20])] for each in spoiled(scenes, faults.dropouts))
    for fields in "pt":
        transcode(saved(faulty, fields=fields), "out.y4m", overwrite=True, **ONLY)
        (result,) = planes("out.y4m")
        assert left_of(result, sound, faulty) < 0.15 and np.array_equal(result[3], result[4])


@pytest.mark.usefixtures("small_planes_shared")
def test_limit_keep_noise_and_threads(clean):
    sound, faulty = spoiled(clean, faults.dust)
    assert np.abs(denoise(faulty, repair="auto", limit=6).astype(int) - faulty).max() == 6
    assert left_of(denoise(faulty, repair="auto", keep_noise=1), sound, faulty) < 0.25
    assert same(denoise(faulty, repair="auto", threads=1), denoise(faulty, repair="auto", threads=3))


def test_look_ahead_is_bounded():
    taken = []
    still = noisy(pan(1, (48, 64))).repeat(400, 0)
    for clip in still, noisy(still, 2):
        taken.clear()
        camera = (taken.append(plane) or new_picture([plane], "gray", 8) for plane in clip)
        held = [len(taken) - given for given, _ in enumerate(codecfilt.denoise_frames(camera, **ONLY), 1)]
        assert max(held[:200]) == max(held) < 160


def test_chunks_leave_no_seam(run):
    clean = pan(100, (96, 128), (0.1, 0.4), corner=(200, 250))
    ffmpeg("-i", saved(spoiled(clean, faults.flicker, faults.dust)[1]), "-c:v", "ffv1", "in.mkv")
    (row,) = run("in.mkv", "--repair", "auto", "--codec", "ffv1", "--chunk-seconds", 2)
    transcode("in.mkv", "whole.mkv", repair="auto", codec="ffv1")
    assert row["chunks"] == 2 and {"flicker", "dust"} <= set(row["repaired"])
    assert frame_psnrs(planes("out/in.mkv")[0], planes("whole.mkv")[0])[46:56].min() > 48


def test_the_commands_say_what_they_found(cli, clean):
    saved(spoiled(clean, faults.flicker)[1])
    done = cli("noise", "in.y4m", "--json", "found.json")
    assert json.loads(Path("found.json").read_text())["faults"]["flicker"]["flag"] == "--repair flicker"
    assert "--repair flicker mends it" in done.out
    assert (
        "repair   flicker in"
        in cli("denoise", "in.y4m", "out.mkv", "--repair", "Dust, auto", "--profile", "found.json").err
    )
    assert cli("preview", "in.y4m", "shown.png", "--repair", "auto").status == 0
    (point,) = codecfilt.measure_savings("in.y4m", crf=23, **ONLY).points
    assert point["plain"]["bytes"] != point["filtered"]["bytes"]
    assert [cli("denoise", "in.y4m", "x.mkv", "--repair", words).status for words in ("dusk", "none,dust")] == [2, 2]


@pytest.mark.parametrize("chain, combed", [("interlace=lowpass=0,setfield=prog", True), ("null", False)])
def test_combing_is_named(cli, chain, combed):
    ffmpeg("-i", saved(noisy(pan(24, SIZE, (0, 4)), 2)), "-vf", chain, "woven.y4m")
    assert ("--deinterlace auto mends" in cli("noise", "woven.y4m").out) == combed


@pytest.mark.parametrize("size", ["2x2", "18x6", "33x47"])
@pytest.mark.parametrize("seconds", [0.04, 0.12, 0.4])
def test_tiny_clips(size, seconds):
    named = "pixels,stripes,blocking,scratches,flicker,dust"
    assert transcode(make("in.y4m", size=size, seconds=seconds), "out.y4m", repair=named).frames == round(25 * seconds)
