"""A frame on its way through the filters."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame_tuning import FrameTuning
from codecfilt.core.motion_field import MotionField
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.core.repairs import Repairs


@dataclass(frozen=True)
class Frame:
    """Holds pixels, and what is known about them. Stages never write to `planes`; they `dataclasses.replace` them."""

    #: Y, or Y, U and V: contiguous, uint8 at depth 8 and uint16 above. One 8-bit level is 2**(depth - 8).
    planes: tuple[Array, ...]
    depth: int = 8
    #: How the source coded it: "I", "P" or "B"; "" if unknown.
    kind: str = ""
    #: The decoder's vectors, as FFmpeg exports them.
    codec_vectors: Array | None = None
    #: Where each block was in the frame before. None on the first frame and after a cut.
    motion: MotionField | None = None
    #: The noise in `planes`.
    noise: NoiseProfile | None = None
    #: Mean 8-bit luma of each 4 x 4 cell, which the noise profile is indexed by.
    brightness: Array | None = None
    #: True if every pixel equals that of the frame before.
    repeated: bool = False
    #: Soon after a cut, the next frames of the scene, as far as they have been read. For the first stage only.
    upcoming: tuple[Frame, ...] = ()
    #: Whatever the reader needs to hand to the writer: timestamps, alpha. Stages pass it on unread.
    props: Any = None
    #: H.264's quantiser of each 16 x 16 block.
    quantisers: Array | None = None
    #: True if the planes are G, B and R.
    rgb: bool = False
    #: How the filter was tuned for the encoder in this frame. It is set by the stage that tunes.
    tuning: FrameTuning | None = None
    #: What --repair changed in it, or None.
    repairs: Repairs | None = None
    #: MPEG-1, -2 or -4's quantiser step of each 16 x 16 block.
    mpeg_steps: Array | None = None
    #: After the filter: the frame as it went in.
    unfiltered: Frame | None = None
    #: How many frames of the video it lies after the frame before it in this stream. The others bypass the filter.
    stride: int = 1

    def subsampling(self, plane: int) -> tuple[int, int]:
        """Return how many times `plane` is halved against luma, down and across."""
        (height, width), (plane_height, plane_width) = self.planes[0].shape, self.planes[plane].shape
        return _chroma_shift(height, plane_height), _chroma_shift(width, plane_width)

    def levels(self, plane: int) -> Array:
        """Return a plane as float32 in 8-bit levels."""
        return self.planes[plane] * np.float32(2.0 ** (8 - self.depth))


@dataclass(frozen=True)
class TrackedFrame(Frame):
    """A frame whose motion has been searched. Its `motion` is None only at the start of a scene."""

    brightness: Array = field(kw_only=True)


@dataclass(frozen=True)
class AnalysedFrame(TrackedFrame):
    """This is what stages take: a frame whose noise is known too."""

    noise: NoiseProfile = field(kw_only=True)
    upcoming: tuple[AnalysedFrame, ...] = ()


def tracked(frame: Frame, **found: Any) -> TrackedFrame:
    return TrackedFrame(**vars(frame) | found)


def analysed(frame: TrackedFrame, noise: NoiseProfile, **found: Any) -> AnalysedFrame:
    found["noise"] = noise
    return AnalysedFrame(**vars(frame) | found)


def bare(frame: Frame) -> Frame:
    """Return the frame with no more than an encoder needs."""
    return Frame(frame.planes, frame.depth, props=frame.props, rgb=frame.rgb)


def _chroma_shift(full: int, reduced: int) -> int:
    count = 0
    while -(-full >> count) > reduced:
        count += 1
    return count


def sample_type(depth: int) -> type[np.unsignedinteger[Any]]:
    return np.uint8 if depth == 8 else np.uint16


def at_depth(plane: Array, depth: int, new_depth: int) -> Array:
    """Convert a plane to another bit depth. If the depths are equal, the same array is returned."""
    if new_depth < depth:
        return from_levels(plane * np.float32(2.0 ** (8 - depth)), new_depth)
    return plane if depth == new_depth else plane.astype(sample_type(new_depth)) << (new_depth - depth)


def from_levels(levels: Array, depth: int) -> Array:
    """Return the inverse of `Frame.levels`, rounded and clipped."""
    scaled = np.rint(levels * np.float32(2.0 ** (depth - 8)))
    return np.ascontiguousarray(np.clip(scaled, 0, (1 << depth) - 1), sample_type(depth))
