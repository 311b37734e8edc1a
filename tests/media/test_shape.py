"""The picture keeps its size, shape and colour."""

from pathlib import Path

import numpy as np
import pytest

from codecfilt import transcode
from tests.support import QUICK, describe, ffmpeg, make, pictures

DISC = "geq=lum=if(lt(hypot((X-W/2)*{aspect}\\,Y-H/2)\\,20)\\,220\\,16):cb=128:cr=128,setsar={aspect}"


def concatenated(name, codec, *parts):
    """Each part is a size, its seconds, and the aspect ratio of its pixels. All show a disc."""
    for number, (size, seconds, aspect) in enumerate(parts):
        ffmpeg(
            f"-f lavfi -i color=black:{size}:d={seconds},{DISC.format(aspect=aspect)} -c:v {codec} -bf 0 {number}{name}"
        )
    Path("list").write_text("".join(f"file {number}{name}\n" for number in range(len(parts))))
    ffmpeg(f"-f concat -i list -c copy {name}")
    return name


@pytest.mark.parametrize(
    "name, codec",
    [
        ("in.webm", "libvpx"),
        ("in.webm", "libvpx-vp9"),
        ("in.mkv", "libaom-av1 -cpu-used 8"),
        ("in.mp4", "libx264"),
        ("in.avi", "mjpeg"),
        ("in.ts", "libx265"),
    ],
)
def test_a_stream_that_grows_gets_its_largest_size(name, codec):
    result = transcode(
        concatenated(name, codec, ("96x64", 0.8, 1), ("192x128", 0.2, 1)), "out.mkv", strict=True, **QUICK
    )
    assert (result.width, result.height, result.frames) == (192, 128, 25)


def test_pictures_that_grow_get_the_largest_size():
    make("%d.png", "-pix_fmt rgb24", seconds=0.08), make("3.png", "-pix_fmt rgb24", size="192x128", seconds=0.04)
    assert transcode("%d.png", "out.mkv", **QUICK).width == 192


@pytest.mark.parametrize("second", [("128x72", 0.4, 1), ("72x128", 0.4, 1.5)])
def test_a_part_of_another_shape_gets_bars(second):
    transcode(
        concatenated("in.ts", "libx264", ("72x128", 0.8, 1), second), "out.mp4", strict=True, verify=True, **QUICK
    )
    for picture in pictures("out.mp4"):
        lit = picture.to_ndarray(format="gray") > 128
        assert lit.any(0).sum() == pytest.approx(lit.any(1).sum(), abs=2)


def shown_colour(name):
    """As players show it: without a tag, HD is BT.709 and SD is BT.601."""
    picture = pictures(name)[-1]
    is_709 = picture.colorspace == 1 or (picture.colorspace == 2 and picture.height >= 720)
    chain = f"scale=in_color_matrix={'bt709' if is_709 else 'bt601'},format=rgb24,crop=1:1"
    return np.frombuffer(ffmpeg(f"-i {name} -vf {chain} -f rawvideo -").stdout, np.uint8)[-3:].astype(int)


@pytest.mark.parametrize(
    "size, target, options",
    [
        ("1280x720", "out.mp4", {"post_vf": "scale=640:360"}),
        ("1280x720", "out.mp4", {"crop": "640:360"}),
        ("640x480", "out.mp4", {"pre_vf": "scale=960:720"}),
        ("1280x720", "out.png", {}),
    ],
)
def test_untagged_video_keeps_its_colour(size, target, options):
    ffmpeg(f"-f lavfi -i color=0x20c040:{size}:d=0.04 in.mp4")
    transcode("in.mp4", target, filter="none", **options)
    assert shown_colour(target) == pytest.approx(shown_colour("in.mp4"), abs=4)


def test_a_part_with_another_matrix_keeps_its_colour():
    for number, matrix in enumerate(("bt470bg", "bt709")):
        ffmpeg(f"-f lavfi -i color=0x20c040:96x64:d=0.4 -vf scale=out_color_matrix={matrix} -c:v libx264 {number}.ts")
    Path("in.ts").write_bytes(Path("0.ts").read_bytes() + Path("1.ts").read_bytes())
    transcode("in.ts", "out.mp4", **QUICK)
    assert shown_colour("out.mp4") == pytest.approx(shown_colour("1.ts"), abs=4)


@pytest.mark.parametrize("order, pic_struct", [("tff", 3), ("bff", 4)])
def test_h264s_timing_messages_name_the_first_field(order, pic_struct):
    transcode(make("in.mkv", f"-vf setfield={order} -flags +ildct"), "out.mp4", **QUICK)
    trace = ffmpeg("-v info -i out.mp4 -c copy -bsf:v trace_headers -f null -").stderr.decode()
    stated = {line.split()[-1] for line in trace.splitlines() if " pic_struct " in line}
    assert stated == {str(pic_struct)}
    assert f"i:{order[0].upper()}" in describe("out.mp4")
