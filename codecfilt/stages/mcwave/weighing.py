"""What the drivers are told about one plane's noise, frame by frame."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.noise_profile import PlaneNoise
from codecfilt.dsp import canvas, haar
from codecfilt.stages.mcwave import for_encoder, tuning
from codecfilt.stages.mcwave.driver import Weighing
from codecfilt.stages.mcwave.local_noise import Spreader
from codecfilt.stages.mcwave.shares import Criteria

# Below this variance a band holds nothing but rounding, and dividing by it would overflow.
LEAST_VARIANCE = 1e-4
_RESTORED = tuning.Shrink._fields.index("restored")


class _BandRules:
    """A table of rules with a row per band."""

    def __init__(self, rules: Array, levels: int) -> None:
        self.rules, self._levels = rules, levels
        level = np.minimum(np.arange(len(rules)) // 3, levels - 1)
        window_area = (1 + 2 * rules[:, 0]) ** 2
        self._unit = 4.0**level / (haar.ENERGY_GAIN * canvas.LEVEL**2 * window_area)
        self._noise: PlaneNoise | None = None
        self._per_noise = np.empty(0, np.float32)

    def against(self, noise: PlaneNoise, spread: Spreader, rules: Array | None = None) -> Weighing:
        if noise is not self._noise:
            variances = np.maximum(noise.bands_for(self._levels)[: len(self.rules)], LEAST_VARIANCE)
            self._noise, self._per_noise = noise, (self._unit / variances).astype(np.float32)
        criteria = Criteria(self.rules if rules is None else rules, self._per_noise)
        return Weighing(self._levels, criteria, spread.noise)


class Weigher:
    """What it returns holds until it is asked about another frame. `erased` is as in `Context`, for this plane."""

    def __init__(self, frame: AnalysedFrame, index: int, effort: tuning.Effort, erased: float | None) -> None:
        self._index, self._erased, work = index, erased, effort.chroma if index else effort.luma
        shape = frame.planes[index].shape, frame.subsampling(index)
        self._in_time = _BandRules(tuning.temporal_table(effort.temporal, work.levels), work.levels)
        self._in_fusion = _BandRules(tuning.temporal_table(effort.fusion or effort.temporal, work.levels), work.levels)
        self._in_space = _BandRules(tuning.spatial_table(effort.spatial, work.spatial_levels), work.spatial_levels)
        self._real = Spreader(*shape, work.levels, work.spatial_levels)
        # What the temporal steps go by: the same, or more when they filter for an encoder.
        self._told = self._real if erased is None else Spreader(*shape, work.levels, 0)
        self._frame: AnalysedFrame | None = None
        self._tolerance = for_encoder.Tolerance(PlaneNoise.white(0), 0)

    def told(self, frame: AnalysedFrame) -> PlaneNoise:
        """The noise as the temporal steps take it."""
        if frame is not self._frame:
            noise, self._frame = frame.noise.planes[self._index], frame
            if self._erased is None:
                self._tolerance = for_encoder.Tolerance(noise, 0)
            else:
                self._tolerance = for_encoder.tolerance(frame, self._index, noise, self._erased, for_encoder.FIT)
            self._told.spread(self._tolerance.told, frame.brightness)
        return self._tolerance.told

    def in_time(self, frame: AnalysedFrame, fusing: bool) -> Weighing:
        noise, table = self.told(frame), self._in_fusion if fusing else self._in_time
        weight = self._tolerance.weight
        return table.against(
            noise, self._told, for_encoder.softened(table.rules, weight, fusing, for_encoder.FIT) if weight else None
        )

    def lingering(self, noise: PlaneNoise) -> Array:
        return self._told.lingering(noise)

    def in_space(self, frame: AnalysedFrame) -> Weighing:
        self.told(frame)
        noise, rules = frame.noise.planes[self._index], self._in_space.rules
        if self._erased is not None:
            self._real.spread(noise, frame.brightness)
            noise = noise.times(for_encoder.FIT.noise_left**self._tolerance.weight)
        if self._erased and not self._index:
            rules = rules.copy()
            rules[:, _RESTORED] = for_encoder.restored(self._erased, self._tolerance.weight, for_encoder.FIT)[
                : len(rules)
            ]
        return self._in_space.against(noise, self._real, rules)


def mean_restored(weighing: Weighing) -> float:
    return float(weighing.criteria.rules[:, _RESTORED].mean())
