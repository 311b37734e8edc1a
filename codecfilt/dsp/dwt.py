"""The decimated wavelet transform of the last two axes, in this package's order of bands."""

import pywt

from codecfilt.core.arrays import Array

Details = tuple[Array, Array, Array]  # the horizontal, vertical and diagonal detail bands


def split(planes: Array, wavelet: str) -> tuple[Array, Details]:
    low, (down, across, diagonal) = pywt.dwt2(planes, wavelet, "symmetric")
    return low, (across, down, diagonal)


def merge(low: Array, details: Details, wavelet: str, shape: tuple[int, ...]) -> Array:
    """Invert `split`. `shape` is that of its input, since an odd length would come back one longer."""
    across, down, diagonal = details
    return pywt.idwt2((low, (down, across, diagonal)), wavelet, "symmetric")[..., : shape[-2], : shape[-1]]  # type: ignore[no-any-return]
