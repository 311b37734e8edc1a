"""Texture-aware noise estimation (Xiao, Tian, Zhang, Zhou, Lei 2018).

Patches of the block-matched frame difference are taken; those with weak texture are kept; the smallest
eigenvalue of their covariance is the noise; and that sets the threshold for weak texture anew, until it settles.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.core.motion_field import BLOCK, SUBPEL, MotionField

_SIDE = 5
_PATCHES = 4000
_ITERATIONS = 8
_SETTLED = 0.005
_CONFIDENCE = 2.326  # the standard normal value below which 99% lie
_LEAST_PATCHES = 4 * _SIDE**2
# Steps of a low-discrepancy sequence in the plane: any run of it covers a picture evenly.
_SPREAD = np.array([0.7548776662466927, 0.5698402909980532])


def _gradient_form() -> Array:
    """Return the matrix G for which x'Gx is the sum of squared differences between neighbours in a patch x."""
    step, same = np.diff(np.eye(_SIDE), axis=0), np.eye(_SIDE)
    operator = np.vstack([np.kron(step, same), np.kron(same, step)])
    return operator.T @ operator


_GRADIENT = _gradient_form()
# Derived: for noise of unit variance x'Gx has mean tr(G) and variance 2 tr(G²), and is close to normal.
WEAK_TEXTURE = float(np.trace(_GRADIENT) + _CONFIDENCE * math.sqrt(2 * np.trace(_GRADIENT @ _GRADIENT)))


def smallest_eigenvalue(patches: Array) -> float:
    """Correct it for sample size: for n samples of white noise in p dimensions it is near (1 - sqrt(p/n))²."""
    count, size = patches.shape
    return max(float(np.linalg.eigvalsh(np.cov(patches, rowvar=False))[0]), 0.0) / (1 - math.sqrt(size / count)) ** 2


def weak_texture_variance(patches: Array) -> tuple[float, Array] | None:
    """Return the noise variance, and which patches it was taken from."""
    if len(patches) < _LEAST_PATCHES:
        return None
    texture = ((patches @ _GRADIENT) * patches).sum(axis=1)
    variance, chosen = smallest_eigenvalue(patches), np.ones(len(patches), bool)
    for _ in range(_ITERATIONS):
        weak = texture <= WEAK_TEXTURE * variance
        if weak.sum() < _LEAST_PATCHES:
            break
        earlier, variance, chosen = variance, smallest_eigenvalue(patches[weak]), weak
        if abs(variance - earlier) <= _SETTLED * earlier:
            break
    return variance, chosen


def _normal_share(limits: Array) -> Array:
    return np.array([math.erfc(-limit / math.sqrt(2)) / 2 for limit in limits])


def unclipped_variance(seen: float, means: Array) -> float:
    """Return the variance which, clipped to 0..255, leaves `seen` on average in patches with these `means`."""
    levels, variance = np.arange(-64.0, 320.0), seen
    for _ in range(_ITERATIONS if seen > 0 else 0):
        sigma = math.sqrt(variance)
        low, high = -levels / sigma, (255 - levels) / sigma
        below, above = _normal_share(low), _normal_share(-high)
        at_low, at_high = (np.exp(-(edge**2) / 2) / math.sqrt(2 * math.pi) for edge in (low, high))
        first = low * below + high * above + at_low - at_high
        second = low**2 * below + high**2 * above + 1 - below - above + low * at_low - high * at_high
        kept = np.interp(means, levels + sigma * first, second - first**2).mean()
        variance = seen / max(kept, 0.25)
    return variance


def _patches(frame: Frame, plane: int, corners: Array) -> Array:
    windows = sliding_window_view(frame.planes[plane], (_SIDE, _SIDE))
    return windows[corners[:, 0], corners[:, 1]].reshape(-1, _SIDE**2) * 2.0 ** (8 - frame.depth)  # type: ignore[no-any-return]


def _variance(patches: Array, means: Array) -> float | None:
    varying = patches.std(axis=1) > 0  # bars and overlays say nothing, unless they are most of the picture
    if varying.mean() > 0.5:
        patches, means = patches[varying], means[varying]
    found = weak_texture_variance(patches)
    return None if found is None else unclipped_variance(found[0], means[found[1]])


def _matched_positions(frame: Frame, motion: MotionField, plane: int) -> Array:
    """Return rows of (y, x, earlier y, earlier x) for patches that lie whole in both frames."""
    room, shifts = np.array(frame.planes[plane].shape) - _SIDE, np.array(frame.subsampling(plane))
    count = min(_PATCHES, int((2 * room // _SIDE + 1).prod())) if room.min() >= 0 else 0  # more would only overlap
    here = ((np.arange(count)[:, None] * _SPREAD + 0.5) % 1 * (room + 1)).astype(np.int64)
    blocks = np.minimum(((here + _SIDE // 2) << shifts) // BLOCK, np.array(motion.vectors.shape[:2]) - 1)
    # Whole samples only: interpolation would smooth the very noise that is being measured.
    there = np.rint(here + motion.vectors[blocks[:, 0], blocks[:, 1]] / (SUBPEL << shifts)).astype(np.int64)
    return np.hstack([here, there])[((there >= 0) & (there <= room)).all(axis=1)]


def temporal_variance(frame: Frame, previous: Frame, plane: int) -> float | None:
    if frame.motion is None:
        return None
    positions = _matched_positions(frame, frame.motion, plane)
    if not len(positions):
        return None
    ours, theirs = _patches(frame, plane, positions[:, :2]), _patches(previous, plane, positions[:, 2:])
    return _variance((ours - theirs) / math.sqrt(2), (ours + theirs).mean(axis=1) / 2)


def spatial_variance(frame: Frame, plane: int) -> float | None:
    height, width = (size - _SIDE + 1 for size in frame.planes[plane].shape)
    if min(height, width) < 1:
        return None
    stride = max(int(math.sqrt(height * width / (4 * _PATCHES))), 2)
    patches = _patches(frame, plane, np.mgrid[:height:stride, :width:stride].reshape(2, -1).T)
    return _variance(patches, patches.mean(axis=1))
