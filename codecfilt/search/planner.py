"""What trial encodes of excerpts settle before a job starts: its rate, and the CRF that the filter is tuned for."""

import functools
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from codecfilt.core.errors import CodecfiltError
from codecfilt.core.settings import WEB
from codecfilt.encode.cache import FrameCache
from codecfilt.encode.job import Job
from codecfilt.encode.ranges import Span
from codecfilt.encode.stats import Stats
from codecfilt.media import scoring
from codecfilt.plan.plan import Plan
from codecfilt.search import size, trials
from codecfilt.search.crf import Found, Search
from codecfilt.search.excerpts import Excerpts, Sampling

_log = logging.getLogger("codecfilt")

# Excerpts for predicting a size. Scenes differ far more than frames do, so many are needed. Each has 48 frames, since
# encoders look some forty frames ahead and behave otherwise on fewer.
FOR_SIZE = Sampling(32, 48, 0.15, fewest=4)
# Excerpts for predicting a score. They are longer, since the frames after a keyframe score unusually well.
_FOR_SCORE = Sampling(32, 64)
# Excerpts for a rough first search, after which fewer of the costly trials are needed.
_FOR_ROUGH_SCORE = Sampling(10, 24, 0.2, fewest=2)
_WORTH_A_TRY = 1.15  # An encode at the usual CRF is tried if its predicted size is under this many times --size.
_SCORE_ROUNDING = 0.05  # a score that falls short by less than this prints as the one that was asked for


@dataclass(frozen=True)
class Decided:
    plan: Plan
    #: What excerpts say of the output, as `TranscodeResult.predicted` describes it.
    predicted: dict[str, Any] | None = None


def check_scorable(job: Job) -> None:
    if reason := scoring.why_no_vmaf(scoring.on_screen(job.output.info, job.settings.vmaf_scale)):
        flag = "--vmaf" if job.output.rate.vmaf else "--min-vmaf"
        raise CodecfiltError(f"{job.source}: {flag} cannot be used, since {reason}; give --crf instead")


class Planner:
    """Runs trials for the first output of a job that reads a file. Nothing is read until it is needed."""

    def __init__(self, job: Job) -> None:
        self._job = job

    @functools.cached_property
    def excerpts(self) -> Excerpts:
        return Excerpts.of(self._job)

    @functools.cached_property
    def _other_bytes(self) -> int:
        return size.bytes_beside_video(self._job)

    def takes_every_frame(self, sampling: Sampling = _FOR_SCORE) -> bool:
        """Return whether the input is so short that these trials take all of it."""
        return sampling.spans(self.excerpts.all) == [self.excerpts.all]

    def decide(self, is_unchunked: bool = False) -> Decided:
        """Return the plan with its rate.

        A job that `is_unchunked` can keep a trial of all its frames as its output, so such a search is left to it.
        """
        job, rate = self._job, self._job.output.rate
        if rate.vmaf and not (is_unchunked and self.takes_every_frame()):
            search = self.rough_search()
            with FrameCache() as cache:
                found = search.settle(self._scorer(_FOR_SCORE.spans(self.excerpts.all), cache))
            return Decided(job.plan.with_rate(crf=found.crf), self.prediction_from(found))
        if rate.size and not self._may_fit_at_its_crf():
            return Decided(self.to_fill_size())
        return Decided(self._tuned(job))

    def to_fill_size(self) -> Plan:
        """Return the plan with the bitrate at which two passes should fill --size."""
        seconds, fps = self.excerpts.seconds, self._job.output.finishing.fps
        bitrate = size.first_bitrate(
            self._job, fps * seconds if fps else self.excerpts.count, seconds, self._other_bytes
        )
        return self._tuned(self._job.with_rate(bitrate=bitrate, two_pass=True))

    def _may_fit_at_its_crf(self) -> bool:
        """Return whether --size is only a ceiling, as for the web, and the usual quality is likely to stay under it."""
        job, rate = self._job, self._job.output.rate
        assert rate.size
        if job.settings.purpose != WEB or rate.two_pass:
            return False
        return self.takes_every_frame(FOR_SIZE) or bool(self.predict(job)["bytes"] < _WORTH_A_TRY * rate.size)

    def _tuned(self, job: Job) -> Plan:
        """Return the job's plan with a CRF to tune the filter for, where a bitrate or a cap leaves it none."""
        if not trials.needs_tuning_crf(job.plan):
            return job.plan
        spans = trials.FOR_TUNING.spans(self.excerpts.all)
        with FrameCache() as cache:
            attempt = functools.partial(trials.try_spans, excerpts=self.excerpts, spans=spans, cache=cache)
            return job.plan.tuned_for(trials.tuning_for_bitrate(job, attempt))

    def predict(self, job: Job) -> dict[str, Any]:
        """Return the prediction for this planner's job, once that has been decided."""
        if (
            job.output.rate.min_vmaf and job.output.rate.crf is None
        ):  # one CRF for that mean comes near the scenes' size
            job = job.with_rate(crf=self.rough_search().crf)
        trial, rate = trials.try_spans(job, self.excerpts, FOR_SIZE.spans(self.excerpts.all)), job.output.rate
        return self._prediction(
            job, trial, (rate.two_pass and rate.bitrate) or trial.bitrate, lacks_grain=not rate.bitrate
        )

    def rough_search(self) -> Search:
        """Return a search for --vmaf whose first guess has been refined on a few short excerpts."""
        job, output = self._job, self._job.output
        assert output.rate.score
        check_scorable(job)
        search = Search(output.rate.score, output.config.encoder)
        if not self.takes_every_frame(_FOR_ROUGH_SCORE):
            with FrameCache() as cache:
                search.approach(self._scorer(_FOR_ROUGH_SCORE.spans(self.excerpts.all), cache))
        return search

    def prediction_from(self, found: Found, lacks_grain: bool = True) -> dict[str, Any]:
        """Return the prediction at the end of a search. `lacks_grain` says that its trial wrote no grain parameters."""
        job = self._job
        if (wanted := job.output.rate.vmaf) and found.vmaf < wanted - _SCORE_ROUNDING:
            raise CodecfiltError(
                f"{job.source}: VMAF {wanted:g} is out of reach: {job.output.config.encoder.name} gives "
                f"{found.vmaf:.1f} at CRF {found.crf:g}, and a still picture scores 97 against itself; "
                f"ask for {math.floor(found.vmaf)} or less",
                code="out_of_reach",
            )
        return {"crf": found.crf, "vmaf": round(found.vmaf, 2)} | self._prediction(
            job, found.trial, found.bitrate, lacks_grain
        )

    def _scorer(self, spans: list[Span], cache: FrameCache) -> Callable[[float], Stats]:
        def scored(crf: float) -> Stats:
            trial = trials.try_spans(self._job.with_rate(crf=crf), self.excerpts, spans, cache, score=True)
            _log.info(f"{self._job.source}: CRF {crf:g} gives VMAF {trial.vmaf:.1f} on {trial.frames} frames")
            return trial

        return scored

    def _prediction(self, job: Job, trial: Stats, bitrate: float, lacks_grain: bool) -> dict[str, Any]:
        output, seconds = job.output, self.excerpts.seconds
        scale, per_frame = seconds / trial.duration, output.container.bytes_per_frame
        if output.encoding.signals_grain and lacks_grain:
            per_frame += output.config.encoder.grain_bytes
        video = bitrate / 8 * seconds * (1 + output.container.overhead_share)
        total = video + per_frame * trial.frames * scale + self._other_bytes
        elapsed = trial.elapsed * scale * (1 + output.rate.two_pass)
        return {"bytes": round(total), "seconds": elapsed, "filtered_share": trial.filter.filtered_share}
