"""One frame's tuning for the encoder."""

from dataclasses import dataclass

from codecfilt.core.motion_field import Exposure
from codecfilt.core.noise_profile import PlaneNoise


@dataclass(frozen=True)
class PlaneTuning:
    """Holds the noise that the filter assumes in one plane, for an encoder's sake."""

    #: The noise that the temporal filter assumes. `in_space` is that of the spatial filter.
    in_time: PlaneNoise
    in_space: PlaneNoise
    #: How far the rules move toward those that suit an encoder: from 0, where the noise dwarfs its error, to 1.
    weight: float


@dataclass(frozen=True)
class FrameTuning:
    """Holds each plane's tuning. A plane that is left alone has none."""

    planes: tuple[PlaneTuning | None, ...] = ()
    exposures: tuple[Exposure, ...] = ()

    @property
    def left_alone(self) -> bool:
        return not any(self.planes)
