"""What is parsed and written, against FFmpeg's own reading of it."""

import re
import struct
import subprocess
from pathlib import Path

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import codecfilt
from codecfilt.media.bitstream import av1, sei
from codecfilt.media.bitstream.av1 import Av1Splicer
from codecfilt.media.bitstream.av1_frame import FrameHeaderParser
from codecfilt.media.bitstream.av1_sequence import parse_sequence_header
from codecfilt.media.bitstream.bits import BitReader, BitstreamError, BitWriter
from codecfilt.media.bitstream.film_grain import Av1Grain, Av1Plane, H274Grain, Interval
from tests.support import FFMPEG, ffmpeg, packets, samples_of

PLANE = Av1Plane(((16, 0), (40, 90), (240, 60)), (3, -9, 20, 11))
GRAIN = Av1Grain((PLANE, PLANE, PLANE), 1, 7, 0, 10)
MOVING = "-f lavfi -i testsrc2=s={}:r=25:d={},rotate=t/9,noise=alls=9:allf=t"


def traced(name):
    """For each frame header, its fields: their places and values."""
    command = [FFMPEG[0], "-nostdin", "-i", name, "-c", "copy", "-bsf:v", "trace_headers", "-f", "null", "-"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    fields = r"\] (\d+) +(\S+) +([01]+) = (-?\d+)"
    parts = (part.partition("OBU header")[0] for part in text.partition("Packet:")[2].split("Frame Header")[1:])
    return [
        {key: (int(at), len(bits), int(value)) for at, key, bits, value in re.findall(fields, part)} for part in parts
    ]


def pictures(name, grain):
    with av.open(name) as file:
        file.streams.video[0].codec_context.options = {} if grain else {"export_side_data": "film_grain"}
        return np.array([samples_of(picture)[0] for picture in file.decode(video=0)], float)


@pytest.mark.parametrize(
    "size, seconds, options, parameters",
    [
        ("192x128", 1, {"preset": 2}, ""),
        ("192x128", 1.4, {"preset": 6, "pix_fmt": "yuv420p10le"}, "enable-qm=1:aq-mode=1"),
        ("520x264", 0.5, {"preset": 9}, "tile-columns=2:tile-rows=1"),
        ("192x128", 0.5, {"preset": 5}, "scm=1"),
        ("131x67", 7, {"preset": 12}, "keyint=-1"),
        ("192x128", 1, {"preset": 8}, "superres-mode=1:superres-denom=12:superres-kf-denom=10"),
        ("192x128", 1, {"preset": 10}, "pred-struct=1:keyint=7"),
        ("192x128", 1.4, {"preset": 10}, "enable-overlays=1:irefresh-type=1:keyint=16:enable-variance-boost=1"),
    ],
)
def test_grain_leaves_the_picture_beneath_as_it_is(size, seconds, options, parameters, monkeypatch):
    ffmpeg(f"{MOVING.format('640x360', seconds)},scale={size},format=yuv420p,noise=alls=9:allf=t in.y4m")
    job = options | {
        "codec": "av1",
        "threads": 1,
        "encoder_options": {"svtav1-params": parameters} if parameters else {},
    }
    # The plain stream is this very encode before the splice: SVT-AV1 does not always repeat itself.
    packets, splice = [], Av1Splicer.splice
    monkeypatch.setattr(Av1Splicer, "splice", lambda *given: packets.append(given[1]) or splice(*given))
    sigma = codecfilt.transcode("in.y4m", "grainy.ivf", grain="auto", **job).noise.y.sigma
    records = (struct.pack("<IQ", len(data), time) + data for time, data in enumerate(packets))
    Path("plain.ivf").write_bytes(Path("grainy.ivf").read_bytes()[:32] + b"".join(records))
    beneath = pictures("grainy.ivf", grain=False)
    assert np.array_equal(beneath, pictures("plain.ivf", grain=True))
    added = (pictures("grainy.ivf", grain=True) - beneath).std(axis=(1, 2)) / (4 if "pix_fmt" in options else 1)
    assert added == pytest.approx(sigma, rel=0.35)
    for plain, grainy in zip(traced("plain.ivf"), traced("grainy.ivf"), strict=True):
        padding = ("zero_bit", "trailing", "tile_start")
        assert all(grainy[key][2] == value[2] for key, value in plain.items() if not key.startswith(padding))
        assert plain["show_existing_frame"][2] or "grain_seed" in grainy or not grainy["showable_frame"][2]


@pytest.mark.parametrize(
    "words",
    [
        "-cpu-used 4 -aq-mode 1 -aom-params deltaq-mode=2:delta-lf-mode=1",
        "-cpu-used 8 -pix_fmt gray -error-resilience default -aom-params timing-info=model",
        "-cpu-used 8 -pix_fmt yuv444p12le -aom-params lossless=1",
        "-cpu-used 8 -pix_fmt yuv422p -tiles 3x2 -aom-params sb-size=64:num-tile-groups=2",
    ],
)
def test_headers_of_another_encoder_end_where_ffmpeg_says(words):
    ffmpeg(f"{MOVING.format('200x136', 0.3)} -c:v libaom-av1 {words} in.ivf")
    obus = [obu for _, _, data in packets("in.ivf", "video") for obu in av1.split_obus(data)]
    parser = FrameHeaderParser(
        parse_sequence_header(next(o for o in obus if o.type == av1.OBU_SEQUENCE_HEADER).payload)
    )
    lengths = [parser.parse(obu.payload).length for obu in obus if obu.type in (av1.OBU_FRAME, av1.OBU_FRAME_HEADER)]
    ends = [
        max(
            at + count
            for key, (at, count, _) in fields.items()
            if not key.startswith(("zero_bit", "trailing", "tile_start"))
        )
        - fields["show_existing_frame"][0]
        for fields in traced("in.ivf")
    ]
    assert lengths == ends and len(ends) >= 8


@given(st.lists(st.tuples(st.sampled_from(["ue", "se", "leb128"]), st.integers(0, 2**40), st.integers(1, 41))))
def test_bits_round_trip(items):
    writer = BitWriter()
    for code, value, width in items:
        getattr(writer, code)(-value if code == "se" and width % 2 else value)
        writer.f(width, value % 2**width)
    reader = BitReader(writer.to_bytes())
    for code, value, width in items:
        assert getattr(reader, code)() == (-value if code == "se" and width % 2 else value)
        assert reader.f(width) == value % 2**width


@st.composite
def grains(draw):
    lag, has_chroma = draw(st.integers(0, 3)), draw(st.booleans())

    def plane(present):
        values = sorted(draw(st.sets(st.integers(0, 255), min_size=1, max_size=10))) if present else []
        coefficients = draw(st.tuples(*[st.integers(-128, 127) if present else st.just(0)] * (2 * lag * (lag + 1))))
        return Av1Plane(tuple((value, draw(st.integers(0, 255))) for value in values), coefficients)

    shifts = (draw(st.integers(*ends)) for ends in ((6, 9), (0, 3), (8, 11)))
    return Av1Grain((plane(True), plane(has_chroma), plane(has_chroma)), lag, *shifts)


@pytest.fixture(scope="module")
def stream(tmp_path_factory):
    name = tmp_path_factory.mktemp("av1") / "plain.ivf"
    ffmpeg(f"{MOVING.format('64x64', 0.2)} -c:v libaom-av1 -cpu-used 8", name)
    return [data for _, _, data in packets(name, "video")]


@given(grains(), st.integers(0, 0xFFFF))
def test_any_grain_round_trips_through_the_parser_and_ffmpeg(stream, grain, seed):
    data = av1.Av1Splicer().splice(stream[0], lambda _: (grain, seed))
    sequence, frame = (obu.payload for obu in av1.split_obus(data) if obu.type in (1, av1.OBU_FRAME))
    bits = BitReader(frame)
    bits.position = FrameHeaderParser(parse_sequence_header(sequence)).parse(frame).length
    assert parse_sequence_header(sequence).film_grain_params_present and (bits.f(1), bits.f(16)) == (1, seed)
    Path("one.obu").write_bytes(data)
    (fields,) = traced("one.obu")
    found = {key: value for key, (_, _, value) in fields.items()}
    for name, plane in zip(("y", "cb", "cr"), grain.planes, strict=True):
        points = [
            (found[f"point_{name}_value[{n}]"], found[f"point_{name}_scaling[{n}]"])
            for n in range(found[f"num_{name}_points"])
        ]
        coefficients = [found.get(f"ar_coeffs_{name}_plus_128[{n}]", 128) - 128 for n in range(len(plane.ar_coeffs))]
        assert Av1Plane(tuple(points), tuple(coefficients)) == plane
    assert found["grain_scaling_minus_8"] + 8 == grain.grain_scaling and found["overlap_flag"] == 1


@given(st.integers(0, 4), st.integers(0, 40), st.integers(0, 7), st.booleans())
def test_a_spoiled_packet_is_spliced_or_gives_the_error(stream, number, place, bit, cut):
    splicer, data = av1.Av1Splicer(), bytearray(stream[number])
    for earlier in stream[:number]:
        splicer.splice(earlier, lambda _: (GRAIN, 1))
    place %= len(data)
    data[place] ^= 1 << bit
    if cut:
        with pytest.raises(BitstreamError):
            splicer.splice(stream[number][:place], lambda _: (GRAIN, 1))
        return
    try:
        assert list(av1.split_obus(splicer.splice(bytes(data), lambda _: (GRAIN, 1))))
    except BitstreamError as error:
        assert "\n" not in str(error)


def test_a_header_that_cannot_be_parsed_leaves_no_file(monkeypatch):
    ffmpeg(f"{MOVING.format('64x64', 0.2)} in.y4m")
    whole = av1.Av1Splicer.splice
    monkeypatch.setattr(av1.Av1Splicer, "splice", lambda self, data, grain_at: whole(self, data[:-1], grain_at))
    with pytest.raises(codecfilt.CodecfiltError, match="out.mkv: grain cannot be written.*leave out --grain"):
        codecfilt.transcode("in.y4m", "out.mkv", grain="auto", preset=12)
    assert [path.name for path in Path().iterdir()] == ["in.y4m"]


def test_an_sei_message_is_read_back_by_ffmpeg_and_needs_a_slice():
    ffmpeg(f"{MOVING.format('64x64', 0.04)} in.h264")
    intervals = Interval(0, 0, (0, 2, 2)), Interval(1, 255, (200, 14, 9))
    message = sei.film_grain_characteristics(H274Grain((intervals, (), intervals[1:]), 5))
    Path("out.h264").write_bytes(sei.with_messages(Path("in.h264").read_bytes(), False, [(19, message)]))
    command = [FFMPEG[0], "-nostdin", "-i", "out.h264", "-c", "copy", "-bsf:v", "trace_headers", "-f", "null", "-"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert [int(n) for n in re.findall(r"comp_model_value\S+ +[01]+ = (\d+)", text)] == [
        0,
        2,
        2,
        200,
        14,
        9,
        200,
        14,
        9,
    ]
    for spoiled in (b"", b"\0\0\0\5hello", b"\0\0\1\x06\x05", b"\0\0\1"):
        with pytest.raises(BitstreamError):
            sei.with_messages(spoiled, False, [(19, message)])
