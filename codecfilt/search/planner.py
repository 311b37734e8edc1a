"""What is settled on excerpts before a job starts: the crop, the rate, and the CRF that the filter is tuned for."""

import functools
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from codecfilt.core.encoders import Encoder
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.settings import WEB, Settings
from codecfilt.core.target import AUTO
from codecfilt.encode.cache import FrameCache
from codecfilt.encode.chains import probed_output
from codecfilt.encode.job import Job
from codecfilt.encode.ranges import Span
from codecfilt.encode.stats import Stats
from codecfilt.media import names, scoring
from codecfilt.media.output.encoder_plan import choose_encoder
from codecfilt.media.output.rates import maxrate_of
from codecfilt.search import deinterlace, size, trials
from codecfilt.search.crf import Found, Search
from codecfilt.search.crop import find_crop
from codecfilt.search.excerpts import Excerpts, Sampling

_log = logging.getLogger("codecfilt")

# Scenes differ by far more than frames do, so many excerpts are needed; but encoders plan some forty frames ahead, and
# behave otherwise on fewer.
FOR_SIZE = Sampling(32, 48, 0.15, fewest=4)
# A score also needs the frames to get over their opening keyframe.
_FOR_SCORE = Sampling(32, 64)
# These only bring a search near, so that it needs fewer of the costly trials.
_FOR_ROUGH_SCORE = Sampling(10, 24, 0.2, fewest=2)
_WORTH_A_TRY = 1.15  # a predicted size may be this many times too high
_SCORE_ROUNDING = 0.05  # a score that falls short by less than this prints as the one that was asked for


@dataclass(frozen=True)
class Decided:
    #: Settings in place of the job's, as JSON values.
    options: dict[str, Any] = field(default_factory=dict)
    #: What excerpts say of the output, as `TranscodeResult.predicted` describes it.
    predicted: dict[str, Any] | None = None


def check_source(name: str, settings: Settings) -> None:
    """Refuse, before any work, what needs to read an input that can be read only once."""
    again = {"--vmaf": settings.vmaf, "--size": settings.size, "--two-pass": settings.two_pass}
    again |= {"--crop auto": settings.crop == AUTO, "--keep-time": settings.keep_time}
    flags = [flag for flag, given in again.items() if given]
    if flags and (names.is_stream(name) or names.is_url(name)):
        raise UsageError(f"{name}: {flags[0]} needs a file, not a pipe or URL; save the input to a file first")


def encoder_of(job: Job) -> Encoder:
    return choose_encoder(job.container, job.settings, probed_output(job))


class Planner:
    """Runs trials for a job whose input can be read again. Nothing is read until it is needed."""

    def __init__(self, job: Job) -> None:
        self._asked = job
        self._uncropped = job.with_settings(crop=None) if job.settings.crop == AUTO else job

    @functools.cached_property
    def _deinterlacing(self) -> dict[str, Any]:
        job = self._uncropped
        return deinterlace.options_for(job, *deinterlace.votes_of_file(job)) if deinterlace.is_undecided(job) else {}

    @functools.cached_property
    def _job(self) -> Job:
        """Return the job with its final count of frames, which no crop changes."""
        return self._uncropped.with_settings(**self._deinterlacing)

    @functools.cached_property
    def excerpts(self) -> Excerpts:
        return Excerpts(self._job)

    @functools.cached_property
    def _other_bytes(self) -> int:
        return size.bytes_beside_video(self._job)

    def is_whole(self, sampling: Sampling = _FOR_SCORE) -> bool:
        """Return whether the input is so short that these trials take all of it."""
        return sampling.spans(self.excerpts.all) == [self.excerpts.all]

    def framing(self) -> dict[str, Any]:
        """Return the settings that stand in for --deinterlace and --crop auto."""
        return self._deinterlacing | (find_crop(self._job) if self._asked.settings.crop == AUTO else {})

    def decide(self, in_one_piece: bool = False) -> Decided:
        """A job that is `in_one_piece` can keep a trial of the whole, so a search that ends in those is left to it."""
        options, predicted = self.framing(), None
        job, settings = self._job.with_settings(**options), self._job.settings
        if settings.vmaf and not (in_one_piece and self.is_whole()):
            search = self.rough_search(job)
            with FrameCache() as cache:
                found = search.settle(self._scorer(job, _FOR_SCORE.spans(self.excerpts.all), cache))
            predicted = self.prediction_from(found, job)
            options["crf"] = found.crf
        elif settings.size and not self._may_fit_at_its_crf(job):
            options |= self._rate_for_size(job)
        return Decided(options | self._tuning(job.with_settings(**options)), predicted)

    def to_fill_size(self) -> dict[str, Any]:
        """Return the settings that aim at --size, for a job that has been decided and has turned out too large."""
        options = self._rate_for_size(self._job)
        return options | self._tuning(self._job.with_settings(**options))

    def _may_fit_at_its_crf(self, job: Job) -> bool:
        """Return whether --size is only a ceiling, as for the web, and the usual quality is likely to stay under it."""
        assert job.settings.size
        if job.settings.purpose != WEB or job.settings.two_pass:
            return False
        return self.is_whole(FOR_SIZE) or bool(self.predict(job)["bytes"] < _WORTH_A_TRY * job.settings.size)

    def _rate_for_size(self, job: Job) -> dict[str, Any]:
        seconds = self.excerpts.seconds
        frames = job.settings.fps * seconds if job.settings.fps else self.excerpts.count
        return {"bitrate": size.first_bitrate(job, frames, seconds, self._other_bytes), "two_pass": True}

    def _tuning(self, job: Job) -> dict[str, Any]:
        """Return what to tune the filter for, where a bitrate or a cap leaves it no CRF to go by."""
        is_limited = job.settings.bitrate or maxrate_of(job.settings)
        if is_limited and trials.needs_tuning_crf(encoder := encoder_of(job), job.settings):
            spans = trials.FOR_TUNING.spans(self.excerpts.all)
            with FrameCache() as cache:
                attempt = functools.partial(trials.try_spans, excerpts=self.excerpts, spans=spans, cache=cache)
                return {"tune_for": trials.tuning_for_bitrate(job, encoder, attempt)}
        return {}

    def predict(self, job: Job) -> dict[str, Any]:
        """Return the prediction for a job that has been decided."""
        trial = trials.try_spans(job, self.excerpts, FOR_SIZE.spans(self.excerpts.all))
        return self._prediction(trial, (job.settings.two_pass and job.settings.bitrate) or trial.bitrate, job)

    def rough_search(self, job: Job) -> Search:
        """Return a search for --vmaf that has found its way on a few excerpts."""
        settings, info = job.settings, probed_output(job)
        assert settings.vmaf
        if reason := scoring.why_no_vmaf(scoring.on_screen(info, settings.vmaf_scale)):
            raise CodecfiltError(f"{job.source}: --vmaf cannot be used, since {reason}; give --crf instead")
        search = Search(settings.vmaf, choose_encoder(job.container, settings, info))
        if not self.is_whole(_FOR_ROUGH_SCORE):
            with FrameCache() as cache:
                search.approach(self._scorer(job, _FOR_ROUGH_SCORE.spans(self.excerpts.all), cache))
        return search

    def prediction_from(self, found: Found, job: Job) -> dict[str, Any]:
        """Return the prediction at the end of a search."""
        if (wanted := job.settings.vmaf) and found.vmaf < wanted - _SCORE_ROUNDING:
            raise CodecfiltError(
                f"{job.source}: VMAF {wanted:g} is out of reach: {encoder_of(job).name} gives {found.vmaf:.1f} "
                f"at CRF {found.crf:g}, and a still picture scores 97 against itself; "
                f"ask for {math.floor(found.vmaf)} or less",
                code="out_of_reach",
            )
        return {"crf": found.crf, "vmaf": round(found.vmaf, 2)} | self._prediction(found.trial, found.bitrate, job)

    def _scorer(self, job: Job, spans: list[Span], cache: FrameCache) -> Callable[[float], Stats]:
        def scored(crf: float) -> Stats:
            trial = trials.try_spans(job.with_settings(crf=crf), self.excerpts, spans, cache, score=True)
            _log.info(f"{job.source}: CRF {crf:g} gives VMAF {trial.vmaf:.1f} on {trial.frames} frames")
            return trial

        return scored

    def _prediction(self, trial: Stats, bitrate: float, job: Job) -> dict[str, Any]:
        settings, seconds, (per_frame, fraction) = job.settings, self.excerpts.seconds, size.overhead_of(job)
        scale = seconds / trial.duration
        if settings.grain_share and not settings.bitrate:  # trials have no grain
            per_frame += encoder_of(job).grain_bytes
        total = bitrate / 8 * seconds * (1 + fraction) + per_frame * trial.frames * scale + self._other_bytes
        elapsed = trial.elapsed * scale * (1 + settings.two_pass)
        return {"bytes": round(total), "seconds": elapsed, "filtered_share": trial.filter.filtered_share}
