"""The encoder and rate that the filter works for."""

import math
from typing import Any, NamedTuple

from codecfilt.core import parsing
from codecfilt.core.errors import UsageError, unknown

ENCODER_ALIASES = {"h264": "libx264", "x264": "libx264", "hevc": "libx265", "h265": "libx265", "x265": "libx265"}
ENCODER_ALIASES |= {"av1": "libsvtav1", "svtav1": "libsvtav1", "svt-av1": "libsvtav1", "vp9": "libvpx-vp9"}
AUTO, NONE = "auto", "none"
_LEAST_ERASED = 0.01


class Calibration(NamedTuple):
    """What is known of an encoder. training/encoder_tuning.py fits the last two.

    The best saving lies on a broad plateau. They stand at its weaker end, which is kinder to water.
    """

    #: Where none is given. libvpx's own default is a fixed 256 kb/s at any size.
    default_crf: int
    #: Outside these, the encoder takes another CRF without a word; and between whole numbers, unless `fractional`.
    crfs: tuple[int, int]
    fractional: bool
    #: The CRF steps that roughly halve a file.
    halving: float
    #: The change from frame to frame that it does not deliver at `default_crf`, as a sigma in 8-bit levels,
    sigma: float
    #: and the CRF steps that double that.
    doubling: float


CALIBRATIONS = {
    "libx264": Calibration(23, (0, 51), True, 5, 1.95, 8),
    "libx265": Calibration(28, (0, 51), True, 5, 3.05, 11),
    "libsvtav1": Calibration(35, (1, 63), False, 11, 1.45, 14),
    "libvpx-vp9": Calibration(31, (0, 63), False, 10, 2.15, 20),
}


class Target(NamedTuple):
    codec: str
    crf: float

    def __str__(self) -> str:
        return f"{self.codec}:{self.crf:g}"

    @property
    def erased(self) -> float:
        """The change from frame to frame that the encoder usually pays for and does not deliver, in 8-bit levels."""
        known = CALIBRATIONS[self.codec]
        return float(known.sigma * 2 ** ((self.crf - known.default_crf) / known.doubling))


def like_x264(erased: float) -> Target:
    """The target that usually erases this much."""
    known = CALIBRATIONS["libx264"]
    return Target("libx264", known.default_crf + known.doubling * math.log2(max(erased, _LEAST_ERASED) / known.sigma))


def target_of(tune_for: str) -> Target | None:
    """For a value that `parse` has passed. None for auto, none, and x264's CRF 0, which is lossless."""
    codec, _, crf = tune_for.partition(":")
    return Target(codec, float(crf)) if crf and (codec, float(crf)) != ("libx264", 0) else None


def parse(value: Any, name: str) -> str:
    """auto, none, CODEC:CRF, or CODEC alone for its default CRF."""
    text = parsing.word(value)
    if text in (AUTO, NONE):
        return text
    codec, colon, crf = (part.strip() for part in text.partition(":"))
    codec = ENCODER_ALIASES.get(codec, codec)
    if codec not in CALIBRATIONS:
        if colon:
            raise UsageError(f"{name} knows no encoder {codec!r}; give one of {', '.join(CALIBRATIONS)}, or none")
        raise unknown(f"{name} value", text, [AUTO, NONE, *(f"{each}:CRF" for each in CALIBRATIONS)])
    known = CALIBRATIONS[codec]
    return str(Target(codec, parsing.number(crf, f"the CRF in {name}", *known.crfs) if colon else known.default_crf))
