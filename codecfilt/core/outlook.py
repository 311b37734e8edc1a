"""What the filter that works for an encoder has settled on for one frame."""

from dataclasses import dataclass

from codecfilt.core.motion_field import Exposure
from codecfilt.core.noise_profile import PlaneNoise


@dataclass(frozen=True)
class Tolerance:
    """For one plane."""

    #: What the temporal filter takes for noise, and what the spatial filter does.
    in_time: PlaneNoise
    in_space: PlaneNoise
    #: How far the rules move toward those that suit an encoder: from 0, where the noise dwarfs what it erases, to 1.
    weight: float


@dataclass(frozen=True)
class Outlook:
    """By plane. One that is left alone has no tolerance."""

    tolerances: tuple[Tolerance | None, ...] = ()
    exposures: tuple[Exposure, ...] = ()

    @property
    def left_alone(self) -> bool:
        return not any(self.tolerances)
