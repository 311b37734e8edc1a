"""The noise estimators. Each measures frames one by one, and then judges a frame by those around it."""

from collections.abc import Callable, Sequence
from statistics import median_high
from typing import Any, Protocol

import numpy as np

from codecfilt.core.frame import Frame
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.noise import pca
from codecfilt.noise.learned import MapEstimator
from codecfilt.noise.network import AHEAD

MEDIAN_OF_NORMAL = 0.6745  # the median magnitude of a standard normal value


class Estimator(Protocol):
    def measure(self, history: Sequence[Frame]) -> Any:
        """Return the evidence in `history[0]`. Up to two earlier frames of its scene follow it."""

    def profile(self, window: Sequence[Any], own: int) -> NoiseProfile:
        """Return the noise of frame `own`, from the evidence of a run of frames."""


class WhiteEstimator:
    """Finds one white level for each plane: the median of the near frames, which outvotes a flash or a near repeat."""

    def __init__(self, sigma_of: Callable[[Sequence[Frame], int], float]) -> None:
        self._sigma_of = sigma_of

    def measure(self, history: Sequence[Frame]) -> list[float]:
        return [self._sigma_of(history, plane) for plane in range(len(history[0].planes))]

    def profile(self, window: Sequence[list[float]], own: int) -> NoiseProfile:
        near = window[max(own - AHEAD, 0) : own + AHEAD + 1]
        return NoiseProfile.white([median_high(sigmas) for sigmas in zip(*near, strict=True)])


def _pca_sigma(history: Sequence[Frame], plane: int) -> float:
    """Apply Xiao et al.'s texture-aware method. A plane too small to judge is taken as clean."""
    variance = pca.temporal_variance(history[0], history[1], plane) if len(history) > 1 else None
    return float((pca.spatial_variance(history[0], plane) if variance is None else variance) or 0) ** 0.5


ESTIMATORS: dict[str, Callable[[], Estimator]] = {
    "profile": MapEstimator,
    "pca": lambda: WhiteEstimator(_pca_sigma),
    "median": lambda: WhiteEstimator(lambda history, plane: median_sigma(history[0], plane)),
}


def median_sigma(frame: Frame, plane: int) -> float:
    """Return Donoho's median of the finest diagonal band. It takes fine texture for noise."""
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
