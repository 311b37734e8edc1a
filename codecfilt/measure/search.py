"""The highest CRF that reaches a VMAF score."""

import math
from collections.abc import Callable
from typing import NamedTuple

from codecfilt.core.encoder_target import Calibration
from codecfilt.measure.trials import Trial

# Scores flatten toward 100, and the logarithm of what they lack rises about evenly with the CRF: by this much, as a
# first guess, over the steps that halve a file.
_CEILING, _RISE_PER_HALVING = 101.0, 0.5
_SLOPE_RANGE = (0.4, 2.5)  # times that guess
# A trial this near to the score is not repeated: the slope is good for the rest of the way.
_ROUGHLY, _CLOSELY = 1.2, 1.0
_MOST_TRIALS = 6
_FINEST_STEP = 0.1


class Found(NamedTuple):
    crf: float
    #: What is expected there. The score is below the wanted one only at the lowest CRF.
    vmaf: float
    bitrate: float
    #: The last trial, whose CRF was near.
    trial: Trial


def _lack(score: float) -> float:
    return math.log(_CEILING - min(score, 100))


def highest_crf(wanted: float, known: Calibration, *attempts: Callable[[float], Trial]) -> Found:
    """Each of `attempts` scores a CRF on more samples than the one before, which has found it the way."""
    guess = slope = _RISE_PER_HALVING / known.halving
    crf, step = float(known.default_crf), _FINEST_STEP if known.fractional else 1
    lowest, highest = max(known.crfs[0], 1), known.crfs[1]
    for attempt in attempts:
        tried: dict[float, Trial] = {}
        while crf not in tried and len(tried) < _MOST_TRIALS:
            at = crf
            tried[at] = trial = attempt(at)
            if others := [other for other in tried if abs(other - at) >= known.halving / 5]:
                other = min(others, key=lambda each: abs(tried[each].vmaf - wanted))
                slope = (_lack(trial.vmaf) - _lack(tried[other].vmaf)) / (at - other)
                slope = min(max(slope, _SLOPE_RANGE[0] * guess), _SLOPE_RANGE[1] * guess)
            exact = at + (_lack(wanted) - _lack(trial.vmaf)) / slope
            crf = float(min(max(round(math.floor(exact / step) * step, 1), lowest), highest))
            near = abs(trial.vmaf - wanted) <= (_CLOSELY if attempt is attempts[-1] else _ROUGHLY)
            if near and abs(crf - at) <= known.halving / 2:
                break
    at, trial = (crf, tried[crf]) if crf in tried else (at, trial)
    score = _CEILING - math.exp(_lack(trial.vmaf) + slope * (crf - at))
    return Found(crf, score, trial.bitrate * 2 ** ((at - crf) / known.halving), trial)
