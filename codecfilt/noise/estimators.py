"""The noise estimators. Each turns a frame and the one before it into evidence about one plane."""

from typing import Protocol

import numpy as np

from codecfilt.frame import Frame
from codecfilt.noise import pca
from codecfilt.noise.evidence import Evidence, weigh
from codecfilt.noise.patches import PatchMeter
from codecfilt.noise.profile import PlaneNoise

# Enough for one frame to fix the level within a few percent.
_LUMA_PATCHES = 256
_CHROMA_PATCHES = 128
MEDIAN_OF_NORMAL = 0.6745  # the median magnitude of a standard normal value


class Estimator(Protocol):
    def measure(self, frame: Frame, previous: Frame, plane: int, turn: int) -> Evidence | None:
        """`turn` counts frames, so that an estimator that samples can look elsewhere each time."""


class ProfileEstimator:
    """Variance by band and brightness, from motion-compensated differences of weakly textured patches."""

    def __init__(self) -> None:
        self._meter = PatchMeter()

    def measure(self, frame: Frame, previous: Frame, plane: int, turn: int) -> Evidence | None:
        return weigh(self._meter.measure(frame, previous, plane, _CHROMA_PATCHES if plane else _LUMA_PATCHES, turn))


class PcaEstimator:
    """One white level, by Xiao et al.'s texture-aware method."""

    def measure(self, frame: Frame, previous: Frame, plane: int, turn: int) -> Evidence | None:
        variance = pca.temporal_variance(frame, previous, plane, turn)
        return None if variance is None else Evidence.white(variance)


class MedianEstimator:
    """One white level, by Donoho's median of the finest diagonal band. It takes fine texture for noise."""

    def measure(self, frame: Frame, previous: Frame, plane: int, turn: int) -> Evidence | None:
        return Evidence.white(median_sigma(frame, plane) ** 2)


ESTIMATORS: dict[str, type[Estimator]] = {"profile": ProfileEstimator, "pca": PcaEstimator, "median": MedianEstimator}


def median_sigma(frame: Frame, plane: int) -> float:
    samples = frame.planes[plane]
    height, width = (size & ~1 for size in samples.shape)
    if not height or not width:
        return 0.0
    steps = samples[:height:2, :width].astype(np.int32) - samples[1:height:2, :width]
    counts = np.bincount(np.abs(steps[:, ::2] - steps[:, 1::2]).ravel())
    below = np.cumsum(counts)
    value = int(np.searchsorted(below, below[-1] / 2))
    if value == 0:
        return 0.0
    # The values are whole numbers, so the median is placed within its step by the count on either side.
    median = value + 0.5 - (below[value] - below[-1] / 2) / counts[value]
    return float(median / 2 / MEDIAN_OF_NORMAL * 2.0 ** (8 - frame.depth))


def spatial_profile(frame: Frame, plane: int) -> PlaneNoise:
    """The noise of a frame that has no neighbour to compare with. A plane too small to judge is taken as clean."""
    return PlaneNoise.white((pca.spatial_variance(frame, plane) or 0.0) ** 0.5)
