"""The highest CRF that reaches a VMAF score."""

import math
from collections.abc import Callable
from typing import NamedTuple

from codecfilt.core.encoders import Encoder
from codecfilt.encode.stats import Stats

_CEILING = 101.0  # The search assumes that log(_CEILING - score) is linear in the CRF, since scores flatten toward 100.
_RISE_PER_HALVING = 0.5  # The first guess of that line's slope: its rise over the CRF steps that halve a file's size.
_SLOPE_RANGE = (0.4, 2.5)  # A measured slope is kept within these multiples of the first guess.
_ROUGHLY = 1.2  # The rough search ends at a trial within this many VMAF points of the goal, and extrapolates the rest.
_CLOSELY = 1.0  # The same distance for the final search, in VMAF points.
# A factor on both distances once the slope has been measured on this video.
_WITH_OWN_SLOPE = 2.0
# A trial that scores up to this many VMAF points above the goal is kept. Encoding again would save under a tenth of the
# size.
_HIT = 0.9
_MOST_TRIALS = 6
_FINEST_STEP = 0.1


class Found(NamedTuple):
    crf: float
    #: The score and the bitrate that are expected at this CRF. The score is below the goal only at the lowest CRF.
    vmaf: float
    bitrate: float
    #: The last trial, whose CRF was near this one.
    trial: Stats


def log_deficit(score: float) -> float:
    """Return the measure of a VMAF score that rises about linearly with the CRF."""
    return math.log(_CEILING - min(score, 100))


class Search:
    """Searches by the secant method on a straight line from the CRF to log(_CEILING - score)."""

    def __init__(self, wanted: float, encoder: Encoder) -> None:
        assert encoder.rate_model and encoder.crf_range
        self._wanted, self._halving, self._crf_range = wanted, encoder.rate_model.size_halving, encoder.crf_range
        self._step = _FINEST_STEP if encoder.fractional_crf else 1
        self._slope = self._usual_slope = _RISE_PER_HALVING / self._halving
        #: The best guess so far.
        self.crf = float(encoder.default_crf)

    def approach(self, attempt: Callable[[float], Stats]) -> None:
        """Search with trials that are quick and rough."""
        self._home_in(attempt, _ROUGHLY, lambda *_: False, aim_above=0)

    def settle(self, attempt: Callable[[float], Stats]) -> Found:
        """Search with trials that can be trusted. It ends at the first that `hits`."""
        return self._home_in(attempt, _CLOSELY, self.hits, aim_above=_HIT / 2)

    def hits(self, crf: float, score: float) -> bool:
        """Return whether a trial reaches the goal, and a higher CRF would gain too little or is not available."""
        return score >= self._wanted and (score <= self._wanted + _HIT or self._crf_on_line(crf, score) <= crf)

    def _home_in(
        self,
        attempt: Callable[[float], Stats],
        near_enough: float,
        hits: Callable[[float, float], bool],
        aim_above: float,
    ) -> Found:
        tried: dict[float, Stats] = {}
        while self.crf not in tried and len(tried) < _MOST_TRIALS:
            last = self.crf
            tried[last] = attempt(last)
            if hits(last, tried[last].vmaf):
                return self._expected(last, tried[last])
            self._learn_slope(tried, last)
            self.crf = self._crf_on_line(last, tried[last].vmaf)
            if self._is_near(last, tried[last].vmaf, near_enough):
                return self._expected(last, tried[last])
            # Aimed at the score itself, half of the next trials would fall just short of it, and be thrown away.
            if (aimed := self._crf_on_line(last, tried[last].vmaf, aim_above)) not in tried:
                self.crf = aimed
        # No trial hit: the scores are too uneven for the line, or the encoder has no CRF between those tried.
        if reaching := [crf for crf, trial in tried.items() if trial.vmaf >= self._wanted]:
            last = self.crf = max(reaching)
        else:
            last = min(tried)
            self.crf = self._crf_on_line(last, tried[last].vmaf)
        return self._expected(last, tried[last])

    def _is_near(self, crf: float, score: float, near_enough: float) -> bool:
        """Return whether the line can be trusted from this trial to the best guess."""
        reach = near_enough * (1 if self._slope == self._usual_slope else _WITH_OWN_SLOPE)
        return abs(score - self._wanted) <= reach and abs(self.crf - crf) <= self._halving / 2

    def _learn_slope(self, tried: dict[float, Stats], last: float) -> None:
        """Learn the slope from the last trial and the best other one.

        CRFs that lie close together would show only chance.
        """
        if others := [crf for crf in tried if abs(crf - last) >= self._halving / 5]:
            other = min(others, key=lambda crf: abs(tried[crf].vmaf - self._wanted))
            slope = (log_deficit(tried[last].vmaf) - log_deficit(tried[other].vmaf)) / (last - other)
            self._slope = min(max(slope, _SLOPE_RANGE[0] * self._usual_slope), _SLOPE_RANGE[1] * self._usual_slope)

    def _crf_on_line(self, crf: float, score: float, above: float = 0) -> float:
        """Return where the line through this point lies `above` the wanted score, rounded down to a valid CRF."""
        exact = crf + (log_deficit(self._wanted + above) - log_deficit(score)) / self._slope
        if self._slope == self._usual_slope:
            # Video that scores near 100 moves fast as a rule, and then falls off far more steeply than the first guess.
            exact = min(exact, crf + self._halving)
        lowest, highest = self._crf_range
        return float(min(max(round(math.floor(exact / self._step) * self._step, 1), lowest, 1), highest))

    def _expected(self, crf: float, trial: Stats) -> Found:
        """Return what is expected at the best guess, from a `trial` at a `crf` near it."""
        score = _CEILING - math.exp(log_deficit(trial.vmaf) + self._slope * (self.crf - crf))
        return Found(self.crf, score, trial.bitrate * 2 ** ((crf - self.crf) / self._halving), trial)
