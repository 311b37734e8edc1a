"""Captions at a new frame rate have the counts that CTA-708 asks for, and lose nothing."""

from fractions import Fraction

import pytest

from codecfilt.core.frame import Frame
from codecfilt.media.pixels import planar_form
from codecfilt.media.retiming import at_constant_rate
from codecfilt.media.video import FrameProps, Video, VideoInfo

NTSC = Fraction(30000, 1001)


def broadcast_captions(number):
    """A pair of CTA-608, and a CTA-708 packet of three triplets, in the twenty that a frame has."""
    packet = bytes([0xFF, 3, number, 0xFE, 1, number, 0xFE, 2, number])
    return bytes([0xFC, 0x41, number, 0xFD, 0x80, 0x80]) + packet + b"\xfa\0\0" * 15


def of_types(frames, headers):
    triplets = (data[at : at + 3] for data in frames for at in range(0, len(data), 3))
    return [each for each in triplets if each[0] in headers and each[1:] != b"\x80\x80"]


@pytest.mark.parametrize("rate, count", [(NTSC * 4 / 5, 25), (NTSC * 2, 10), (Fraction(25), 24), (Fraction(10), 31)])
def test_each_frame_has_its_rates_count_and_all_data_comes_in_order(rate, count):
    sent = [broadcast_captions(number) for number in range(60)]
    frames = (Frame((), props=FrameProps(number, 1, data={"captions": data})) for number, data in enumerate(sent))
    video = at_constant_rate(Video(VideoInfo(16, 16, planar_form("gray"), 1 / NTSC, NTSC), frames), rate)
    found = [frame.props.data["captions"] for frame in video.frames]
    assert {len(data) // 3 for data in found} == {count}
    for headers in ((0xFC,), (0xFE, 0xFF)):
        kept, whole = of_types(found, headers), of_types(sent, headers)
        assert kept == whole[: len(kept)]
        assert len(kept) >= len(whole) * 58 // 60  # those of dropped last frames have no carrier
