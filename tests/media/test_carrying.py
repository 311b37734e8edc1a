"""Dynamic HDR, camera data, boxes and Matroska's elements reach the output, and the inventory misses none."""

import struct
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codecfilt import CodecfiltError, compare, transcode
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.bitstream import dolby, nal, sei
from codecfilt.media.bitstream.messages import T35, Rpu, Sei, messages_in
from codecfilt.media.frame_data.dynamic_hdr import _Picture
from codecfilt.media.input.reader import Reader
from codecfilt.media.inventory.contents import contents_of
from codecfilt.media.metadata import boxes, ebml, matroska, quicktime, sample_entries
from codecfilt.media.metadata.trees import Node
from tests.media.test_metadata import add_to_entry, phone_file, spoiled
from tests.support import QUICK, TONE, ffmpeg, make

HLG = "-pix_fmt yuv420p10le -vf setparams=color_trc=arib-std-b67:color_primaries=bt2020:colorspace=bt2020nc"
UUID = b"0123456789abcdef"


def hdr10_plus(number):
    """One window, whose screen has this many nits."""
    return bytes.fromhex("b5003c00010401") + (1 << 118 | number + 1 << 91).to_bytes(15)


def rpu(number):
    """Not one that FFmpeg can parse, which it passes over."""
    return bytes([8, 9, 0, 0, 1, number]) * 50 + b"\x80"


def with_messages(name, codec, messages_of, words=""):
    """Write 25 frames, each with its messages."""
    make(f"plain.{codec}", f"{words} -bf 0 -x265-params aud=1:log-level=0:bframes=0 -x264-params aud=1", seconds=1)
    delimiter = b"\0\0\0\1" + (b"\x46\1" if codec == "hevc" else b"\x09")
    units = []
    for number, unit in enumerate(Path(f"plain.{codec}").read_bytes().split(delimiter)[1:]):
        messages = messages_of(number)
        units.append(sei.with_messages(delimiter + unit, codec == "hevc", [m for m in messages if isinstance(m, Sei)]))
        units += [b"\0\0\0\1\x7c\1" + nal.escaped(b"\x19" + m.payload) for m in messages if isinstance(m, Rpu)]
    Path(f"marked.{codec}").write_bytes(b"".join(units))
    ffmpeg(f"-i marked.{codec} -c copy {name}")
    return name


def edit(name, change, appended=()):
    boxes.edit(Path(name), change, list(appended), lambda: None)


def dolby_file(compatibility=4):
    with_messages("in.mp4", "hevc", lambda n: [Rpu(rpu(n)), Sei(4, hdr10_plus(n))], HLG)
    record = dolby.DolbyRecord(8 if compatibility else 5, 1, compatibility)
    edit("in.mp4", lambda moov: add_to_entry(moov.find(b"trak"), Node(record.box_type, record.to_bytes())))
    return "in.mp4"


def read(name):
    """Return the record of Dolby Vision, and each frame's messages."""
    with Reader(name, Settings(), Notices(silent=True)) as reader:
        reader.video()
        record = reader.dolby
    with Reader(name, Settings(), Notices(silent=True)) as reader:
        extradata = reader.stream.codec_context.extradata
        packets = sorted(reader.packets(), key=lambda packet: packet.pts)
        return record, [messages_in(memoryview(packet), reader.codec, extradata) for packet in packets]


def assert_has_dynamic_hdr(name, profile):
    record, frames = read(name)
    assert (record.profile, record.compatibility) == (profile, 4)
    assert [Rpu(rpu(n)) in each for n, each in enumerate(frames)] == [True] * 25
    assert [T35(hdr10_plus(n)) in each for n, each in enumerate(frames)] == [True] * 25


@pytest.mark.parametrize(
    ("target", "options", "profile"),
    [
        ("out.mov", QUICK, 8),
        ("out.mkv", {"post_vf": "scale=128:96"}, 8),
        ("out.mp4", {"codec": "av1", "grain": "auto"}, 10),
    ],
)
def test_dynamic_hdr_is_carried(target, options, profile):
    assert not transcode(dolby_file(), target, **options).warnings
    assert_has_dynamic_hdr(target, profile)


def test_dolby_vision_comes_back_out_of_av1_and_through_chunks(run):
    transcode(dolby_file(), "av1.mkv", codec="av1", filter="none", preset=12)
    (row,) = run("av1.mkv", "--chunk-seconds=0.5", "--filter=none", "--preset=ultrafast", "--strict")
    assert row["chunks"] == 2
    assert_has_dynamic_hdr("out/av1.mkv", 8)


@pytest.mark.parametrize("options", [{"codec": "x264"}, {"purpose": "web"}])
def test_dynamic_hdr_that_cannot_stay_is_named_and_not_announced(options):
    said = " ".join(transcode(dolby_file(), "out.mp4", **options, **QUICK).warnings)
    assert "Dolby Vision" in said
    assert "HDR10+" in said
    assert read("out.mp4")[0] is None
    assert any("Dolby Vision" in reason["message"] for reason in compare("in.mp4", "out.mp4").reasons)


def test_dolby_vision_without_a_fallback_is_carried_or_refused():
    transcode(dolby_file(compatibility=0), "out.mp4", **QUICK)
    assert read("out.mp4")[0].profile == 5
    assert b"dvh1" in Path("out.mp4").read_bytes()
    with pytest.raises(CodecfiltError, match="profile 5"):
        transcode("in.mp4", "x264.mp4", codec="x264")


def test_dolby_visions_bars_follow_a_scale_and_a_crop():
    picture = _Picture(b"", (0, 0, 140, 140), 1920, 1080)
    assert picture.bars_at(960, 540) == (0, 0, 70, 70)
    assert picture.bars_at(1920, 800) == (0, 0, 0, 0)
    assert dolby._crc_mpeg2(b"123456789").hex() == "0376e6e7"  # the catalogue's check value
    body = int("1" + "0001000" + "00000101" + "0" * 26 + f"{140:013b}" * 2 + "0000", 2).to_bytes(9)
    changed = dolby.with_active_area(body + bytes(4) + b"\x80", picture.bars, (0, 0, 0, 0))
    bare = body[:2] + bytes(7)
    assert changed == bare + dolby._crc_mpeg2(bare) + b"\x80"


@pytest.fixture
def car():
    return with_messages("in.mp4", "h264", lambda n: [Sei(5, UUID + bytes([n])), Sei(5, UUID + b"x264 - core 1")])


@pytest.mark.parametrize(("source", "codec"), [("in.mp4", "x264"), ("marked.h264", "x265")])
def test_camera_data_stays_with_its_frame_and_banners_go(car, source, codec):
    transcode(source, "out.mkv", codec=codec)
    found = [[m.payload for m in each if m.payload.startswith(UUID)] for each in read("out.mkv")[1]]
    assert found == [[UUID + bytes([n])] for n in range(25)]


def test_camera_data_is_private_and_its_loss_is_named(car):
    assert [n["code"] for n in transcode(car, "web.mp4", metadata="public", **QUICK).notices] == ["private_metadata"]
    assert UUID not in Path("web.mp4").read_bytes()
    with pytest.raises(CodecfiltError, match="camera data"):
        transcode(car, "out.mkv", codec="av1", strict=True)


ROUTE = Node(b"free", boxes.to_bytes(Node(b"gps ", b"$GPRMC,120000.00,A,4807.038,N,01131.000,E")))
GAMMA, UNKNOWN = Node(b"gama", struct.pack(">I", 157286)), Node(b"abcd", b"what a maker knows")


@pytest.fixture
def dashcam():
    make("in.mp4")
    edit(
        "in.mp4",
        lambda moov: add_to_entry(moov.find(b"trak"), GAMMA, UNKNOWN),
        [ROUTE, UNKNOWN, Node(b"free", bytes(99))],
    )
    return "in.mp4"


def test_boxes_with_content_are_copied(dashcam):
    assert not transcode(dashcam, "out.mov", **QUICK).warnings
    header = quicktime.Headers.read("out.mov", 1)
    assert header.top == [ROUTE, UNKNOWN]
    assert sample_entries.lasting_boxes(header.trak(1)) == [GAMMA, UNKNOWN]


def test_boxes_that_cannot_stay_say_no(dashcam):
    result = transcode(dashcam, "out.mkv", verify=True, crf=10, **QUICK)
    assert [f"out.mkv: {reason['message']}" for reason in result.verdict["reasons"]] == result.warnings
    assert [word in " ".join(result.warnings) for word in ("route", "gamma", "box abcd")] == [True] * 3
    transcode(dashcam, "web.mp4", purpose="web", **QUICK)
    assert [data in Path("web.mp4").read_bytes() for data in (b"GPRMC", b"abcd", b"gama")] == [False, False, True]


def test_bytes_between_the_samples_are_a_loss():
    data = Path(make("plain.mp4")).read_bytes()
    start, end, route = data.index(b"mdat") - 4, data.index(b"moov") - 4, boxes.to_bytes(ROUTE)
    Path("in.mp4").write_bytes(
        data[:start] + (end - start + len(route)).to_bytes(4) + data[start + 4 : end] + route + data[end:]
    )
    with pytest.raises(CodecfiltError, match="outside its tracks"):
        transcode("in.mp4", "out.mp4", strict=True, **QUICK)


def element(text, *children, data=b""):
    return Node(bytes.fromhex(text), data, list(children))


def test_matroskas_chapters_and_tags_are_copied_whole():
    def chapter(uid, *more):
        return element("b6", element("73c4", data=bytes([uid])), element("91", data=b"\0"), *more)

    linked = chapter(1, element("6e67", data=b"\x11" * 16))
    edition = element("45b9", element("45dd", data=b"\1"), linked, chapter(2, chapter(3)))
    actors = (element("67c8", element("45a3", data=b"ACTOR"), element("4487", data=name)) for name in (b"A", b"B"))
    wanted = matroska.Header(editions=[edition], tags=[element("7373", element("63c0"), *actors)])
    ffmpeg("-f lavfi -i testsrc=s=96x64:d=0.2 -metadata", f"{matroska.PADDING_TAG}={' ' * wanted.room}", "in.mkv")
    matroska.copy_into(Path("in.mkv"), [matroska.TrackCopy(0, None)], wanted, False)
    assert not transcode("in.mkv", "out.mkv", **QUICK).warnings
    found = matroska.Header.read("out.mkv")
    assert ebml.to_bytes(*found.editions) == ebml.to_bytes(edition)
    assert wanted.tags[0] in found.tags
    assert found.info.find(b"\x73\xa4") == matroska.Header.read("in.mkv").info.find(b"\x73\xa4")
    assert "ordered chapters" in " ".join(transcode("in.mkv", "out.mp4", **QUICK).warnings)


@settings(max_examples=150)
@given(st.data())
def test_the_inventory_survives_cut_and_corrupted_files(data):
    if not Path("whole.mkv").exists():
        make("whole.mkv", "-metadata actor=A", TONE)
    whole = data.draw(st.sampled_from([phone_file(), Path("whole.mkv").read_bytes()]))
    Path("in").write_bytes(data.draw(spoiled(whole, 0, 3500)))
    try:
        found = contents_of("in", Settings(threads=1))
    except CodecfiltError as error:
        assert str(error).startswith("in: ")
    else:
        assert found.lacking_in(found) == []


@given(st.binary(max_size=200), st.sampled_from(["h264", "hevc", "av1"]))
def test_no_bytes_upset_the_reader_of_messages(junk, codec):
    start = {"h264": b"\0\0\1\6", "hevc": b"\0\0\1\x4e\1", "av1": b"\x2a\x10\4" + dolby.T35_PREFIX}[codec]
    assert all(len(each.payload) <= len(junk) + 8 for each in messages_in(memoryview(start + junk), codec, None))
