"""The noise that the drivers assume in one plane, frame by frame."""

import functools

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.frame_tuning import PlaneTuning
from codecfilt.core.noise_profile import PlaneNoise
from codecfilt.dsp import canvas, haar
from codecfilt.stages.mcwave import for_encoder, tuning
from codecfilt.stages.mcwave.driver import Weighing
from codecfilt.stages.mcwave.local_noise import Spreader
from codecfilt.stages.mcwave.shares import Criteria

# Below this variance a band holds nothing but rounding, and dividing by it would overflow.
LEAST_VARIANCE = 1e-4


class _BandRules:
    """Holds a table of rules with a row per band."""

    def __init__(self, rules: Array, levels: int) -> None:
        self.rules, self._levels = rules, levels
        self._unit = 4.0 ** np.minimum(np.arange(len(rules)) // 3, levels - 1) / (haar.ENERGY_GAIN * canvas.LEVEL**2)
        self._noise: PlaneNoise | None = None
        self._criteria = Criteria(rules, np.empty(0, np.float32))

    def against(self, noise: PlaneNoise, spread: Spreader, rules: Array) -> Weighing:
        """Return the weighing of these bands against `noise`.

        `rules` are `self.rules`, or those tuned for an encoder.
        """
        if noise is not self._noise or rules is not self._criteria.rules:
            variances = np.maximum(noise.bands_for(self._levels)[: len(rules)], LEAST_VARIANCE)
            window_area = (1 + 2 * rules[:, 0]) ** 2
            per_noise = (self._unit / window_area / variances).astype(np.float32)
            self._noise, self._criteria = noise, Criteria(rules, per_noise)
        return Weighing(self._levels, self._criteria, spread.noise)


class Weigher:
    """Says how much noise the kernels assume in one plane. What it returns is valid until the next frame.

    `error` is the encoder's RMS quantisation error in 8-bit levels, or None without tuning.
    """

    def __init__(self, frame: AnalysedFrame, index: int, effort: tuning.Effort, error: float | None) -> None:
        self._index, self._error, work = index, error, effort.chroma if index else effort.luma
        self._two_way, self._second_pass = bool(effort.window), work.second_pass
        shape = frame.planes[index].shape, frame.subsampling(index)
        self._in_time = _BandRules(tuning.temporal_table(effort.temporal, work.levels, work.low_pass), work.levels)
        self._in_fusion = _BandRules(
            tuning.temporal_table(effort.fusion or effort.temporal, work.levels, work.low_pass), work.levels
        )
        self._as_for_luma = [
            tuning.temporal_table(rules, work.levels) for rules in (effort.temporal, effort.fusion or effort.temporal)
        ]
        self._in_space = _BandRules(tuning.spatial_table(effort.spatial, work.spatial_levels), work.spatial_levels)
        self._real = Spreader(*shape, work.levels, work.spatial_levels)
        # The noise that the temporal steps assume. With tuning, it includes the quantisation error.
        self._assumed = self._real if error is None else Spreader(*shape, work.levels, 0)
        # Tables of rules are cached by weight: one weight lasts some frames, and is used in the backward pass, the
        # forward pass and the fusion.
        self._softened = functools.lru_cache(2 * (effort.window + effort.overlap))(self._soften)

    def _soften(self, weight: float, fusing: bool) -> Array:
        rules, as_for_luma = (self._in_fusion if fusing else self._in_time).rules, self._as_for_luma[fusing]
        rules = as_for_luma + (rules - as_for_luma) * np.float32(for_encoder.fidelity(weight))
        return for_encoder.softened(rules, weight, fusing, self._two_way)

    def tuned(self, frame: AnalysedFrame) -> PlaneTuning:
        if self._error is not None and frame.tuning and (tuned := frame.tuning.planes[self._index]):
            return tuned
        noise = frame.noise.planes[self._index]
        return PlaneTuning(noise, noise, 0)

    def assumed_noise(self, frame: AnalysedFrame) -> PlaneNoise:
        """Return the noise as the temporal steps take it."""
        return self.tuned(frame).in_time

    def in_time(self, frame: AnalysedFrame, fusing: bool) -> Weighing:
        tuned, table = self.tuned(frame), self._in_fusion if fusing else self._in_time
        self._assumed.spread(tuned.in_time, frame.brightness)
        rules = self._softened(tuned.weight, fusing) if tuned.weight else table.rules
        return table.against(tuned.in_time, self._assumed, rules)

    def correlation(self, noise: PlaneNoise) -> Array:
        return self._assumed.correlation(noise)

    def in_space(self, frame: AnalysedFrame) -> Weighing:
        tuned, rules = self.tuned(frame), self._in_space.rules
        self._real.spread(tuned.in_space, frame.brightness)
        if self._error and not self._index:
            rules = for_encoder.sparing(rules, tuned.weight, self._error, frame.noise.y.sigma, self._second_pass)
        return self._in_space.against(tuned.in_space, self._real, rules)


def mean_restored(weighing: Weighing) -> float:
    return float(weighing.criteria.rules[:, for_encoder.RESTORED].mean())
