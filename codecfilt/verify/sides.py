"""Opens a source and its result, and makes their frames alike in size, format, light and fields."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from codecfilt.core import memory
from codecfilt.core.control import Control
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.dsp.tone_mapping import tone_mapped
from codecfilt.media import graph
from codecfilt.media.colour_tags import as_players_take
from codecfilt.media.cropping import Rectangle, cropped, with_bars_watched
from codecfilt.media.input.programme import Programme
from codecfilt.media.input.reader import Reader
from codecfilt.media.pixels import PixelFormat
from codecfilt.media.turning import Turn
from codecfilt.media.video import BT709_MATRIX, LIMITED_RANGE, UNSPECIFIED, Video, VideoInfo
from codecfilt.pipeline.threads import Threads
from codecfilt.plan.chains import finished, prepared
from codecfilt.plan.plan import Finishing, InputPlan
from codecfilt.verify import alignment, fields, pairing
from codecfilt.verify.pairing import Pair, Timed

_LEAD_IN = 0.5  # seconds that are read before a place that is sought, for deinterlacers and for the pairing
_LOOKS = 3  # frames whose placement is tried. The one that fits best counts
_LOOK_SECONDS = 0.4  # between them
_LONGEST_LOOK = 120  # seconds. A video that shows nothing for so long is taken to be neither cropped nor turned
_TELLING = 10  # a frame whose cells spread by fewer 8-bit levels says little of its placement
_SURE = 0.005  # a placement with a smaller mismatch needs no second look
_UNRELATED = 0.2  # with a larger one, the pictures are not the same, and any placement is chance
_LEAST_SIDE = 32  # smaller pictures are not searched
_BAR_LEVELS = 12  # what lies at most this many 8-bit levels above black is a bar, and no picture
_BT601_CODES = {5, 6}
_MOST_NEAR = 6  # frames of the source, on each side of a result's time
_FILLED_GAP = 0.1  # seconds


@dataclass
class Opened:
    source: Reader
    result: Reader
    #: The two videos as they came, and both as they are compared.
    source_info: VideoInfo
    result_info: VideoInfo
    info: VideoInfo
    #: The seconds on each side's own clock that count as zero.
    zeros: tuple[float, float]
    sources: Iterator[Timed]
    results: Iterator[Timed]
    periods: tuple[float, float]
    #: It gets a notice if there is picture in what was cropped off the source.
    cropped_off: Notices


@dataclass(frozen=True)
class Sides:
    """Says how two files are to be read. `settings` are what was asked for, as far as that is known."""

    source: str
    result: str
    settings: Settings
    control: Control
    programme: Programme
    #: What the job that made the result did to the source, if that is known.
    input: InputPlan = InputPlan()
    finishing: Finishing = Finishing()
    #: What lays the source's picture over the result's.
    turn: Turn = Turn()
    in_source: Rectangle | None = None
    in_result: Rectangle | None = None
    #: The filters that undo the source's fields as the result has.
    deinterlacer: str = ""
    #: True if the result has no times of its own.
    by_order: bool = False
    zeros: tuple[float, float] | None = None
    #: The seconds by which the result's picture was found to be early. `zeros` allows for them.
    shift: float = 0

    @contextlib.contextmanager
    def readers(self, with_grain: bool = False) -> Iterator[tuple[Reader, Reader]]:
        ours = Reader(self.source, self.settings, Notices(silent=True), False, self.programme, True, self.control)
        with (
            ours,
            Reader(
                self.result,
                Settings(threads=self.settings.threads),
                Notices(silent=True),
                control=self.control,
                with_grain=with_grain,
            ) as theirs,
        ):
            yield ours, theirs

    @contextlib.contextmanager
    def opened(self, ours: Reader, theirs: Reader, at: float = 0, as_they_are: bool = False) -> Iterator[Opened]:
        """Yield the frames from a little before `at` seconds on. They are read once they are asked for."""
        threads = Threads(self.settings.thread_count > 1, self.control)
        seeks = at > _LEAD_IN and not self.by_order and graph.is_stateless(self.input.chain + self.finishing.chain)
        starts = [
            int((zero + at - _LEAD_IN + reader.shift) / reader.time_base) if seeks else None
            for zero, reader in zip(self.zeros or (0, 0), (ours, theirs), strict=True)
        ]
        source, result = self._as_planned(ours.video(starts[0])), theirs.video(starts[1])
        (source, first), (result, other_first) = _with_first_time(source), _with_first_time(result)
        zeros, infos = self.zeros or (first, other_first), (source.info, result.info)
        cropped_off = Notices(silent=True)
        source, result = map(_in_yuv, (source, result)) if as_they_are else self._alike(source, result, cropped_off)

        def ahead(video: Video, zero: float) -> Iterator[Timed]:
            yield from threads.run(pairing.timed(video, zero), "decode")

        periods = float(1 / source.info.rate), float(1 / result.info.rate)
        try:
            yield Opened(
                ours,
                theirs,
                *infos,
                result.info,
                zeros,
                ahead(source, zeros[0]),
                ahead(result, zeros[1]),
                periods,
                cropped_off,
            )
        finally:
            threads.stop()

    def _as_planned(self, video: Video) -> Video:
        return finished(prepared(video, self.input, self.settings.threads), self.finishing, self.settings.threads)

    def pairs(self, opened: Opened) -> Iterator[Pair]:
        if self.by_order:
            return pairing.by_order(opened.sources, opened.results)
        return pairing.by_time(opened.sources, opened.results, opened.periods)

    def _alike(self, source: Video, result: Video, cropped_off: Notices) -> tuple[Video, Video]:
        threads = self.settings.threads
        source = graph.apply(source, self.deinterlacer, threads)
        if source.info.is_hdr and not result.info.is_hdr and result.info.transfer != UNSPECIFIED:
            source = tone_mapped(source, threads)
        source = graph.apply(source, ",".join(self.turn.filters), threads)
        if self.in_source:
            source = cropped(with_bars_watched(source, self.in_source, _BAR_LEVELS, cropped_off), self.in_source)
        result = _in_yuv(cropped(result, self.in_result) if self.in_result else result)
        return converted(source, result.info, threads), result

    def registered(self) -> "Sides":
        """Return the sides with the placement, the start and the fields that a look at their first frames shows."""
        with self.readers() as (ours, theirs):
            source = self._as_planned(ours.video())
            deinterlacer = "" if self.by_order else fields.deinterlacer(source, theirs.video())
        with self.readers() as readers, self.opened(*readers, as_they_are=True) as opened:
            zeros = opened.zeros[0], opened.zeros[1] + _filled_gap(opened)
            turn = Turn.between(opened.source_info, opened.result_info)
        # A shift in a pan looks like a crop, so it is sought first. After a real crop, it is sought again.
        aligned = replace(self, deinterlacer=deinterlacer, zeros=zeros, turn=turn)._aligned()
        placed = aligned._placed()
        is_moved = placed.turn != turn or any(box and (box.x or box.y) for box in (placed.in_source, placed.in_result))
        return placed._aligned() if is_moved and not placed.shift else placed

    def _aligned(self) -> "Sides":
        with self.readers() as readers, self.opened(*readers) as opened:
            shift = alignment.shift_of(opened.sources, opened.results, opened.periods)
        return replace(self, zeros=(opened.zeros[0], opened.zeros[1] - shift), shift=shift)

    def _placed(self) -> "Sides":
        geometry, found = memory.import_module("codecfilt.verify.geometry"), []
        with self.readers() as readers, self.opened(*readers, as_they_are=True) as opened:
            ours, theirs = opened.source_info, opened.result_info
            turns = list(dict.fromkeys([Turn.between(ours, theirs), Turn()]))
            squeeze = float((theirs.aspect or 1) / (ours.aspect or 1) ** (1 - 2 * turns[0].transposed))
            looked_at = -_LOOK_SECONDS
            for near, result in _at_same_times(opened):
                if min(*near[0].frame.planes[0].shape, *result.frame.planes[0].shape) < _LEAST_SIDE:
                    break
                if result.time >= looked_at + _LOOK_SECONDS and result.cells[0].std() > _TELLING:
                    looked_at = result.time
                    source = min(near, key=lambda each: geometry.mismatch(turns[0].of(each.cells[0]), result.cells[0]))
                    found.append(geometry.placement(source.frame.levels(0), result.frame.levels(0), turns, squeeze))
                if len(found) == _LOOKS or result.time > _LONGEST_LOOK or (found and found[-1].mismatch < _SURE):
                    break
        best = min(found, key=lambda each: each.mismatch, default=None)
        if best is None or best.mismatch > _UNRELATED:
            is_wrong = turns[0].transposed and ours.width != ours.height and ours.width == theirs.width
            return replace(self, turn=turns[-is_wrong])
        boxes = {"in_source": best.in_source, "in_result": best.in_result}
        return replace(self, turn=best.turn, **boxes)


def _filled_gap(opened: Opened) -> float:
    """Return the seconds at the result's start with which an encoder has filled the wait for the source's picture."""
    readers = opened.source, opened.result
    waits = [
        zero + float(each.shift - (each.begin or each.origin)) for zero, each in zip(opened.zeros, readers, strict=True)
    ]
    # Where a stream states no length of its own, the file's holds the wait.
    lengths = [
        (each.seconds or 0) - wait * (not each.stream.duration) for wait, each in zip(waits, readers, strict=True)
    ]
    gap = waits[0] - waits[1]
    return gap if gap > _FILLED_GAP and abs(lengths[1] - lengths[0] - gap) < gap / 2 else 0


def _at_same_times(opened: Opened) -> Iterator[tuple[list[Timed], Timed]]:
    """Yield each frame of the result, after those of the source that a change of the rate may have made it of."""
    is_same_rate = abs(opened.periods[0] - opened.periods[1]) < 0.001
    reach = opened.periods[0] / 2 if is_same_rate else min(2 * max(opened.periods), _MOST_NEAR * opened.periods[0])
    near, coming = list[Timed](), next(opened.sources, None)
    for result in opened.results:
        while coming and coming.time <= result.time + reach:
            near, coming = [*near[-2 * _MOST_NEAR :], coming], next(opened.sources, None)
        if found := [each for each in near if each.time >= result.time - reach]:
            yield found, result


def _with_first_time(video: Video) -> tuple[Video, float]:
    first = next(video.frames)
    return Video(video.info, itertools.chain(iter([first]), video.frames)), float(
        first.props.pts * video.info.time_base
    )


def _in_yuv(video: Video) -> Video:
    """Return the video in a format that VMAF and the page take."""
    info, form = video.info, video.info.pixels
    if (
        form.family == "yuv"
        and form.subsampling in ((0, 0), (0, 1), (1, 1))
        and form.depth in (8, 10, 12)
        and not form.alpha
    ):
        return video
    wanted = replace(info, pixels=PixelFormat("yuv", 8 if form.depth == 8 else 10))
    return converted(
        video, replace(wanted, range=LIMITED_RANGE, matrix=BT709_MATRIX) if form.family == "gbr" else wanted, 0
    )


def converted(video: Video, like: VideoInfo, threads: int) -> Video:
    """Return the video in the size, the format, the range and the matrix of `like`."""
    if (video.info.matrix == UNSPECIFIED) != (like.matrix == UNSPECIFIED):  # then the tag of one says how to show it
        video, like = Video(as_players_take(video.info), video.frames), as_players_take(like)
    info = video.info
    is_same_matrix = (
        info.matrix == like.matrix
        or {info.matrix, like.matrix} == _BT601_CODES
        or (UNSPECIFIED in (info.matrix, like.matrix) and info.pixels.family != "gbr")
    )
    if is_same_matrix and all(
        getattr(info, name) == getattr(like, name) for name in ("width", "height", "pixels", "full_range")
    ):
        return video
    matrix = (
        "" if is_same_matrix else f":out_color_matrix={BT709_MATRIX if like.matrix == UNSPECIFIED else like.matrix}"
    )
    ranges = f"in_range={1 + info.full_range}:out_range={1 + like.full_range}"
    return graph.apply(
        video, f"scale={like.width}:{like.height}:interl=-1:{ranges}{matrix},format={like.pixels.name}", threads
    )
