"""The noise profile: variance by plane, wavelet band and brightness."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from codecfilt.core.arrays import Array

FORMAT, VERSION = "codecfilt-noise-profile", 1
PLANE_NAMES = ("y", "u", "v")

LEVELS = 3
SCALE_NAMES = ("fine", "medium", "coarse")
BANDS = 3 * LEVELS + 1  # across, down and diagonal at each level, finest first; then the low-pass band
# Each band's share of all frequencies, which is also its share of the variance of white noise.
BAND_SHARES = np.array([4.0 ** -min(band // 3 + 1, LEVELS) for band in range(BANDS)])

# Video with luma noise under this sigma, in 8-bit levels, is called clean: removing it shows nothing and saves nothing.
_LIGHT = 0.4
# Video with luma noise from this sigma on, in 8-bit levels, is called heavily noisy: the noise is obvious in motion.
_HEAVY = 3.0

BINS = 8
BIN_WIDTH = 256 // BINS
BIN_CENTRES = (np.arange(BINS) + 0.5) * BIN_WIDTH


@dataclass(frozen=True, eq=False)
class NoiseMap:
    """Says where a plane's noise is.

    Each array is float32, with rows and columns of tiles that share the plane evenly.
    """

    #: (BANDS, rows, columns): what to filter each band of each tile by, as a factor on the plane's `bands`.
    factors: Array
    #: The correlation of each tile's noise with that of the frame before, from 0 to 1.
    correlation: Array


@dataclass(frozen=True, eq=False)
class PlaneNoise:
    """The variance in band b at luma y is `bands[b] * curve(y)`, in squared 8-bit levels. A `map` says more."""

    #: Variance of each orthonormal Haar band, averaged over the picture. White noise has the same in all.
    bands: Array
    #: The factor at each of BIN_CENTRES, averaging one over the picture.
    curve: Array
    map: NoiseMap | None = None
    #: Each tile's pixel variance as it was measured, without margins. --strength does not scale it.
    measured: Array | None = None

    @classmethod
    def white(cls, sigma: float) -> "PlaneNoise":
        return cls(np.full(BANDS, float(sigma) ** 2), np.ones(BINS))

    @property
    def sigma(self) -> float:
        """Return the standard deviation of the noise in a pixel."""
        return float(np.sqrt(self.bands @ BAND_SHARES))

    def sigma_by_scale(self) -> Array:
        """Return for each of SCALE_NAMES the sigma of white noise that is as strong at that scale."""
        return np.sqrt(self.bands[:-1].reshape(LEVELS, 3).mean(axis=1))

    def scaled(self, strength: float) -> "PlaneNoise":
        return self.times(strength**2)

    def times(self, share: float | Array) -> "PlaneNoise":
        """Return the noise with `share` of the variance: one number, or one for each band."""
        return replace(self, bands=self.bands * share)

    def bands_for(self, levels: int) -> Array:
        """Return the band variances of a transform with another number of levels."""
        if levels >= LEVELS:
            return np.concatenate([self.bands, np.full(3 * (levels - LEVELS), self.bands[-1])])
        rest = slice(3 * levels, None)
        return np.concatenate([self.bands[: 3 * levels], [self.bands[rest] @ BAND_SHARES[rest] * 4**levels]])

    def curve_table(self) -> Array:
        """Return the curve at each of the 256 luma levels."""
        return np.interp(np.arange(256), BIN_CENTRES, self.curve).astype(np.float32)


@dataclass(frozen=True, eq=False)
class NoiseProfile:
    """Holds the noise of a frame or a clip. Grey video has `y` alone."""

    planes: tuple[PlaneNoise, ...]
    #: For RGB video, whose `planes` are G, B and R: the noise of the planes that it is filtered in.
    decorrelated: "NoiseProfile | None" = None

    @classmethod
    def white(cls, sigmas: Sequence[float]) -> "NoiseProfile":
        return cls(tuple(PlaneNoise.white(sigma) for sigma in sigmas))

    @property
    def y(self) -> PlaneNoise:
        return self.planes[0]

    @property
    def u(self) -> PlaneNoise | None:
        return self.planes[1] if len(self.planes) > 1 else None

    @property
    def v(self) -> PlaneNoise | None:
        return self.planes[2] if len(self.planes) > 2 else None

    @property
    def verdict(self) -> str:
        """Return one of clean, light and heavy."""
        return "clean" if self.y.sigma < _LIGHT else "light" if self.y.sigma < _HEAVY else "heavy"

    def to_dict(self) -> dict[str, Any]:
        """Return the saved form, as JSON values. It holds standard deviations, not variances, and no map."""
        more = {"decorrelated": self.decorrelated._saved_planes()} if self.decorrelated else {}
        return {"format": FORMAT, "version": VERSION, "verdict": self.verdict, **self._saved_planes(), **more}

    def _saved_planes(self) -> dict[str, Any]:
        return {
            name: {
                "sigma": round(plane.sigma, 4),
                "bands": np.sqrt(plane.bands).round(4).tolist(),
                "brightness": np.sqrt(plane.curve).round(4).tolist(),
            }
            for name, plane in zip(PLANE_NAMES, self.planes, strict=False)
        }

    def for_planes(self, count: int) -> "NoiseProfile":
        """Return the profile for `count` planes. A profile of grey video uses its luma noise for chroma too."""
        return self if count == len(self.planes) else NoiseProfile((self.planes * 3)[:count])

    def scaled(self, luma: float, chroma: float) -> "NoiseProfile":
        planes = tuple(plane.scaled(chroma if index else luma) for index, plane in enumerate(self.planes))
        return NoiseProfile(planes, self.decorrelated and self.decorrelated.scaled(luma, chroma))


class ProfileMean:
    """Holds the running mean of the profiles of a clip's frames."""

    def __init__(self) -> None:
        self._count = self._waiting = 0
        self._latest: NoiseProfile | None = None
        self._bands: Array = np.zeros(())
        self._curves: Array = np.zeros(())
        self._decorrelated: ProfileMean | None = None
        self._measured: dict[int, Array] = {}  # by plane, where all its frames had one

    def add(self, profile: NoiseProfile, frames: int = 1) -> None:
        if profile is self._latest:  # most frames keep the profile of the one before
            self._waiting += frames
        else:
            self._take_latest()
            self._latest, self._waiting = profile, frames

    def _take_latest(self) -> None:
        profile, frames, self._waiting = self._latest, self._waiting, 0
        if profile is None or not frames:
            return
        for index, plane in enumerate(profile.planes):
            earlier = self._measured.pop(index, None if self._count else 0)
            if plane.measured is not None and earlier is not None and np.shape(earlier) in ((), plane.measured.shape):
                self._measured[index] = earlier + frames * plane.measured.astype(float)
        self._count += frames
        self._bands = self._bands + frames * np.array([plane.bands for plane in profile.planes])
        self._curves = self._curves + frames * np.array([plane.curve for plane in profile.planes])
        if profile.decorrelated:
            self._decorrelated = self._decorrelated or ProfileMean()
            self._decorrelated.add(profile.decorrelated, frames)

    def result(self) -> NoiseProfile | None:
        self._take_latest()
        if not self._count:
            return None
        planes = tuple(
            PlaneNoise(
                bands / self._count,
                curve / self._count,
                None,
                self._measured[index] / self._count if index in self._measured else None,
            )
            for index, (bands, curve) in enumerate(zip(self._bands, self._curves, strict=True))
        )
        return NoiseProfile(planes, self._decorrelated.result() if self._decorrelated else None)
