"""RGB is measured and filtered as one brightness and two colour differences.

G, B and R all show much the same picture. Their mean shows it once, with a third of the noise's variance, and their
differences show next to none of it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame, sample_type
from codecfilt.core.noise_profile import NoiseProfile, PlaneNoise
from codecfilt.kernels.jit import kernel

# Orthogonal, and scaled so that each result spans the range of the pixels. Columns are G, B and R.
_DECORRELATE = np.array([[1 / 3, 1 / 3, 1 / 3], [0, -1 / 2, 1 / 2], [1 / 2, -1 / 4, -1 / 4]])
_RECOMBINE = np.linalg.inv(_DECORRELATE)
# BT.709 in limited range, which is what RGB becomes on its way into an encoder.
_LUMA = np.array([0.7152, 0.0722, 0.2126])
_TO_YCBCR = np.array([219 * _LUMA, 224 * ([0, 1, 0] - _LUMA) / 1.8556, 224 * ([0, 0, 1] - _LUMA) / 1.5748]) / 255
_NEUTRAL = 1 << 15
DEPTH = 16
AnyFrame = TypeVar("AnyFrame", bound=Frame)


def decorrelated(frame: AnyFrame) -> AnyFrame:
    """Return an RGB frame's planes and noise in the space that it is filtered in.

    Other frames are returned as they are.
    """
    if not frame.rgb:
        return frame
    planes = np.empty((3, *frame.planes[0].shape), np.uint16)
    _decorrelate(*frame.planes, DEPTH - frame.depth, planes)
    noise = frame.noise and for_rgb(frame.noise).decorrelated
    return replace(frame, planes=tuple(planes), depth=DEPTH, noise=noise, rgb=False)


def recombined(source: Frame, before: Sequence[Array], after: Sequence[Array], depth: int) -> tuple[Array, ...]:
    """Return the planes of `source` at `depth`, with the change from its decorrelated planes `before` to `after`.

    Only the change is converted, so what the filter left alone stays exact.
    """
    planes = np.empty((3, *source.planes[0].shape), sample_type(depth))
    for samples, weights, plane in zip(source.planes, _RECOMBINE.astype(np.float32), planes, strict=True):
        _add_change(samples, DEPTH - source.depth, tuple(before), tuple(after), weights, DEPTH - depth, plane)
    return tuple(planes)


def for_rgb(noise: NoiseProfile) -> NoiseProfile:
    """A profile that says nothing of the decorrelated planes is taken as independent noise in G, B and R."""
    return noise if noise.decorrelated else replace(noise, decorrelated=_mixed(noise, _DECORRELATE))


def from_decorrelated(noise: NoiseProfile) -> NoiseProfile:
    return replace(_mixed(noise, _RECOMBINE), decorrelated=noise)


def as_ycbcr(noise: NoiseProfile) -> NoiseProfile:
    """Return the noise in the planes that an encoder is given."""
    return _mixed(noise.decorrelated, _TO_YCBCR @ _RECOMBINE) if noise.decorrelated else noise


def _mixed(noise: NoiseProfile, matrix: Array) -> NoiseProfile:
    """Return the noise in weighted sums of planes whose own noise is independent."""
    bands, curves = (np.array([getattr(plane, name) for plane in noise.planes]) for name in ("bands", "curve"))
    parts = matrix**2 * [plane.sigma**2 + 1e-12 for plane in noise.planes]
    return NoiseProfile(tuple(map(PlaneNoise, matrix**2 @ bands, parts @ curves / parts.sum(axis=1, keepdims=True))))


@kernel
def _decorrelate(green: Array, blue: Array, red: Array, up: int, out: Array) -> None:
    for y in range(green.shape[0]):
        for x in range(green.shape[1]):
            g, b, r = np.int32(green[y, x] << up), np.int32(blue[y, x] << up), np.int32(red[y, x] << up)
            out[0, y, x] = np.float32(g + b + r + 1) * np.float32(1 / 3)
            out[1, y, x] = _NEUTRAL + ((r - b) >> 1)
            out[2, y, x] = _NEUTRAL + ((2 * g - b - r) >> 2)


@kernel
def _add_change(
    samples: Array, up: int, before: tuple[Array, ...], after: tuple[Array, ...], weights: Array, down: int, out: Array
) -> None:
    scale, peak = np.float32(1 / (1 << down)), np.float32(0xFFFF >> down)
    for y in range(samples.shape[0]):
        for x in range(samples.shape[1]):
            value = np.float32(samples[y, x] << up)
            value += weights[0] * (np.float32(after[0][y, x]) - np.float32(before[0][y, x]))
            value += weights[1] * (np.float32(after[1][y, x]) - np.float32(before[1][y, x]))
            value += weights[2] * (np.float32(after[2][y, x]) - np.float32(before[2][y, x]))
            out[y, x] = min(max(np.rint(value * scale), np.float32(0)), peak)
