"""What is private stays so, and a file's own text stays as it is."""

import struct
from pathlib import Path

import av
import pytest

from codecfilt import CodecfiltError, transcode
from codecfilt.core.passwords import without_password_of
from tests.media.boxes import append_to, box
from tests.support import QUICK, make, packets

SECRETS = (b"48.8577", b"SERIAL123", b"GPSLatitude")


def key_list(tags):
    keys = box(b"keys", struct.pack(">II", 0, len(tags)), *(box(b"mdta", key) for key in tags))
    values = (box(b"data", struct.pack(">II", 1, 0), value) for value in tags.values())
    items = box(b"ilst", *(box(number.to_bytes(4), value) for number, value in enumerate(values, 1)))
    return box(b"meta", box(b"hdlr", bytes(8), b"mdta", bytes(13)), keys, items)


@pytest.fixture
def camera_file():
    Path("s.srt").write_text(
        "1\n00:00:00,000 --> 00:00:00,200\nISO 100, GPS (2.2950, 48.8577, 19)\n\n"
        "2\n00:00:00,200 --> 00:00:00,300\nHello\n"
    )
    make("in.mp4", "-c:s mov_text -metadata title=Picnic -metadata creation_time=2020-05-06T07:08:09Z", "-i s.srt")
    tags = {
        b"com.apple.quicktime.location.ISO6709": b"+48.8577+002.2950/",
        b"com.apple.quicktime.make": b"Maker",
        b"com.maker.body": b"SERIAL123",
    }
    append_to("in.mp4", b"moov", key_list(tags), box(b"udta", box(b"CAME", b"SERIAL123")))
    with open("in.mp4", "ab") as file:
        file.write(box(b"uuid", bytes.fromhex("be7acfcb97a942e89c71999491e3afac"), b"<exif:GPSLatitude>48.8577"))
    return "in.mp4"


@pytest.mark.parametrize("target", ["out.mp4", "out.mkv"])
def test_a_file_for_the_web_tells_no_place_and_no_serial_number(camera_file, target):
    result = transcode(camera_file, target, purpose="web", strict=True, verify=True, **QUICK)
    data = Path(target).read_bytes()
    assert [secret for secret in SECRETS if secret in data] == []
    assert [word for word in (b"Picnic", b"Maker", b"Hello") if word not in data] == []
    assert "private_metadata" in [notice["code"] for notice in result.notices]


def test_all_metadata_can_be_asked_for(camera_file):
    transcode(camera_file, "out.mp4", purpose="web", metadata="all", **QUICK)
    assert [secret for secret in SECRETS if secret not in Path("out.mp4").read_bytes()] == []


def test_a_data_track_is_dropped_for_the_web():
    Path("klv.bin").write_bytes(b"position" * 4)
    make("in.ts", "-map 0 -map 1 -c:v libx264 -c:d copy", "-f data -i klv.bin")
    assert packets("in.ts", "data")
    assert [n["code"] for n in transcode("in.ts", "out.mp4", purpose="web", **QUICK).notices] == ["private_metadata"]


def test_nothing_is_said_where_nothing_is_private():
    assert transcode(make("in.mp4", "-metadata title=Picnic"), "out.mp4", purpose="web", **QUICK).warnings == []


@pytest.mark.parametrize(
    "text",
    ["https://example.org/?author=Jane&key=C", "ftp://a:b@c", "Stream #0:1(eng): Audio: aac", "Side data:\nDOVI"],
)
def test_a_tag_stays_as_it_is(text):
    with av.open(make("plain.mkv")) as plain, av.open("in.mkv", "w") as output:
        stream = output.add_stream_from_template(plain.streams[0])
        output.metadata["COMMENT"] = stream.metadata["COMMENT"] = text
        for packet in filter(lambda packet: packet.size, plain.demux()):
            packet.stream = stream
            output.mux(packet)
    assert transcode("in.mkv", "out.mkv", **QUICK).warnings == []
    with av.open("out.mkv") as file:
        assert (file.metadata["COMMENT"], file.streams[0].metadata["COMMENT"]) == (text, text)


def test_a_tag_that_quotes_the_inputs_url_loses_its_password():
    url = "rtsp://admin:hunter2@camera/1"
    assert without_password_of(url, f"Session of {url}") == "Session of rtsp://admin:***@camera/1"


def test_boxes_and_keys_that_hold_offsets_are_not_copied():
    make("in.mp4")
    append_to("in.mp4", b"moov", key_list({b"auxiliary.tracks.offset": b"OFFSET", b"com.android.model": b"Phone"}))
    with open("in.mp4", "ab") as file:
        file.write(box(b"meta", bytes(4), box(b"hdlr", bytes(8), b"null", bytes(13)), box(b"iloc", bytes(8))))
    transcode("in.mp4", "out.mp4", **QUICK)
    data = Path("out.mp4").read_bytes()
    assert [word in data for word in (b"iloc", b"OFFSET", b"Phone")] == [False, False, True]


def test_endless_tags_are_refused():
    append_to(make("in.mp4"), b"moov", key_list({b"key%d" % number: b"v" for number in range(6000)}))
    with pytest.raises(CodecfiltError, match="600[01] tags"):
        transcode("in.mp4", "out.mp4", **QUICK)
