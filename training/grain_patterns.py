"""Measures the patterns that FFmpeg's decoder makes H.274 grain from, for codecfilt/noise/h274.py:

python -m training.grain_patterns
"""

import itertools
from pathlib import Path

import av
import numpy as np

from codecfilt.grain import h274
from codecfilt.grain.spectrum import SIDE
from codecfilt.media import pixels
from codecfilt.media.bitstream import sei
from codecfilt.media.bitstream.film_grain import H274Grain, Interval

_SIZE, _FRAMES, _SCALE, _LOG2_SCALE_FACTOR = 4 * SIDE, 6, 200, 2


def _grey_packets() -> list[bytes]:
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.options = _SIZE, _SIZE, "yuv420p", {"bf": "0"}
    planes = [np.full((side, side), 128, np.uint8) for side in (_SIZE, _SIZE // 2, _SIZE // 2)]
    pictures = [pixels.new_picture(planes, "yuv420p", 8) for _ in range(_FRAMES)]
    return [bytes(packet) for picture in [*pictures, None] for packet in encoder.encode(picture)]


def _measured(packets: list[bytes], across: int, down: int) -> list[float]:
    grain = H274Grain(((Interval(0, 255, (_SCALE, across, down)),), (), ()), _LOG2_SCALE_FACTOR)
    message, decoder = sei.film_grain_characteristics(grain), av.CodecContext.create("h264", "r")
    grainy = [av.Packet(sei.with_message(data, False, sei.FILM_GRAIN_CHARACTERISTICS, message)) for data in packets]
    luma = np.array([pixels.read_planes(p, 8)[0] for packet in [*grainy, None] for p in decoder.decode(packet)])
    pattern = (luma - luma.mean()) * (64 << _LOG2_SCALE_FACTOR) / _SCALE
    tiles = pattern.reshape(-1, SIDE, _SIZE // SIDE, SIDE).swapaxes(1, 2)
    power = (np.abs(np.fft.fft2(tiles)) ** 2).mean(axis=(0, 1)) / SIDE**2
    return [pattern.std(), *h274.signature(power)]


def main() -> None:
    packets, count = _grey_packets(), len(h274.CUT_OFFS)
    rows = [_measured(packets, *pair) for pair in itertools.product(h274.CUT_OFFS, repeat=2)]
    np.save(Path(h274.__file__).with_name("h274_patterns.npy"), np.reshape(rows, (count, count, -1)).astype("f4"))


if __name__ == "__main__":
    main()
