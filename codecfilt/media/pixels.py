"""Planar pixel formats, and their pixels as arrays."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import av
import numpy as np
from av.video.plane import VideoPlane

from codecfilt.core.arrays import Array
from codecfilt.core.errors import unknown
from codecfilt.core.frame import sample_type

# How many times chroma is halved, down and across.
SUBSAMPLING = {"444": (0, 0), "422": (0, 1), "420": (1, 1), "440": (1, 0), "411": (0, 2), "410": (2, 2)}
_SUBSAMPLING_NAMES = {shifts: name for name, shifts in SUBSAMPLING.items()}


@dataclass(frozen=True)
class PixelFormat:
    #: "gray", "yuv" or "gbr".
    family: str
    depth: int = 8
    subsampling: tuple[int, int] = (0, 0)
    alpha: bool = False

    @property
    def name(self) -> str:
        depth = f"{self.depth}le" if self.depth > 8 else ""
        if self.family == "gray":
            return f"gray{depth}"
        chroma = _SUBSAMPLING_NAMES[self.subsampling] if self.family == "yuv" else ""
        return f"{self.family}{'a' if self.alpha else ''}{chroma}p{depth}"

    def at_least(self, depth: int) -> "PixelFormat":
        """Return the shallowest format of this layout with `depth` bits or more; failing that, 4:4:4."""
        for layout in (self, replace(self, subsampling=(0, 0))):
            for candidate in (replace(layout, depth=bits) for bits in range(depth, 17)):
                if candidate.name in av.video.format.names:
                    return candidate
        raise AssertionError(f"FFmpeg has no 16-bit form of {self.name}")


@functools.cache
def planar_form(name: str) -> PixelFormat:
    """Return the planar format that holds the pixels of any FFmpeg format without loss, up to 16 bits."""
    if name not in av.video.format.names:
        raise unknown("pixel format", name, sorted(av.video.format.names))
    described = av.VideoFormat(name, 16, 16)
    components = described.components
    depth = min(max([8, *(component.bits for component in components)]), 16)
    alpha = any(component.is_alpha for component in components)
    if described.is_rgb or described.has_palette or described.is_bayer:
        return PixelFormat("gbr", alpha=alpha).at_least(depth)
    if len(components) == 1:
        return PixelFormat("gray").at_least(depth)
    halvings = (16 // described.chroma_height(16)).bit_length() - 1, (16 // described.chroma_width(16)).bit_length() - 1
    return PixelFormat("yuv", subsampling=halvings, alpha=alpha).at_least(depth)


def closest(wanted: PixelFormat, offered: Iterable[str]) -> str:
    """Return the offered format that loses least of `wanted`, and then adds least."""

    def distance(name: str) -> tuple[int, ...]:
        form = planar_form(name)
        true_depth = min(component.bits for component in av.VideoFormat(name).components)
        colourless = len(av.VideoFormat(name).components) - form.alpha == 1  # grey with alpha has no planar form
        coarser = sum(max(ours - theirs, 0) for ours, theirs in zip(form.subsampling, wanted.subsampling, strict=True))
        return (
            (colourless and wanted.family != "gray") or name == "pal8",
            wanted.alpha and not form.alpha,
            max(wanted.depth - true_depth, 0),
            0 if wanted.family == "gray" else coarser,
            form.family != wanted.family and "gbr" in (form.family, wanted.family),
            form.family != wanted.family,
            form.alpha,
            form.depth,
            -sum(form.subsampling),
            name != form.name,
        )

    return min((name for name in offered if av.VideoFormat(name).components), key=distance)


def _view(plane: VideoPlane, depth: int) -> Array:
    rows: Array = np.frombuffer(plane, sample_type(depth)).reshape(plane.height, -1)  # type: ignore[call-overload]
    return (rows[::-1] if plane.line_size < 0 else rows)[:, : plane.width]


def read_planes(picture: av.VideoFrame, depth: int) -> list[Array]:
    """Return views where the rows are contiguous, else copies.

    Writing to one would corrupt the decoder's references.
    """
    return [np.require(_view(plane, depth), requirements=["C", "W", "A"]) for plane in picture.planes]


def new_picture(planes: Sequence[Array], name: str, depth: int) -> av.VideoFrame:
    picture = av.VideoFrame(planes[0].shape[1], planes[0].shape[0], name)
    for target, source in zip(picture.planes, planes, strict=True):
        _view(target, depth)[:] = source
    return picture


def as_format(picture: av.VideoFrame, name: str) -> av.VideoFrame:
    """Convert a picture to a pixel format. One of the old yuvj formats is only renamed, which keeps its range."""
    if picture.format.name.replace("yuvj", "yuv") != name:
        return picture.reformat(format=name)
    return picture if picture.format.name == name else new_picture(read_planes(picture, 8), name, 8)


def as_rgb(picture: av.VideoFrame) -> Array:
    return picture.reformat(format="rgb24").to_ndarray()
