"""What is settled on excerpts before a job starts: the crop, the rate, and the CRF that the filter is tuned for."""

import contextlib
import functools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from codecfilt.core import scratch
from codecfilt.core.encoder_target import AUTO, CALIBRATIONS, Target
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.jobs import passes
from codecfilt.measure import trials
from codecfilt.measure.bars import without_bars
from codecfilt.measure.excerpts import Excerpts, Span
from codecfilt.measure.search import Found, Search
from codecfilt.media import names, scoring
from codecfilt.media.input.programme import Programme
from codecfilt.media.input.reader import Reader
from codecfilt.media.output import encoder_options, rates
from codecfilt.media.output.containers import Container
from codecfilt.media.output.destination import Destination
from codecfilt.media.output.encoders import choose_codec
from codecfilt.media.output.muxer import Muxer
from codecfilt.media.video import Video, VideoInfo
from codecfilt.pipeline.edges import output_info
from codecfilt.pipeline.shelf import Shelf
from codecfilt.stages.registry import tunable

_log = logging.getLogger("codecfilt")

# Counts of excerpts, and their lengths in frames. Scenes differ by far more than frames do, so many are needed; but
# encoders plan some forty frames ahead, and behave otherwise on fewer.
_FOR_BARS, _FOR_SCORE = (60, 2), (32, 64)
# The same at most; then the share of a short file that they may hold, and the fewest.
_FOR_TUNING, _FOR_ROUGH_SCORE, _FOR_SIZE = (5, 24, 0.15, 2), (10, 24, 0.2, 2), (32, 48, 0.15, 4)
# What a container adds to each video frame, in bytes, and as a share.
_OVERHEADS, _USUAL_OVERHEAD = {"mpegts": (130, 0.03), "vob": (20, 0.015), "avi": (24, 0.0), "flv": (20, 0.0)}, (12, 0.0)
_VIDEO_HEADERS = 600  # bytes
_LEAST_BITRATE = 2000


@dataclass(frozen=True)
class Decided:
    #: Settings in place of the job's, as JSON values.
    options: dict[str, Any] = field(default_factory=dict)
    #: What excerpts say of the output: `bytes` and `seconds`; after a search, `crf` and `vmaf` too.
    predicted: dict[str, Any] | None = None

    def applied_to(self, settings: Settings) -> Settings:
        return replace(settings, **self.options)


def check_source(name: str, settings: Settings) -> None:
    """Refuse, before any work, what needs to read an input that can be read only once."""
    again = {"--vmaf": settings.vmaf, "--size": settings.size, "--two-pass": settings.two_pass}
    again |= {"--crop auto": settings.crop == AUTO, "--keep-time": settings.keep_time}
    flags = [flag for flag, given in again.items() if given]
    if flags and (names.is_stream(name) or names.is_url(name)):
        raise UsageError(f"{name}: {flags[0]} needs a file, not a pipe or URL; save the input to a file first")


def _needs_tuning_crf(codec: str, settings: Settings) -> bool:
    filters = tunable(settings.filter) and any(settings.strengths)
    has_crf = codec not in CALIBRATIONS or encoder_options.crf_of(codec, settings) is not None
    return bool(settings.tune_for == AUTO and settings.bitrate and filters and not has_crf)


def tune_for_pipe(name: str, video: Video, container: Container, settings: Settings) -> tuple[Video, str]:
    """With a bitrate, a pipe's first frames stand for all of it. Returns `video` whole, and what to tune for."""
    codec = choose_codec(container, settings, video.info)
    if not _needs_tuning_crf(codec, settings):
        return video, settings.tune_for
    opening, video = trials.opening_of(video, _FOR_TUNING[1])
    tries = trials.Trials(name, container, Shelf(0))
    crf = trials.equivalent_crf(lambda tried: tries.run([opening()], tried), codec, settings)
    return video, str(Target(codec, crf))


class Planner:
    """Trials on one input that can be read again, for one output. Nothing is read until it is needed."""

    def __init__(self, name: str, container: Container, settings: Settings, programme: Programme) -> None:
        self._name, self._container, self._settings, self._programme = name, container, settings, programme
        self._others: int | None = None

    @functools.cached_property
    def excerpts(self) -> Excerpts:
        crop = None if self._settings.crop == AUTO else self._settings.crop  # it changes neither count nor time
        return Excerpts(self._name, replace(self._settings, crop=crop), self._programme)

    @property
    def is_short(self) -> bool:
        """Whether its size cannot be predicted for less than it costs to encode it."""
        return len(self.excerpts.sparse(*_FOR_SIZE)) == 1

    @property
    def is_scored_whole(self) -> bool:
        """Whether a search for --vmaf ends in trials of all its frames."""
        return len(self.excerpts.spread(*_FOR_SCORE)) == 1

    def decide(self, in_one_piece: bool = False) -> Decided:
        """A job that is `in_one_piece` can keep a trial of the whole, so a search that ends in those is left to it."""
        options, predicted = self._find_crop() if self._settings.crop == AUTO else {}, None
        settings = replace(self._settings, **options)
        searches = settings.vmaf and not (in_one_piece and self.is_scored_whole)
        if not (searches or settings.size or settings.bitrate):
            return Decided(options)
        codec, more = self.codec(settings), {}
        if settings.vmaf:
            predicted = self._search(settings)
            more = {"crf": predicted["crf"]}
        elif settings.size:
            more = {"bitrate": self._bitrate_for_size(settings), "two_pass": True}
        settings = replace(settings, **more)
        if _needs_tuning_crf(codec, settings):
            with contextlib.closing(Shelf()) as shelf:
                attempt = functools.partial(self.attempt, self.excerpts.sparse(*_FOR_TUNING), shelf=shelf)
                more["tune_for"] = str(Target(codec, trials.equivalent_crf(attempt, codec, settings)))
        return Decided(options | more, predicted)

    def codec(self, settings: Settings) -> str:
        return choose_codec(self._container, settings, self._info(settings))

    def predict(self, settings: Settings) -> dict[str, Any]:
        """For `settings` that have been decided."""
        trial = self.attempt(self.excerpts.sparse(*_FOR_SIZE), settings)
        return self._prediction(trial, settings.bitrate if settings.two_pass else trial.bitrate, settings)

    def attempt(
        self, spans: Sequence[Span], settings: Settings, score: bool = False, shelf: Shelf | None = None
    ) -> trials.Trial:
        """Its seconds go by frames, since a recorder may have paused anywhere."""
        excerpts, shelf = self.excerpts, shelf or Shelf(0)
        whole = list(spans) == [(0, excerpts.count)]
        rest = replace(settings, post_vf=None) if excerpts.chained and not whole else settings
        videos = self._videos(spans, settings, whole, shelf)
        trial = trials.Trials(self._name, self._container, shelf).run(videos, rest, whole, score)
        if not trial.frames and not whole:  # no frame decodes there
            return self.attempt([(0, excerpts.count)], settings, score, shelf)
        return replace(trial, seconds=excerpts.seconds * (1 if whole else trial.read / excerpts.count))

    def rough_search(self, settings: Settings) -> Search:
        """One for --vmaf that has found its way on a few excerpts."""
        assert settings.vmaf
        info = self._info(settings)
        if reason := scoring.why_no_vmaf(scoring.on_screen(info, settings.vmaf_scale)):
            raise CodecfiltError(f"{self._name}: --vmaf cannot be used, since {reason}; give --crf instead")
        search = Search(settings.vmaf, CALIBRATIONS[choose_codec(self._container, settings, info)])
        if len(spans := self.excerpts.sparse(*_FOR_ROUGH_SCORE)) > 1:
            with self._scoring(spans, settings) as scored:
                search.approach(scored)
        return search

    def prediction_from(self, found: Found, settings: Settings) -> dict[str, Any]:
        """At the end of a search."""
        assert settings.vmaf
        if found.vmaf < settings.vmaf - 0.05:
            raise CodecfiltError(
                f"{self._name}: VMAF {settings.vmaf:g} is out of reach: {self.codec(settings)} gives {found.vmaf:.1f} "
                f"at CRF {found.crf:g}, and a still picture scores 97 against itself; "
                f"ask for {math.floor(found.vmaf)} or less"
            )
        prediction = self._prediction(found.trial, found.bitrate, replace(settings, crf=found.crf))
        return {"crf": found.crf, "vmaf": round(found.vmaf, 2)} | prediction

    def _videos(
        self, spans: Sequence[Span], settings: Settings, whole: bool, shelf: Shelf
    ) -> Iterator[tuple[Span, Video]]:
        """Only those that are not on the shelf are read."""
        kept = {span: shelf.get(span) for span in spans}
        missing = [span for span in spans if kept[span] is None]
        with contextlib.closing(
            self.excerpts.whole(settings) if whole else self.excerpts.read(missing, settings)
        ) as read:
            for span in spans:
                if video := kept[span] or next(read, None):
                    yield span, video

    def _info(self, settings: Settings) -> VideoInfo:
        with Reader(self._name, settings, Notices(silent=True), programme=self._programme) as reader:
            return output_info(reader.video(), settings)

    def _find_crop(self) -> dict[str, Any]:
        plain = replace(self._settings, crop=None, pre_vf=None, post_vf=None, fps=None)
        info, excerpts = self._info(plain), Excerpts(self._name, plain, self._programme)
        videos = excerpts.read(excerpts.spread(*_FOR_BARS), plain)
        window, limit = without_bars((frame for video in videos for frame in video.frames), info)
        found = None if window == (info.width, info.height, 0, 0) else ":".join(map(str, window))
        _log.info(f"{self._name}: " + (f"cropping to {found}" if found else "no black bars found"))
        return {"crop": found, "bar_limit": limit} if found else {"crop": None}

    def _search(self, settings: Settings) -> dict[str, Any]:
        search = self.rough_search(settings)
        with self._scoring(self.excerpts.spread(*_FOR_SCORE), settings) as scored:
            return self.prediction_from(search.settle(scored), settings)

    @contextlib.contextmanager
    def _scoring(self, spans: list[Span], settings: Settings) -> Iterator[Callable[[float], trials.Trial]]:
        """Gives a function that tries a CRF on these spans."""

        def scored(crf: float) -> trials.Trial:
            trial = self.attempt(spans, replace(settings, crf=crf), score=True, shelf=shelf)
            _log.info(f"{self._name}: CRF {crf:g} gives VMAF {trial.vmaf:.1f} on {trial.frames} frames")
            return trial

        with contextlib.closing(Shelf()) as shelf:
            yield scored

    def _overheads(self) -> tuple[int, float]:
        """What the container adds to each frame, in bytes, and as a share."""
        return _OVERHEADS.get(self._container.muxer, _USUAL_OVERHEAD)

    def _prediction(self, trial: trials.Trial, bitrate: Any, settings: Settings) -> dict[str, Any]:
        seconds, (per_frame, share) = self.excerpts.seconds, self._overheads()
        scale = seconds / trial.seconds
        if settings.grain_share and not (settings.two_pass or settings.bitrate):  # trials have no grain
            per_frame += rates.GRAIN_BYTES[self.codec(settings)]
        size = bitrate / 8 * seconds * (1 + share) + per_frame * trial.frames * scale + self._beside_video(settings)
        elapsed = trial.elapsed * scale * (1 + settings.two_pass)
        return {"bytes": round(size), "seconds": elapsed, "filtered_share": trial.filtered_share}

    def _bitrate_for_size(self, settings: Settings) -> int:
        assert settings.size
        seconds, (per_frame, share) = self.excerpts.seconds, self._overheads()
        rest = self._beside_video(settings) + round(
            per_frame * (settings.fps * seconds if settings.fps else self.excerpts.count)
        )
        bitrate = round(8 * passes.room_for_video(settings.size, rest) / (1 + share) / seconds)
        if bitrate < _LEAST_BITRATE:
            raise CodecfiltError(
                f"{self._name}: --size {settings.size} leaves no room for the picture beside {rest} bytes of audio and "
                "container; give more, or a lower --audio-bitrate"
            )
        return bitrate

    def _beside_video(self, settings: Settings) -> int:
        """The size of an output with all the other streams, as they are copied or converted.

        It has no video stream, since FFmpeg would hold all the others in memory while it waited for VP9.
        """
        if not self._container.audio_codec:
            return 0
        notices = Notices(silent=True)
        if self._others is None:
            with (
                scratch.folder() as folder,
                Reader(self._name, settings, notices, programme=self._programme, all_streams=True) as reader,
            ):
                path, muxer = Path(folder, "rest"), Muxer(self._name, self._container, reader, settings, notices)
                if muxer.carries_others:
                    _write_others(reader, muxer, Destination(names.file_url(path), path, seekable=True))
                self._others = _VIDEO_HEADERS + (path.stat().st_size if path.exists() else 0)
        return self._others


def _write_others(reader: Reader, muxer: Muxer, destination: Destination) -> None:
    try:
        reader.read_until(reader.begin or reader.shift)  # cover art comes first, and the header needs it
        muxer.open(destination, None)
        reader.read_until(None)
        muxer.finish()
    finally:
        muxer.abandon()
