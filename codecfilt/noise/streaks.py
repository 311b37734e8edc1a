"""A tape's colour noise, which is new in each line and frame and smeared along the line.

The network takes it for picture, so it is measured apart. No scene changes all over its colour in that one direction.
"""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.noise_profile import BANDS
from codecfilt.noise.features import CHANGE, CONTENT

#: The energy of a cell swings widely, since a streak covers all of it. So the filter assumes this many times as much.
MARGIN = 3.0
_ACROSS, _DOWN = range(2)  # the finest bands
_LEAST_VARIANCE = 2.0  # fainter streaks are not seen
_ANISOTROPY = 5.0  # from line to line they change this many times as much as along one
_FRESH = 0.6  # and from frame to frame by this share of all that the band holds, which the picture's lines do not
# A patch has few coefficients, and fewer at each level, so the median of its energy lies below the mean.
_MEAN_PER_MEDIAN = np.repeat([1.05, 1.15, 1.4], (3, 3, BANDS - 6))


def variances_of(measured: Array) -> Array:
    """Return the variance of the streaks in each band, from the features of a chroma plane; or zeros."""
    tiles = np.sort(measured.reshape(-1, measured.shape[-1])[:, : CONTENT + BANDS], axis=0)
    typical = np.exp(tiles[len(tiles) // 2])
    change = typical[CHANGE : CHANGE + BANDS]
    least = max(_LEAST_VARIANCE, _ANISOTROPY * change[_ACROSS], _FRESH * typical[CONTENT + _DOWN])
    return change * _MEAN_PER_MEDIAN * (change[_DOWN] > least)  # type: ignore[no-any-return]
