"""The photographs and clips that examples are cut from. docs/noise.md credits them."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np
import pywt.data
import skimage.data

from codecfilt.core.arrays import Array

_PHOTOGRAPHS = "astronaut brick camera chelsea coffee coins grass gravel hubble_deep_field moon rocket text"
# Each clip is shrunk by these factors, which takes most of its own noise and coding errors away.
_SHRINKS = (1.6, 2.5, 4.0)
_MOST_FRAMES = 100
_TO_YUV = np.array([[0.257, 0.504, 0.098], [-0.148, -0.291, 0.439], [0.439, -0.368, -0.071]], np.float32)


@dataclass(frozen=True)
class Sources:
    #: Each is (3, height, width): Y, U and V in 8-bit levels.
    photographs: list[Array]
    #: For each clip, its shrunk forms: (frames, 3, height, width) of uint8.
    clips: list[list[Array]]


def from_rgb(picture: Array) -> Array:
    rgb = picture if picture.ndim == 3 else np.stack([picture] * 3, axis=-1)
    return np.ascontiguousarray((rgb[..., :3] @ _TO_YUV.T + (16, 128, 128)).transpose(2, 0, 1), np.float32)


def load(paths: list[Path], least_side: int) -> Sources:
    pictures = [getattr(skimage.data, name)() for name in _PHOTOGRAPHS.split()] + [pywt.data.ascent(), pywt.data.aero()]
    clips = [_shrunk(path, least_side) for path in paths]
    return Sources([from_rgb(picture) for picture in pictures], clips)


def _shrunk(path: Path, least_side: int) -> list[Array]:
    with av.open(str(path)) as container:
        frames = list(itertools.islice(container.decode(video=0), _MOST_FRAMES))
    sizes = [(round(frames[0].width / shrink), round(frames[0].height / shrink)) for shrink in _SHRINKS]
    return [
        np.array([frame.reformat(*size, "yuv444p", interpolation="LANCZOS").to_ndarray() for frame in frames])
        for size in sizes
        if min(size) >= least_side
    ]
