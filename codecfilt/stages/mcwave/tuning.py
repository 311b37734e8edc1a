"""The constants of mcwave, and what each effort level does.

Variances and energies are in units of a band's noise variance. The numbers were fitted for luma PSNR, with the
noise estimated blind, on four standard test clips under five kinds of noise, and checked on two other clips.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codecfilt.frame import Array


class Rule(NamedTuple):
    """How one level of the residual is judged."""

    #: The weight of each neighbouring cell in the energy window. Coarse levels have fewer independent
    #: coefficients in a cell, and need a wider one.
    window: float
    #: Energy up to this many times the expected is put down to chance.
    threshold: float
    #: Energy above that counts this many times as prediction error: it is only the part that showed.
    slope: float
    #: This level's say in the joint evidence of all bands, which detects faint errors that no band shows alone.
    weight: float
    joint_threshold: float
    joint_slope: float
    #: Error that every prediction is assumed to add. It bounds how long the filter remembers.
    drift: float


class Shrink(NamedTuple):
    """How one level of the temporal result is shrunk."""

    window: float
    #: Energy up to this many times the remaining noise is all taken for noise,
    threshold: float
    #: and energy above it counts this many times as signal.
    slope: float
    #: Added to the remaining variance, for errors that the temporal filter did not notice.
    floor: float


@dataclass(frozen=True)
class Work:
    """What is done to a plane."""

    levels: int
    spatial_levels: int
    #: Neighbouring vectors that differ by up to this many sixteenths share one prediction, instead of four blended.
    tolerance: int
    #: Correct the vectors against the denoised frame, at the cost of a second prediction.
    polish: bool = False


@dataclass(frozen=True)
class Effort:
    luma: Work
    chroma: Work
    #: A rule for each level, then one for the low-pass band.
    temporal: tuple[Rule, ...]
    spatial: tuple[Shrink, ...]
    #: Frames that a backward pass runs through before its estimates are used.
    run_up: int
    #: For two-way filtering: the frames that one backward pass serves, and the rules for joining the two ways.
    window: int = 0
    fusion: tuple[Rule, ...] = ()


_NEVER_BLEND = 1 << 16

_T=[Rule(.5,1.44,1.9,1,1.08,.4,.014),Rule(.5,1.44,2.1,.7,1,.3,.015),Rule(1,1.84,1.13,.27,1.15,.25,.007),Rule(1.2,2,.75,.15,1.02,.55,.029)]
_S=[Shrink(0,1.45,1.1,.02),Shrink(0,1.2,2.6,.01),Shrink(.5,2.3,1.6,.02)]
EFFORTS = {
    "fast": Effort(Work(1,1,16),Work(1,0,_NEVER_BLEND),(_T[0],Rule(.7,1.4,1.5,.8,1.02,.4,.02)),_S[:1],4),
    "normal": Effort(Work(2,2,4),Work(1,2,_NEVER_BLEND),(*_T[:2],Rule(1,1.7,1,.3,1.02,.5,.02)),_S[:2],9),
    "best": Effort(Work(3,3,0,True),Work(3,3,1),_T,_S,8,24,_T),
}


def temporal_table(rules: tuple[Rule, ...], levels: int) -> Array:
    """A row for each band. With fewer levels than rules, the next rule serves the low-pass band."""
    table = np.array([rules[band // 3] for band in range(3 * levels + 1)], np.float32)
    weights = table[:, Rule._fields.index("weight")]
    weights /= weights.sum()
    return table


def spatial_table(rules: tuple[Shrink, ...], levels: int) -> Array:
    """A row for each detail band."""
    return np.array([rules[band // 3] for band in range(3 * levels)], np.float32).reshape(-1, len(Shrink._fields))
