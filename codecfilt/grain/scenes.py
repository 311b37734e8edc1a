"""The grain that stands for the noise which was removed: steady within a scene, and new at each cut or change."""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame, Frame
from codecfilt.core.noise_profile import BAND_SHARES, NoiseProfile, PlaneNoise
from codecfilt.core.settings import Settings
from codecfilt.grain.av1 import PlaneGrain, av1_grain, table_entry
from codecfilt.grain.h274 import h274_grain
from codecfilt.grain.spectrum import magnified, spectrum_of
from codecfilt.media import graph
from codecfilt.media.bitstream.film_grain import Grain
from codecfilt.media.frame_data.grain import FilmGrain
from codecfilt.media.graph import Filters
from codecfilt.media.video import Video, VideoInfo, with_data
from codecfilt.noise.colour import as_ycbcr

# Grain is the mean noise of up to this many frames, of which all but one are read ahead.
FRAMES = 12
_JUMP = 1.35  # a sigma that changes by this factor has jumped
_JUMP_FRAMES = 3  # A jump must last this many frames to count. A shorter one is a flash.
_DRIFT = 1.1  # a mean sigma that has drifted by this factor calls for new grain
_CLEAN = 0.85  # A scene whose luma sigma is under this, in 8-bit levels, counts as clean and gets no grain.
_CLEAN_CHROMA = 0.7  # Chroma gets no grain if its sigma is under this, in 8-bit levels.
# The noise map takes some of a moving picture's colour for noise. So chroma's sigma is at most this many times that of
# what the filter really removed.
_MOST_AGAINST_REMOVED = 1.1
_CALIBRATION = 0.975  # on grain of a known sigma, the map reads high by a few per cent
_STEADYING = 0.3  # added to sigmas before their ratio is taken, so that faint noise does not seem to jump


class _Removed(NamedTuple):
    frame: Frame
    #: For each plane: its band variances, and its curve over brightness.
    bands: Array
    curves: Array


def _removed(frame: AnalysedFrame, settings: Settings) -> _Removed:
    bands, curves = _removed_of(frame.noise, settings)
    source = frame.unfiltered
    for index in range(1, len(bands)) if source and not frame.rgb else ():
        assert source
        before, after = (each.planes[index][::4, ::2] * 2.0 ** (8 - each.depth) for each in (source, frame))
        most = _MOST_AGAINST_REMOVED**2 * np.square(before - after).mean()
        bands[index] *= min(most / (bands[index] @ BAND_SHARES + 1e-9), 1)
    return _Removed(replace(frame, unfiltered=None), bands, curves)


def _removed_of(noise: NoiseProfile, settings: Settings) -> tuple[Array, Array]:
    """`noise` holds the strength. One above 1 removes no more noise than there is."""
    planes = as_ycbcr(noise.scaled(*((1 - settings.keep_noise) / max(each, 1) for each in settings.strengths))).planes
    bands = np.array([plane.bands for plane in planes]) * _CALIBRATION**2
    if settings.limit is not None:
        bands *= np.minimum(settings.limit**2 / (bands @ BAND_SHARES + 1e-9), 1)[:, None]
    return bands, np.array([plane.curve for plane in planes])


def _sigmas(bands: Array) -> Array:
    """Return the sigmas of each plane, and of luma's three scales."""
    return np.sqrt([*(bands @ BAND_SHARES), *bands[0, :9].reshape(3, 3).mean(axis=1)]) + _STEADYING


def _differ(ours: Array, theirs: Array, factor: float) -> bool:
    return bool(np.abs(np.log(ours / theirs)).max() > np.log(factor))


def _until_a_change(ahead: Sequence[_Removed]) -> list[_Removed]:
    scene = [ahead[0], *itertools.takewhile(lambda later: later.frame.motion, itertools.islice(ahead, 1, None))]
    luma = np.array([_sigmas(each.bands)[0] for each in scene])
    for count in range(_JUMP_FRAMES, len(scene) - _JUMP_FRAMES + 1):
        ratios = luma[count : count + _JUMP_FRAMES] / np.median(luma[:count])
        if ratios.min() > _JUMP or ratios.max() < 1 / _JUMP:
            return scene[:count]
    return scene


class _Maker(NamedTuple):
    share: float = 1.0
    #: By how much luma and chroma are scaled on their way into the encoder, down and across.
    scaled: tuple[tuple[float, float], ...] = ((1, 1), (1, 1))
    black: int = 16

    @classmethod
    def of(cls, info: VideoInfo, settings: Settings, chain: Filters, stored: VideoInfo) -> "_Maker":
        luma = graph.magnification(info, chain)
        down, across = np.multiply(luma, 2.0 ** np.subtract(info.pixels.subsampling, stored.pixels.subsampling))
        stays_full = info.full_range and info.pixels.family != "gbr" and stored.full_range
        return cls(settings.grain_share or 1.0, (luma, (down, across)), 0 if stays_full else 16)

    def grain(self, bands: Array, curves: Array) -> Grain | None:
        sigmas = np.sqrt(bands @ BAND_SHARES)
        if sigmas[0] < _CLEAN:
            return None
        planes: list[PlaneGrain | None] = [None] * 3
        for index in range(3 if sigmas[1:].max(initial=0) >= _CLEAN_CHROMA else 1):
            power = magnified(spectrum_of(PlaneNoise(bands[index], curves[index])), self.scaled[min(index, 1)])
            planes[index] = PlaneGrain(power * self.share**2, curves[index])
        return Grain(av1_grain(planes, self.black), h274_grain(planes, self.black))


def steady_entry(noise: NoiseProfile | None, settings: Settings) -> str:
    """Return a grain table's entry for a mean noise."""
    grain = noise and _Maker().grain(*_removed_of(noise.scaled(*settings.strengths), settings))
    return table_entry(grain.av1 if grain else None)


def with_grain(video: Video, settings: Settings, chain: Filters, stored: VideoInfo, is_low_latency: bool) -> Video:
    """Give the filtered frames their grain, as it is to look after the `chain` and in video that is `stored` so."""
    maker, reach = _Maker.of(video.info, settings, chain, stored), 1 if is_low_latency else FRAMES

    def frames() -> Iterator[Frame]:
        removed = (_removed(cast(AnalysedFrame, frame), settings) for frame in video.frames)
        ahead, grain, made_for, settled = deque(itertools.islice(removed, reach)), None, None, 0
        while ahead:
            frame = ahead[0].frame
            if not settled or frame.motion is None:
                same = _until_a_change(ahead)
                bands = np.mean([each.bands for each in same], axis=0)
                curves = np.mean([each.curves for each in same], axis=0)
                if made_for is None or frame.motion is None or _differ(_sigmas(bands), made_for, _DRIFT):
                    grain, made_for = maker.grain(bands, curves), _sigmas(bands)
                settled = len(same) if len(same) < len(ahead) or len(ahead) < reach else max(reach // 2, 1)
            yield with_data(frame, {FilmGrain.key: grain})
            settled -= 1
            ahead.popleft()
            ahead.extend(itertools.islice(removed, 1))

    return Video(video.info, frames())


def noted(frames: Iterator[Frame], info: VideoInfo, entries: list[tuple[float, str]]) -> Iterator[Frame]:
    """Adds an entry for a grain table wherever the grain changes."""
    grain: Grain | None = None
    for frame in frames:
        if not entries or frame.props.data[FilmGrain.key] != grain:
            grain = frame.props.data[FilmGrain.key]
            entries.append((float(frame.props.pts * info.time_base), table_entry(grain and grain.av1)))
        yield frame
