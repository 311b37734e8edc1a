"""Short stretches of a source and its results, as the decoded samples themselves."""

import base64
import itertools
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.dsp.tone_mapping import tone_mapped
from codecfilt.media.cropping import Rectangle, cropped
from codecfilt.media.turning import Turn
from codecfilt.media.video import BT601_MATRIX, BT709_MATRIX, UNSPECIFIED, Video, VideoInfo
from codecfilt.verify.pairing import Pair
from codecfilt.verify.sides import Sides

_BYTES_A_PIXEL = 0.75  # about what noisy 8-bit 4:2:0 takes without loss
_BASE_64 = 3 / 4  # the bytes that one letter of the page holds
_LEAST_PIXELS = 480 * 270  # a smaller window would show too little to judge by
_ALIGNMENT = 4  # a window that starts at a multiple of this splits neither chroma nor fields
_HD_LINES = 600  # players take untagged video with more lines for BT.709
_MAPPED_DEPTH = 10  # of HDR after its mapping. With eight bits, lifting the shadows would show bands that are not there
_DARKEST_SEEN = 20  # in 8-bit levels. Below this lie bars, in which there is nothing to see


class Moment(NamedTuple):
    title: str
    start: float
    seconds: float
    #: The middle of what is shown of a large picture, as shares of its sides. None finds the greatest difference.
    place: tuple[float, float] | None = None
    #: Whether the darkest part is to be found instead.
    is_dark: bool = False
    #: The time at which the page shows it first, if that is not its start.
    opens_at: float = 0
    window: Rectangle | None = None
    #: The places that get a ring: each one's time, and its x and y as shares of the picture's sides.
    marks: Sequence[tuple[float, float, float]] = ()


def _telling_place(pair: Pair, is_dark: bool) -> tuple[float, float]:
    cells = pair.result.cells[0]
    differences = np.abs(pair.result.cells - pair.source.cells).max(axis=0)
    scores = np.pad((cells > _DARKEST_SEEN) / (cells + 1) if is_dark else differences, 1)
    around = sliding_window_view(scores, (3, 3)).sum(axis=(2, 3))  # so that one stray cell does not decide
    row, column = divmod(int(around.argmax()), cells.shape[1])
    return (column + 0.5) / cells.shape[1], (row + 0.5) / len(cells)


def _in_window(place: tuple[float, float], window: Rectangle, info: VideoInfo) -> list[float]:
    """Return a place in the picture as shares of the sides of the window, once that has been turned upright."""
    turn = Turn.between(info, None)
    x, y = (place[0] * info.width - window.x) / window.width, (place[1] * info.height - window.y) / window.height
    x, y = (y, x) if turn.transposed else (x, y)
    return [round(1 - x if turn.flipped_across else x, 4), round(1 - y if turn.flipped_down else y, 4)]


def _tagged_like(info: VideoInfo, own: VideoInfo) -> VideoInfo:
    """Return `info` with the curve and the primaries of `own`, so that each side looks as it plays."""
    return replace(
        info, transfer=own.transfer, primaries=own.primaries, mastering=own.mastering, light_level=own.light_level
    )


def _window(info: VideoInfo, place: tuple[float, float], pixels: float) -> Rectangle:
    """Return a part of the picture with about so many pixels. Scaling it down would hide what is to be judged."""
    share = min((max(pixels, _LEAST_PIXELS) / (info.width * info.height)) ** 0.5, 1)
    sizes = [
        side if share == 1 else max(int(side * share) // _ALIGNMENT, 1) * _ALIGNMENT
        for side in (info.width, info.height)
    ]
    corner = (
        int(np.clip(middle * side - size / 2, 0, max(side - size, 0))) // _ALIGNMENT * _ALIGNMENT
        for middle, side, size in zip(place, (info.width, info.height), sizes, strict=True)
    )
    return Rectangle(min(sizes[0], info.width), min(sizes[1], info.height), *corner)


def _as_shown(frame: Frame, info: VideoInfo, window: Rectangle) -> tuple[list[Array], VideoInfo]:
    """Return the window's planes, upright and in SDR."""
    video = cropped(Video(info, iter([frame])), window)
    video = tone_mapped(video, 1, _MAPPED_DEPTH) if info.is_hdr else video
    return [Turn.between(info, None).of(plane) for plane in next(video.frames).planes], video.info


def packed(planes: Sequence[Array]) -> str:
    """Return each sample less the one before it, deflated, in base 64. Deep samples give low bytes, then high ones."""
    samples = np.concatenate([plane.ravel() for plane in planes])
    steps = np.diff(samples, prepend=samples.dtype.type(0))
    if steps.itemsize > 1:  # the offset keeps the high byte of a small step at zero
        steps = (steps + np.uint16(128)).astype("<u2").view(np.uint8).reshape(-1, 2).T
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    return base64.b64encode(deflater.compress(steps.tobytes()) + deflater.flush()).decode()


def _version(planes: list[Array], info: VideoInfo) -> dict[str, Any]:
    usual = BT709_MATRIX if info.height > _HD_LINES else BT601_MATRIX
    return {
        "shapes": [plane.shape for plane in planes],
        "depth": info.pixels.depth,
        "fullRange": info.full_range,
        "matrix": usual if info.matrix == UNSPECIFIED else info.matrix,
        "frames": [],
    }


def _up_to(pairs: Iterator[Pair], time: float) -> list[Pair]:
    """Return the pairs up to the first at or after this time, and leave the rest."""
    taken = []
    for pair in pairs:
        taken.append(pair)
        if pair.time >= time:
            break
    return taken


def stretch(all_sides: Sequence[Sides], moment: Moment, most_bytes: int) -> dict[str, Any] | None:
    """Return the source and each of its results, which have one size and rate, in at most so many bytes of the page."""
    versions: list[dict[str, Any]] = []
    times: list[float] = []
    window, place, count = moment.window, moment.place, len(all_sides) + 1
    for sides in all_sides:
        with sides.readers(with_grain=True) as readers, sides.opened(*readers, moment.start) as opened:
            info, frames = opened.info, max(round(moment.seconds / opened.periods[1]), 2)
            pairs = itertools.dropwhile(
                lambda pair: pair.time + opened.periods[1] / 2 < moment.start, sides.pairs(opened)
            )
            chosen, own = itertools.islice(pairs, len(times) or frames), list[dict[str, Any]]()
            opening = _up_to(chosen, moment.opens_at - opened.periods[1] / 2)
            if not opening:
                return None
            place = place or _telling_place(opening[-1], moment.is_dark)
            is_deep = info.pixels.depth > 8 or opened.source_info.is_hdr
            window = window or _window(
                info, place, most_bytes * _BASE_64 / (count * frames * _BYTES_A_PIXEL * (1 + is_deep))
            )
            # The source is still HDR unless it was mapped for the comparison, as it is for a result that is tagged SDR.
            is_mapped = opened.source_info.is_hdr and not info.is_hdr and info.transfer != UNSPECIFIED
            source_info = info if is_mapped else _tagged_like(info, opened.source_info)
            for pair in itertools.chain(opening, chosen):
                shown = [(pair.result, info)] if versions else [(pair.source, source_info), (pair.result, info)]
                for number, (each, its_info) in enumerate(shown):
                    planes, as_shown = _as_shown(each.frame, its_info, window)
                    own += [_version(planes, replace(as_shown, height=info.height))] * (number == len(own))
                    own[number]["frames"].append(packed(planes))
                times += [] if versions else [round(pair.time, 3)]
            versions += own
    if window is None or place is None or len(versions) < count:
        return None
    costs = itertools.accumulate(
        sum(map(len, frames)) for frames in zip(*(each["frames"] for each in versions), strict=False)
    )
    kept = sum(cost <= most_bytes for cost in costs)
    if not kept:
        return None
    aspect = float(info.aspect or 1)
    return {
        "title": moment.title,
        "times": times[:kept],
        "first": min(sum(time < moment.opens_at - opened.periods[1] / 2 for time in times), kept - 1),
        "aspect": 1 / aspect if Turn.between(info, None).transposed else aspect,
        "focus": _in_window(place, window, info),
        "marks": [
            [frame, *_in_window((x, y), window, info)]
            for time, x, y in moment.marks
            for frame, shown_at in enumerate(times[:kept])
            if abs(shown_at - time) < opened.periods[1] / 2
        ],
        "about": _about(window, info, opened.source_info),
        "versions": [each | {"frames": each["frames"][:kept]} for each in versions],
    }


def _about(window: Rectangle, info: VideoInfo, source: VideoInfo) -> str:
    part = f"{window.width}×{window.height} pixels of {info.width}×{info.height}, from ({window.x}, {window.y}) on."
    notes = ["The whole picture." if (window.width, window.height) == (info.width, info.height) else part]
    if sorted((source.width, source.height)) != sorted((info.width, info.height)):
        notes.append("The source is cropped or scaled as the result is.")
    return " ".join(notes + ["HDR is mapped to SDR."] * source.is_hdr)
