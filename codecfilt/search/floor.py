"""The highest CRF at which one scene reaches the floor of --min-vmaf, in as few trials as may be."""

import math
from collections.abc import Callable

from codecfilt.core.encoders import Encoder
from codecfilt.search.crf import log_deficit
from codecfilt.search.scenes import crf_slope

# A trial that scores up to this many points above the floor is kept. Stretches of one take then lie as close together,
# which is a third of a just noticeable difference.
_HIT = 2.0
_AIM = 1.0  # points above the floor, so that a trial may miss on either side and still hit
_MOST_TRIALS, _ENOUGH_TRIALS = 5, 3  # after the second number, a trial may be twice as far above the floor
# A scene's CRF stays within this many halvings of the size from the encoder's default. Above, flat scenes band while
# VMAF still approves. Below, the size runs toward lossless.
_MOST_HALVINGS = 3
_LEAST_STEP = 0.2  # in halvings of the size. A trial that would save less is not made
# A scene that gains fewer points than this from twice the bytes has reached its own ceiling, as a still does at 97.
_LEAST_GAIN = 0.5
_SLOPE_RANGE = (0.25, 3)  # a measured slope is kept within these multiples of the usual one


def search_floor(wanted: float, encoder: Encoder, guess: float, attempt: Callable[[float], float]) -> float:
    """Return the CRF of the trial to keep. `attempt` encodes the scene at a CRF, and returns its score."""
    assert encoder.rate_model and encoder.crf_range
    halving, step = encoder.rate_model.size_halving, 0.1 if encoder.fractional_crf else 1
    lowest = max(encoder.default_crf - _MOST_HALVINGS * halving, encoder.crf_range[0] + 1)
    highest = min(encoder.default_crf + _MOST_HALVINGS * halving, encoder.crf_range[1])
    scores: dict[float, float] = {}
    while len(scores) < _MOST_TRIALS:
        crf = float(round(math.floor(min(max(guess, lowest), highest) / step + 1e-6) * step, 1))
        best = max((each for each, score in scores.items() if score >= wanted), default=None)
        is_near = best is not None and len(scores) >= _ENOUGH_TRIALS and scores[best] <= wanted + 2 * _HIT
        if crf in scores or is_near or (best is not None and crf < best + _LEAST_STEP * halving):
            break
        scores[crf] = score = attempt(crf)
        if wanted <= score <= wanted + _HIT or _has_reached_ceiling(scores, wanted, halving):
            break
        slope = usual_slope = crf_slope(encoder, toward_finer=score < wanted)
        if others := [each for each in scores if abs(each - crf) >= _LEAST_STEP * halving]:
            other = min(others, key=lambda each: abs(scores[each] - wanted))
            slope = (log_deficit(score) - log_deficit(scores[other])) / (crf - other)
            slope = min(max(slope, _SLOPE_RANGE[0] * usual_slope), _SLOPE_RANGE[1] * usual_slope)
        change = (log_deficit(wanted + _AIM) - log_deficit(score)) / slope
        guess = crf + min(max(change, -2 * halving), 1.2 * halving)  # scores near 100 say little of the slope
    enough = wanted if max(scores.values()) >= wanted else max(scores.values()) - _LEAST_GAIN
    return max(crf for crf, score in scores.items() if score >= enough)


def _has_reached_ceiling(scores: dict[float, float], wanted: float, halving: float) -> bool:
    finest, *others = sorted(scores)
    if not others or max(scores.values()) >= wanted or (halvings := (others[0] - finest) / halving) < 0.5:
        return False
    return scores[finest] - scores[others[0]] < _LEAST_GAIN * halvings
