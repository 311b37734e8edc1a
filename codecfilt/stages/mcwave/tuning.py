"""The constants of mcwave, and what each effort level does.

Variances and energies are in units of a band's noise variance. The numbers are fitted for luma PSNR, with the
noise estimated blind, on four standard test clips, and checked on two others. training/filter_rules.py fits them anew.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp.canvas import canvas_shape
from codecfilt.dsp.haar import CELL


class Rule(NamedTuple):
    """Says how one level of the residual is judged."""

    #: The weight of each neighbouring cell in the energy window. Coarse levels have fewer independent
    #: coefficients in a cell, and need a wider one.
    window: float
    #: Residual energy up to this many times the expected noise energy is taken for noise.
    threshold: float
    #: Energy above the threshold, times this, is taken for the prediction's error. It exceeds 1 since noise hides a
    #: part of that.
    slope: float
    #: This level's weight in the joint energy of all bands, which detects faint errors that no band shows alone.
    #: `joint_threshold` and `joint_slope` act on that energy.
    weight: float
    joint_threshold: float
    joint_slope: float
    #: Process noise: the variance that every prediction is assumed to add. It bounds how long the filter remembers.
    drift: float
    #: The prediction's error e is counted as e + curve * e * e, so that a large mismatch leaves no ghost at all.
    curve: float = 0.0


class Shrink(NamedTuple):
    """Says how one level of the temporal result is shrunk."""

    window: float
    #: Energy up to this many times the remaining noise variance is all taken for noise.
    threshold: float
    #: Energy above the threshold, times this, is taken for signal.
    slope: float
    #: Added to the remaining variance, for errors that the temporal filter did not notice.
    floor: float
    #: The share by which the signal is amplified, to restore lost contrast.
    restored: float = 0.0


class LowPass(NamedTuple):
    """Makes chroma's low-pass band stop averaging at a smaller residual than luma's rules would.

    Motion is found in luma. So an object that differs in colour alone is never tracked, and would be averaged away.
    """

    window: float
    #: Factors on `Rule.threshold` and `Rule.joint_threshold`, and on `Rule.slope` and `Rule.joint_slope`.
    threshold: float
    slope: float


@dataclass(frozen=True)
class Work:
    """Says what is done to a plane."""

    levels: int
    spatial_levels: int
    #: Neighbouring vectors that differ by up to this many sixteenths of a pixel share one prediction, instead of four
    #: blended ones.
    tolerance: int
    #: Added to `tolerance` for noisy footage, whose noise hides such errors and makes the vectors scatter.
    slack: int = 0
    #: Correct the vectors against the denoised frame, at the cost of a second prediction.
    polish: bool = False
    #: Follow the wavelet shrinkage with a Wiener pass on cosine blocks. It needs three levels.
    second_pass: bool = False
    low_pass: LowPass | None = None


@dataclass(frozen=True)
class Effort:
    luma: Work
    chroma: Work
    #: A rule for each level, then one for the low-pass band.
    temporal: tuple[Rule, ...]
    spatial: tuple[Shrink, ...]
    #: Frames that a backward pass runs through beyond those it serves. One-way filtering makes one such pass, at
    #: the start, so that the opening is as clean as the rest.
    overlap: int
    #: For two-way filtering: the frames that one backward pass serves, and the rules for joining the two ways.
    window: int = 0
    fusion: tuple[Rule, ...] = ()


_NEVER_BLEND = 1 << 16

# The second pass assumes this share of the noise variance, which makes up for the signal that its pilot has lost.
WIENER_NOISE = 0.5
# `Work.tolerance` for the prediction that vectors are polished against. It only has to show which way they are off.
POLISH_TOLERANCE = 4

EFFORTS = {
    "fast": Effort(
        luma=Work(1, 1, tolerance=16),
        chroma=Work(1, 0, tolerance=_NEVER_BLEND),
        temporal=(
            Rule(0.48, 1.4, 3.41, 1, 1.02, 0.29, 0.029),
            Rule(0.7, 1.33, 1.58, 8.73, 1.03, 0.036, 0.015),
        ),
        spatial=(Shrink(0, 1.48, 1.2, 0.066),),
        overlap=5,
    ),
    "normal": Effort(
        luma=Work(2, 2, tolerance=6),
        chroma=Work(1, 2, tolerance=_NEVER_BLEND, low_pass=LowPass(0.35, 1, 6)),
        temporal=(
            Rule(0.51, 1.45, 2.85, 1, 1.11, 0.25, 0.012),
            Rule(0.64, 1.41, 3.25, 10.6, 0.91, 0.049, 0.022),
            Rule(1.12, 1.63, 0.98, 2.5, 0.88, 0.039, 0.007),
        ),
        spatial=(
            Shrink(0, 1.2, 1.35, 0.045),
            Shrink(0, 1.41, 6.01, 0.058),
        ),
        overlap=9,
    ),
    "best": Effort(
        luma=Work(3, 3, tolerance=2, polish=True, second_pass=True),
        chroma=Work(2, 3, tolerance=8),
        temporal=(
            Rule(0.55, 1.45, 3.9, 1, 1.16, 0.54, 0.0063),
            Rule(0.71, 1.49, 2.26, 1.16, 1.08, 0.24, 0.0064),
            Rule(1.97, 1.97, 0.81, 0.51, 1.18, 0.26, 0.0037),
            Rule(2.31, 2.13, 0.3, 0.38, 1.09, 0.58, 0.025),
        ),
        spatial=(
            Shrink(0, 1.22, 1.2, 0.015),
            Shrink(0, 1.14, 3.7, 0.011),
            Shrink(0.59, 2.45, 2.1, 0.021),
        ),
        overlap=12,
        window=32,
        fusion=(
            Rule(0.26, 1.27, 1.7, 1, 1.03, 0.12, 0.011),
            Rule(0.22, 1.34, 0.67, 0.74, 0.97, 0.11, 0.014),
            Rule(1.39, 2.11, 0.49, 0.25, 1.23, 0.1, 0.0055),
            Rule(2.18, 2.46, 0.2, 0.12, 1.05, 0.36, 0.018),
        ),
    ),
}


# The effort `normal` when it is tuned for an encoder. Filtering from both sides gives the encoder cleaner references.
# Faint noise does not hide a prediction that is a little off, so the tolerance is lower.
_TWO_WAY_NORMAL = replace(
    EFFORTS["normal"],
    luma=Work(2, 2, tolerance=2, slack=2),
    chroma=Work(1, 2, _NEVER_BLEND, low_pass=LowPass(0.15, 0.75, 12)),
    overlap=4,
    window=26,
    fusion=EFFORTS["best"].fusion,
)
# Memory for a window's frames and estimates. Large pictures get shorter windows to fit into it.
_USUAL_BYTES = 420_000_000
# The hard limit on that memory, for pictures so large that `_ENOUGH_HELD` frames exceed `_USUAL_BYTES`.
_MOST_BYTES = 1_300_000_000
_ENOUGH_HELD = 24  # Windows are not shortened below this many frames, overlaps included, while `_MOST_BYTES` allows.
_LEAST_HELD = 6
# Source frames that are held for each estimate. The next window is read while part of this one is still held.
_FRAMES_FOR_EACH_ESTIMATE = 1.2


def _estimate_bytes(plane: Array, work: Work) -> float:
    """Return the bytes of one estimate: two for each pixel of its canvas, and two for each band of each cell."""
    return math.prod(canvas_shape(*plane.shape)) * (2 + 2 * (3 * work.levels + 1) / CELL**2)


def effort_for(name: str, two_way: bool, planes: tuple[Array, ...]) -> Effort:
    """Return the named effort, with its window shortened to fit in memory.

    With `two_way`, `normal` may delay frames.
    """
    effort = _TWO_WAY_NORMAL if two_way and name == "normal" else EFFORTS[name]
    if not effort.window:
        return effort
    works = effort.luma, effort.chroma, effort.chroma
    estimate = sum(_estimate_bytes(plane, work) for plane, work in zip(planes, works, strict=False))
    each = estimate + _FRAMES_FOR_EACH_ESTIMATE * sum(plane.nbytes for plane in planes)
    fitting = min(max(_USUAL_BYTES / each, _ENOUGH_HELD), _MOST_BYTES / each)
    share = min(max(fitting, _LEAST_HELD) / (effort.window + 2 * effort.overlap), 1)
    return replace(effort, window=max(int(effort.window * share), 1), overlap=max(int(effort.overlap * share), 1))


def temporal_table(rules: tuple[Rule, ...], levels: int, low_pass: LowPass | None = None) -> Array:
    """Return a row for each band. With fewer levels than rules, the next rule serves the low-pass band."""
    table = np.array([rules[band // 3] for band in range(3 * levels + 1)], np.float32)
    if low_pass:
        window, threshold, slope = low_pass
        table[-1] *= np.array(Rule(window / table[-1, 0], threshold, slope, 1, threshold, slope, 1, 1), np.float32)
    weights = table[:, Rule._fields.index("weight")]
    weights /= weights.sum()
    return table


def spatial_table(rules: tuple[Shrink, ...], levels: int) -> Array:
    """Return a row for each detail band."""
    return np.array([rules[band // 3] for band in range(3 * levels)], np.float32).reshape(-1, len(Shrink._fields))
