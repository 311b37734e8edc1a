"""`denoise` and `denoise_frames`: video that is already in memory."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from codecfilt.core import parsing
from codecfilt.core.arrays import Array
from codecfilt.core.errors import UsageError
from codecfilt.core.frame import Frame
from codecfilt.core.settings import FILTER, Settings
from codecfilt.media.av_types import Picture
from codecfilt.media.pictures import Pictures
from codecfilt.pipeline.wiring import Pipeline, check_planes

_FLOAT_SCALE = 255 * 256  # A float of 1.0 stands for 8-bit level 255, and is filtered as this 16-bit value.


def denoise(array: Array | Sequence[Array], *, bit_depth: int | None = None, **options: Any) -> Any:
    """Denoise grey frames of shape (frames, height, width), or a tuple of such planes: (Y,) or (Y, U, V).

    An array of shape (frames, height, width, 3) is RGB.

    Pixels are uint8, uint16 with `bit_depth` bits in use (16 unless given), or floats from 0 to 1.
    The result has the form and type of `array`, which is left as it was. `options` are the filter's.

    >>> noisy = np.random.default_rng(0).normal(128, 10, (8, 64, 64)).astype(np.uint8)
    >>> bool(denoise(noisy).std() < 4)
    True
    """
    settings = Settings.of(options, [FILTER])
    planes, depth = checked_planes(array, bit_depth)
    check_planes(rgb := is_rgb(array), settings)
    packed = np.empty_like(array) if rgb else None
    results = [np.empty_like(plane) for plane in planes] if packed is None else _gbr_of(packed)
    with Pipeline(settings) as pipeline:
        pipeline.analysis.full_range = rgb
        for index, frame in enumerate(pipeline.filter(frames_of(planes, depth, rgb), depth)):
            for result, plane, source in zip(results, frame.planes, planes, strict=True):
                if result.dtype.kind == "f":  # only the change is rounded, so that unfiltered pixels stay exact
                    plane = np.clip(
                        source[index] + (plane.astype(float) - _as_integers(source[index])) / _FLOAT_SCALE, 0, 1
                    )
                result[index] = plane
    if packed is not None:
        return packed
    return results[0] if isinstance(array, np.ndarray) else tuple(results)


def denoise_frames(frames: Iterable[Picture], **options: Any) -> Iterator[Picture]:
    """Denoise `av.VideoFrame`s as they come, for a PyAV loop of your own. `options` are the filter's.

    Each result is a new frame with the format, timestamps and colour tags of its source.
    """
    settings = Settings.of(options, [FILTER])
    return denoised_pictures(frames, Pipeline(settings))


def denoised_pictures(frames: Iterable[Picture], pipeline: Pipeline) -> Iterator[Picture]:
    pictures = Pictures(frames)
    with pipeline:
        # The caller's iterator stays on the caller's thread: it may demux and mux on containers of its own.
        pipeline.scheduler.stay_on_this_thread()
        for video in pictures.videos():
            yield from pictures.restore(pipeline.filter_video(video))


def is_rgb(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.ndim == 4 and array.shape[-1] == 3


def _gbr_of(array: Any) -> list[Array]:
    """Return views of an RGB array's planes, in the order in which RGB is filtered."""
    return [array[..., channel] for channel in (1, 2, 0)]


def checked_planes(array: Array | Sequence[Array], bit_depth: int | None) -> tuple[list[Array], int]:
    array = _gbr_of(array) if is_rgb(array) else array
    planes = [array] if isinstance(array, np.ndarray) or not isinstance(array, Sequence) else list(array)
    if len(planes) not in (1, 3) or not all(
        isinstance(p, np.ndarray) and p.ndim == 3 and all(p.shape[1:]) for p in planes
    ):
        raise UsageError(
            "give an array of shape (frames, height, width), with a last 3 for RGB, or a tuple of Y, U and V"
        )
    luma = planes[0]
    for plane in planes[1:]:
        fits = all(
            part in (full, -(-full // 2), -(-full // 4))
            for full, part in zip(luma.shape[1:], plane.shape[1:], strict=True)
        )
        if not fits or len(plane) != len(luma) or plane.dtype != luma.dtype:
            raise UsageError(
                f"a chroma plane of {plane.dtype} {plane.shape} does not go with luma of {luma.dtype} {luma.shape}; "
                "give the same type and count, at the full, half or quarter size, rounded up"
            )
    if luma.dtype.kind == "f":
        depth, top = 16, 1
    elif luma.dtype in (np.uint8, np.uint16):
        most = 8 * luma.dtype.itemsize
        depth = (
            most
            if bit_depth is None
            else parsing.integer(bit_depth, f"bit_depth for {luma.dtype}", most - 7 * (most > 8), most)
        )
        top = (1 << depth) - 1
    else:
        raise UsageError(f"pixel values cannot be {luma.dtype}; give uint8, uint16, or floats from 0 to 1")
    if not all(plane.size == 0 or 0 <= plane.min() <= plane.max() <= top for plane in planes):
        raise UsageError(f"some pixel values lie outside 0 to {top}; scale or clip them, or give the right bit_depth")
    return planes, depth


def frames_of(planes: list[Array], depth: int, rgb: bool = False) -> Iterator[Frame]:
    for samples in zip(*planes, strict=True):
        yield Frame(
            tuple(np.require(_as_integers(plane), requirements=["C", "W", "A"]) for plane in samples), depth, rgb=rgb
        )


def _as_integers(plane: Array) -> Array:
    return (
        np.rint(plane.astype(np.float32) * _FLOAT_SCALE).astype(np.uint16)
        if plane.dtype.kind == "f"
        else np.asarray(plane)
    )
