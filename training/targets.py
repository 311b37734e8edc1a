"""What the network is asked to say of an example: its true noise, and what filtering at other strengths would cost."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.core.noise_profile import BAND_SHARES, BANDS, BINS, NoiseMap, NoiseProfile, PlaneNoise
from codecfilt.core.workers import Workers
from codecfilt.noise import features
from codecfilt.noise.learned import MOST_CORRELATION
from codecfilt.noise.network import VARIANCE_FLOOR
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave.plane import PlaneFilter
from codecfilt.stages.mcwave.recursion import Recursion
from codecfilt.stages.mcwave.tuning import EFFORTS

# Logarithms of the factors on the true variance at which the filter is tried.
OFFSETS = (-4.0, -1.6, -0.6, 0.0, 0.6, 1.4, 2.8, 5.0)
SCORED_FRAMES = 4  # the last ones, when the filter has settled
_FRAMES_AVERAGED = 2.0  # sigma of the mean over time that steadies each tile's true energy
# Interpolating the twin takes up to this much from the variance of a difference, which would pass for correlation.
_INTERPOLATION_LOSS = 0.1
_METER = features.FeatureMeter()
_CONTEXT = Context(Workers(1), 16)


def _as_frame(like: Frame, signals: list[Array]) -> Frame:
    """Signed 8-bit levels around mid-grey."""
    return replace(
        like, planes=tuple((np.clip(s, -127, 127) * 256 + 32768.5).astype(np.uint16) for s in signals), depth=16
    )


def _energies(values: Array, first: int) -> Array:
    return np.maximum(np.exp(values[..., first : first + BANDS]) - features.ENERGY_FLOOR, 0)


def band_energies(like: Frame, signals: list[Array]) -> list[Array]:
    """For each plane's signal: (rows, columns, BANDS)."""
    frame, found = _as_frame(like, signals), []
    for index in range(len(signals)):
        values = _METER.measure_plane([frame], index)
        energies = _energies(values, features.CONTENT) / 2  # a lone frame is its own twin
        energies[..., -1] += (features.luma_of(values, False) - 128) ** 2 / BAND_SHARES[-1]
        found.append(energies)
    return found


def _steadied(energies: Array) -> Array:
    """Averaged over time, but each frame keeps its own overall level: jumps and pulses are real."""
    levels = (energies @ BAND_SHARES).mean(axis=(1, 2))[:, None, None, None] + 1e-3
    return levels * ndimage.gaussian_filter1d(energies / levels, _FRAMES_AVERAGED, axis=0)


def true_variances(frames: list[Frame], noise: list[Array]) -> list[Array]:
    """For each plane's `noise`, (frames, height, width): (frames, rows, columns, BANDS)."""
    by_frame = [band_energies(frame, [plane[t] for plane in noise]) for t, frame in enumerate(frames)]
    return [_steadied(np.array(plane)) for plane in zip(*by_frame, strict=True)]


def true_correlation(frames: list[Frame], noise: list[Array], variances: list[Array]) -> list[Array]:
    """For each plane, (frames, rows, columns): the correlation with the frame before, along the motion."""
    shown = [_as_frame(frame, [plane[t] for plane in noise]) for t, frame in enumerate(frames)]
    found = [np.zeros(plane.shape[:3], np.float32) for plane in variances]
    for t, frame in enumerate(shown):
        for index, plane in enumerate(variances) if frame.motion else ():
            change = _energies(_METER.measure_plane([frame, shown[t - 1]], index), features.CHANGE) @ BAND_SHARES
            both = (plane[t] + plane[t - 1]) @ BAND_SHARES / 2
            change, both = (ndimage.uniform_filter(part, 3) + VARIANCE_FLOOR for part in (change, both))
            found[index][t] = np.clip(1 - change / both / (1 - _INTERPOLATION_LOSS), 0, 1)
    return found


def told(variances: Array, correlation: Array) -> PlaneNoise:
    """What the filter would be given if the network were exactly right."""
    used = variances + VARIANCE_FLOOR
    bands = used.mean(axis=(0, 1)).astype(float)
    factors = np.ascontiguousarray((used / bands).transpose(2, 0, 1), np.float32)
    counts = np.minimum(correlation, MOST_CORRELATION, dtype=np.float32)
    return PlaneNoise(bands, np.ones(BINS), NoiseMap(factors, counts))


def filter_errors(
    frames: list[Frame], clean: list[Array], variances: list[Array], correlation: list[Array]
) -> list[Array]:
    """For each plane, (rows, columns, BANDS, OFFSETS): the error that `normal` leaves."""
    planes = range(len(clean))
    truths = [NoiseProfile(tuple(told(variances[i][t], correlation[i][t]) for i in planes)) for t in range(len(frames))]
    filters = [PlaneFilter(frames[0], index, EFFORTS["normal"], _CONTEXT) for index in planes]
    errors = [np.zeros((*plane.shape[1:], len(OFFSETS)), np.float32) for plane in variances]
    for place, offset in enumerate(OFFSETS):
        recursions, strength = [Recursion(each) for each in filters], np.exp(offset / 2)
        for t, (frame, truth) in enumerate(zip(frames, truths, strict=True)):
            frame = replace(frame, noise=truth.scaled(strength, strength))
            if t < len(frames) - SCORED_FRAMES:
                for recursion in recursions:
                    recursion.advance(frame)
                continue
            left = [recursions[i].filter(frame)[0] / np.float32(256) - clean[i][t] for i in planes]
            for summed, energies in zip(errors, band_energies(frame, left), strict=True):
                summed[..., place] += energies / SCORED_FRAMES
    return errors
