"""Dates, places, makes, telemetry, captions and layouts stay where their readers look."""

import functools
import tempfile
import time
from fractions import Fraction
from pathlib import Path

import av
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codecfilt import CodecfiltError, transcode
from codecfilt.media.bitstream import sei
from codecfilt.media.frame_data.captions import without_padding
from codecfilt.media.metadata import boxes, camcorder, matroska, quicktime, sample_entries
from codecfilt.media.metadata.trees import Damaged, Node
from codecfilt.media.output.headers import add_data_track
from tests.support import QUICK, TONE, describe, ffmpeg, make, needs_unix, packets, pictures, planes, same

WORDS = "--filter=none", "--preset=ultrafast"
XMP = Node(b"uuid", bytes.fromhex("be7acfcb97a942e89c71999491e3afac") + b"<x:xmpmeta>rating 5</x:xmpmeta>")
KEYS = Node(
    b"meta",
    children=[
        Node(b"hdlr", bytes(8) + b"mdta" + bytes(14)),
        Node(b"keys", (1).to_bytes(8) + boxes.to_bytes(Node(b"mdta", b"com.apple.quicktime.make"))),
        Node(b"ilst", children=[Node((1).to_bytes(4), boxes.to_bytes(Node(b"data", b"\0\0\0\1\0\0\0\0Apple")))]),
    ],
)
MAKER = Node(b"CNTH", b"a maker's own")
LAYOUT = [Node(b"st3d", bytes(4) + b"\1")]
SAMPLES = [bytes([number]) * 20 for number in range(5)]


def tags(name):
    with av.open(name) as file:
        return file.metadata | file.streams.video[0].metadata


def headers(name):
    return quicktime.Headers.read(name, 1)


def codes(result):
    return [notice["code"] for notice in result.notices]


def add_to_entry(trak, *added):
    (entry := sample_entries.entry_of(trak)).children.extend(added)
    sample_entries._store(entry, trak)


@functools.cache
def phone_file():
    """A second of video with keys, a maker's box, XMP, a stereo layout, a regional language and timed metadata."""
    with tempfile.TemporaryDirectory() as folder:
        plain, path = make(Path(folder, "plain.mp4"), "-g 10", TONE, seconds=1), Path(folder, "phone.mp4")
        with av.open(plain) as source, av.open(str(path), "w") as output:
            streams = [output.add_stream_from_template(stream, opaque=True) for stream in source.streams]
            data = add_data_track(output, source.streams[0])
            for packet in filter(lambda packet: packet.size, source.demux()):
                packet.stream = streams[packet.stream.index]
                output.mux_one(packet)
            for number, sample in enumerate(SAMPLES):
                packet = av.Packet(sample)
                packet.stream, packet.time_base, packet.duration = data, Fraction(1, 5), 1
                packet.pts = packet.dts = number
                output.mux_one(packet)

        def change(moov):
            video, audio, timed = moov.all(b"trak")
            moov.children.append(KEYS)
            moov.find(b"udta").children.append(MAKER)
            add_to_entry(video, *LAYOUT)
            audio.find(b"mdia").children.insert(2, Node(b"elng", bytes(4) + b"pt-BR\0"))
            description = timed.find(b"mdia", b"minf", b"stbl", b"stsd")
            description.data = description.data.replace(b"gpmd", b"camm")
            timed.children.insert(1, Node(b"tref", children=[Node(b"cdsc", (1).to_bytes(4))]))

        boxes.edit(path, change, [XMP], lambda: None)
        return path.read_bytes()


@pytest.fixture
def phone():
    Path("in.mp4").write_bytes(phone_file())
    return "in.mp4"


def assert_complete(name):
    found = headers(name)
    assert found.top == [XMP] and found.moov.all(b"meta") == [KEYS] and MAKER in found.moov.find(b"udta").children
    assert found.layout == LAYOUT and found.language(2) == "pt-BR"
    assert found.codec_of(3) == b"camm" and found.trak(3).find(b"tref", b"cdsc").data == (1).to_bytes(4)
    assert [(time, data) for _, time, data in packets(name, "data")] == [(n / 5, s) for n, s in enumerate(SAMPLES)]
    data = Path(name).read_bytes()
    assert data.index(b"moov") < data.index(b"mdat") and len(pictures(name)) == 25


@pytest.mark.parametrize(("target", "more"), [("out.mp4", {}), ("out.mov", {"bitrate": "90k", "two_pass": True})])
def test_boxes_stay_where_they_were(phone, target, more):
    assert not transcode(phone, target, strict=True, **QUICK, **more).warnings
    assert_complete(target)


def test_boxes_stay_in_chunks(phone, run):
    (row,) = run(phone, "--chunk-seconds=0.4", "--strict", *WORDS)
    assert row["chunks"] == 2
    assert_complete("out/in.mp4")


def test_what_cannot_stay_is_named(phone):
    said = " ".join(transcode(phone, "out.mkv", **QUICK).warnings)
    assert all(word in said for word in ("XMP", "box CNTH", "data track 2", "stereo")) and "pt-BR" not in said
    assert (
        matroska.language(matroska.Header.read("out.mkv").entries[1]) == "pt-BR" and tags("out.mkv")["MAKE"] == "Apple"
    )
    assert codes(transcode(phone, "cropped.mp4", crop="64:64", **QUICK)) == ["side_data"]
    assert not headers("cropped.mp4").layout
    Path(phone).write_bytes(phone_file() + boxes.to_bytes(Node(b"gps ", bytes(99))))
    with pytest.raises(CodecfiltError, match="box gps"):
        transcode(phone, "out.mp4", strict=True, **QUICK)


def test_offsets_beyond_four_gigabytes_get_wide_tables():
    moov = boxes.parse(phone_file()[phone_file().index(b"moov") - 4 :])[0]
    moov = Node(b"moov", children=boxes.parse(moov.data, b"moov"))
    path = b"trak", b"mdia", b"minf", b"stbl"
    first = int.from_bytes(moov.find(*path, b"stco").data[8:12])
    size = len(boxes._with_offsets_shifted(moov, (1 << 32) - 9))
    assert int.from_bytes(moov.find(*path, b"co64").data[8:16]) == first + size


@pytest.mark.parametrize(("target", "codec"), [("out.mkv", "av1"), ("out.webm", "vp9")])
def test_matroska_keeps_the_shape_and_the_name_of_a_track(target, codec):
    make("in.mkv", "-aspect 16:9 -metadata:s:v title=Wide", size="90x64", seconds=0.12)
    assert not transcode("in.mkv", target, codec=codec, filter="none").warnings
    with av.open(target) as file:
        assert float(file.streams.video[0].sample_aspect_ratio) * 90 / 64 == pytest.approx(16 / 9, abs=0.01)
    assert tags(target)["title"] == "Wide" and len(pictures(target)) == 3


def test_matroska_keeps_layouts_and_regional_languages():
    pose = [Node(b"\x76\x71", b"\1"), Node(b"\x76\x72", bytes(20))]
    track = matroska.TrackCopy(0, "es-419", Node(b"\x76\x70", children=pose), Fraction(2))
    ffmpeg(
        "-f lavfi -i testsrc=s=96x64:d=0.2 -metadata:s:v stereo_mode=left_right -metadata:s:v",
        "title=" + " " * track.room,
        "in.mkv",
    )
    matroska.copy_into(Path("in.mkv"), [track], matroska.Header(), sizes_in_pixels=False)
    assert not transcode("in.mkv", "out.mkv", strict=True, **QUICK).warnings
    assert all(word in describe("out.mkv") for word in ("side by side", "equirectangular", "DAR 3:1"))
    assert matroska.language(matroska.Header.read("out.mkv").entries[0]) == "es-419"


def spoiled(data, start, end):
    def spoil(place, junk, cut):
        return (data[:place] + junk + data[place + len(junk) :])[: len(data) - cut]

    return st.builds(spoil, st.integers(start, end), st.binary(max_size=6), st.sampled_from([0, 0, 9, len(data) // 2]))


@settings(max_examples=300)
@given(st.data())
def test_damaged_headers_raise_nothing_else(data):
    if not Path("whole.mkv").exists():
        make("whole.mkv", inputs=TONE)
    mp4, mkv = phone_file(), Path("whole.mkv").read_bytes()
    for content, read in (spoiled(mp4, 0, mp4.index(b"mdat")), headers), (spoiled(mkv, 0, 600), matroska.Header.read):
        Path("in").write_bytes(data.draw(content))
        try:
            assert read("in") is not None
        except Damaged:
            continue


@settings(max_examples=25)
@given(st.data())
def test_the_video_is_still_made_of_damaged_user_data(data):
    whole = phone_file()
    place = data.draw(st.sampled_from([whole.index(kind) - 4 for kind in (b"CNTH", b"keys", b"ilst", b"uuid")]))
    Path("in.mp4").write_bytes(
        whole[:place] + data.draw(st.integers(1 << 20, (1 << 31) - 1)).to_bytes(4) + whole[place + 4 :]
    )
    assert "metadata" in codes(transcode("in.mp4", "out.mp4", overwrite=True, **QUICK))
    assert len(pictures("out.mp4")) == 25


@given(st.binary(max_size=600))
def test_no_bytes_upset_the_camcorders_readers(junk):
    found = camcorder.of_dv(junk), camcorder.of_avchd(camcorder.MDPM + junk)
    note = camcorder.of_avi(b"JUNK1234OLYMDigital Camera" + junk, {"date": junk.decode("latin-1")})
    assert all(set(each) <= {"creation_time", "date", "make", "model", "location"} for each in (*found, note))


@pytest.fixture
def in_los_angeles(monkeypatch):
    monkeypatch.setenv("TZ", "PST8PDT,M4.1.0,M10.5.0")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@needs_unix("way to change the time zone")
def test_a_dv_camcorders_clock_shows_the_same_time_here(in_los_angeles):
    make("in.dv", "-metadata creation_time=1998-05-17T20:52:09Z", size="720x576", seconds=0.08)
    transcode("in.dv", "out.mp4", **QUICK)
    assert tags("out.mp4")["creation_time"].startswith("1998-05-18T03:52:09")
    assert tags("out.mp4")["date"] == "1998-05-17T20:52:09"


def with_messages(target, payload_type, payload_of, seconds=0.4):
    """H.264 without B-frames, with an SEI message in each frame."""
    make("plain.h264", "-bf 0 -g 5", seconds=seconds)
    with av.open("plain.h264") as source:
        units = [bytes(packet) for packet in source.demux() if packet.size]
    marked = (sei.with_messages(unit, False, [(payload_type, payload_of(number))]) for number, unit in enumerate(units))
    Path("marked.h264").write_bytes(b"".join(marked))
    ffmpeg("-i marked.h264 -c copy", target)


def test_an_avchd_camcorders_date_place_and_model_are_kept():
    entries = "182b201112 1931000001 b153000000 b2000f0001 b3001e0001 b400000001 b545000000 b600300001 b700000001"
    entries += " b800000001 e001080000 e4" + b"HDR-".hex() + " e5" + b"CX7\0".hex()
    with_messages("in.mts", 5, lambda _: camcorder.MDPM + b"\x0d" + bytes.fromhex(entries))
    transcode("in.mts", "out.mov", **QUICK)
    found = tags("out.mov")
    assert found["creation_time"].startswith("2011-12-31T05:30:01") and found["location"] == "-15.5000+048.0000/"
    assert found["date"] == "2011-12-31T00:00:01-05:30"
    assert (found["make"], found["model"]) == ("Sony", "HDR-CX7")


def test_a_compact_cameras_date_and_model_are_kept():
    texts = b"PENTDigital Camera" + b"PENTAX".ljust(26, b"\0") + b"Optio".ljust(87, b"\0") + b"Sat Mar 08 11:12:13 2008"
    data = Path(make("in.avi", "-c:v mjpeg")).read_bytes()
    start = data.index(b"JUNK") + 8
    Path("in.avi").write_bytes(data[:start] + texts + data[start + len(texts) :])
    transcode("in.avi", "out.mkv", **QUICK)
    assert {"MAKE": "PENTAX", "MODEL": "Optio"}.items() <= tags("out.mkv").items()
    assert tags("out.mkv")["DATE"] == "2008-03-08T11:12:13"
    assert "tags" in codes(transcode("in.avi", "out.avi", **QUICK)) and tags("out.avi")["date"] == "2008-03-08 11:12:13"
    assert not transcode(make("dated.avi", "-metadata date=2020-08-28"), "again.avi", **QUICK).warnings


def test_itunes_atoms_and_the_timecode_at_a_new_rate():
    make("in.mp4", "-metadata show=Harbour -metadata season_number=2 -timecode 10:00:00:20")
    transcode("in.mp4", "out.mp4", fps=50, **QUICK)
    assert b"tvsn" in Path("out.mp4").read_bytes() and tags("out.mp4")["timecode"] == "10:00:00:40"


def captions(name):
    return [bytes(picture.side_data.get("A53_CC") or b"") for picture in pictures(name)]


@pytest.fixture
def captioned():
    with_messages("in.mp4", 4, lambda n: b"\xb5\0\x31GA94\3\x41\xff\xfc" + bytes([65 + n, 66]) + b"\xff", seconds=1)
    assert len(set(captions("in.mp4"))) == 25
    return captions("in.mp4")


@pytest.mark.parametrize(
    "options",
    [{"preset": "veryfast"}, {"codec": "x265", "post_vf": "hflip"}, {"codec": "av1", "grain": "auto", "preset": 12}],
)
def test_each_frame_keeps_its_captions(captioned, options):
    transcode("in.mp4", "out.mkv", strict=True, **options)
    assert captions("out.mkv") == captioned


@pytest.mark.parametrize(
    "words", ["--fps=60", "--fps=12.5", "--deinterlace=fields", "--pre-vf=framestep=5", "--size=20k"]
)
def test_captions_come_once_at_any_rate_and_in_chunks(captioned, run, words):
    run("in.mp4", words, "--chunk-seconds=0.4", *WORDS)
    kept, whole = without_padding(b"".join(captions("out/in.mp4"))), b"".join(captioned)
    assert whole.startswith(kept) and len(kept) >= len(whole) - 3 * 4  # those of dropped last frames have no carrier


def test_captions_that_cannot_be_kept_are_named(captioned):
    assert all("captions" in codes(transcode("in.mp4", name, filter="none")) for name in ("out.y4m", "out.webm"))
    assert same(planes("in.mp4"), planes("out.y4m"))


@pytest.mark.parametrize("count", [0, 1])
def test_a_data_track_is_a_loss_only_if_it_holds_anything(count):
    with av.open(make("plain.ts")) as source, av.open("in.ts", "w") as output:
        video, data = output.add_stream_from_template(source.streams[0], opaque=True), output.add_data_stream("klv")
        for number, packet in enumerate(filter(lambda packet: packet.size, source.demux())):
            sample = av.Packet(bytes(20))
            sample.stream, sample.time_base, sample.pts, sample.dts = data, packet.time_base, packet.dts, packet.dts
            packet.stream = video
            output.mux([packet, *[sample] * (number < count)])
    assert codes(transcode("in.ts", "out.mkv", **QUICK)) == ["track_dropped"] * count
