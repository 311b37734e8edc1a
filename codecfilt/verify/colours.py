"""Finds colour that is lost, and pixels that do not mean what the result's colour tags say."""

import itertools

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp.tone_mapping import rgb_to_yuv
from codecfilt.media.video import BT601_MATRIX, BT709_MATRIX, UNSPECIFIED, VideoInfo
from codecfilt.verify.findings import Check, Findings
from codecfilt.verify.pairing import Pair

# All levels are of 8 bits.
_COLOURFUL = 4  # the RMS of chroma from which its loss can be seen
_MOST_ERROR_SHARE = 0.6  # of that RMS. A grey result is off by all of it, and a starved encode by a third at most
_LEAST_FRAMES = 3  # in a row, since a repair may take a flash of colour out of one or two
_EVERY = 5  # one frame in this many is tested for a wrong range or matrix
_SEEN_ERROR = 0.7  # an RMS error of the cells that is smaller than this is the encoder's
_BETTER_FIT = 0.4  # a mistake is taken to have been made if it leaves at most this share of the squared error
_BLACK = np.array([16, 128, 128])[:, None]
_BT2020 = 9
_WIDE_GAMUTS = (_BT2020, 11, 12)  # with the two kinds of P3
_SAME_CHROMA = 0.5  # a change of the primaries moves chroma by a greater RMS than this


def _mistakes() -> list[tuple[str, Array, Array]]:
    """Return what each usual mistake does to Y, U and V less their black level, as a matrix and an offset."""
    stretch, shift = np.diag([255 / 219, 255 / 224, 255 / 224]), np.array([[16], [0], [0]])
    found = [
        ("its range is tagged wrongly, so shadows and highlights are crushed", stretch, -shift),
        ("its range is tagged wrongly, so it looks washed out", np.linalg.inv(stretch), np.linalg.inv(stretch) @ shift),
    ]
    for old, new in itertools.permutations((BT601_MATRIX, BT709_MATRIX, _BT2020), 2):
        change = rgb_to_yuv(new) @ np.linalg.inv(rgb_to_yuv(old))
        found.append(("its colour matrix is tagged wrongly, so hues are shifted", change, 0 * shift))
    return found


class ColourCheck(Check):
    """`source` and `result` are the videos as they came. The source's frames come in the result's range and matrix."""

    def __init__(self, findings: Findings, source: VideoInfo, result: VideoInfo, is_tone_mapped: bool) -> None:
        super().__init__(findings)
        self._source, self._result, self._is_tone_mapped = source, result, is_tone_mapped
        self._mistakes = _mistakes()
        #: Summed over the tested frames: the mean squared error as it is, of chroma alone, and under each mistake.
        self._errors = np.zeros(2 + len(self._mistakes))
        self._count = self._tested = self._colourless = 0

    def see(self, pair: Pair) -> None:
        source, result = (each.cells.reshape(3, -1) - _BLACK for each in (pair.source, pair.result))
        colour, error = (np.sqrt(np.square(chroma).mean()) for chroma in (source[1:], (result - source)[1:]))
        # A picture whose luma is wrong too is named as blank or broken.
        is_same_picture = np.abs(result[0] - source[0]).mean() < max(source[0].std() / 5, _COLOURFUL)
        is_lost = is_same_picture and colour > _COLOURFUL and error > _MOST_ERROR_SHARE * colour and not pair.is_held
        self._colourless = (self._colourless + 1) * bool(is_lost)
        if self._colourless >= _LEAST_FRAMES:
            start = pair.time - (_LEAST_FRAMES - 1) * pair.result.duration
            self._findings.fault("colour_lost", "the colour is lost or wrong", start, pair.time + pair.result.duration)
        if not self._count % _EVERY:
            mistaken = (
                np.clip(matrix @ source + offset, -_BLACK, 255 - _BLACK) for _, matrix, offset in self._mistakes
            )
            errors = [np.square(result - each).mean() for each in (source, *mistaken)]
            self._errors += [errors[0], error**2, *errors[1:]]
            self._tested += 1
        self._count += 1

    def finish(self) -> None:
        if text := self._tested and not self._is_tone_mapped and (self._wrong_tags() or self._mistake()):
            self._findings.ruined("wrong_colours", text)

    def _wrong_tags(self) -> str:
        """Judge the tags that cannot be undone for the comparison: the transfer curve and the primaries."""
        source, result = self._source, self._result
        if source.is_hdr and result.transfer != source.transfer:
            return "it is not tagged as the HDR that its source is, so it plays washed out"
        if result.is_hdr and not source.is_hdr:
            return "it is tagged as HDR, which its source is not, so it plays too bright"
        is_converted = result.primaries != UNSPECIFIED and self._errors[1] / self._tested > _SAME_CHROMA**2
        gamuts = [each.primaries if each.primaries in _WIDE_GAMUTS else None for each in (source, result)]
        if gamuts[0] != gamuts[1] and not is_converted:
            return (
                "its colour primaries are tagged otherwise than the source's, so its colours are too dull or too strong"
            )
        return ""

    def _mistake(self) -> str:
        plain, _, *mistaken = self._errors / self._tested
        best = int(np.argmin(mistaken))
        return self._mistakes[best][0] if plain > _SEEN_ERROR**2 and mistaken[best] < _BETTER_FIT * plain else ""
