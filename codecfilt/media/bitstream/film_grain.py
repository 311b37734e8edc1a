"""Film grain as decoders are told to make it. Fields are named as in the standards."""

from dataclasses import dataclass
from typing import NamedTuple


class Av1Plane(NamedTuple):
    #: The scaling at rising values of luma. A plane without grain has none.
    points: tuple[tuple[int, int], ...]
    #: The autoregressive coefficients of the preceding pixels, in raster order, without chroma's coefficient on luma.
    ar_coeffs: tuple[int, ...]


@dataclass(frozen=True)
class Av1Grain:
    """Holds an autoregressive model, as AV1 and AFGS1 have it."""

    planes: tuple[Av1Plane, Av1Plane, Av1Plane]
    ar_coeff_lag: int
    ar_coeff_shift: int
    grain_scale_shift: int
    grain_scaling: int


class Interval(NamedTuple):
    lower_bound: int
    upper_bound: int
    #: The scale, and the cut-off frequencies across and down.
    comp_model_values: tuple[int, int, int]


@dataclass(frozen=True)
class H274Grain:
    """Holds a frequency-filtering model. A plane without grain has no intervals."""

    planes: tuple[tuple[Interval, ...], ...]
    log2_scale_factor: int


@dataclass(frozen=True)
class Grain:
    """Holds one grain model in both forms: AV1's and H.274's."""

    av1: Av1Grain
    h274: H274Grain
