"""Where a long file is cut into chunks, and what all its tasks must agree on."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NotRequired, TypedDict

import numpy as np

from codecfilt.batching import state, stored_plans
from codecfilt.batching.item import BatchItem
from codecfilt.core import repairs
from codecfilt.core.arrays import Array
from codecfilt.core.keyframes import ForcedKeyframes
from codecfilt.encode.job import Job
from codecfilt.encode.ranges import Span
from codecfilt.media.input.index import FrameIndex, index_frames
from codecfilt.media.output.encoder_config import EncoderConfig
from codecfilt.media.output.encoding import detached_stream
from codecfilt.pipeline.wiring import pre_roll_frames
from codecfilt.search.excerpts import Excerpts, Sampling
from codecfilt.search.planner import check_scorable
from codecfilt.search.scenes import Scene, find_scenes
from codecfilt.search.trials import try_spans

# A cut between chunks may move by this share of a chunk's length, to land on a keyframe of the source.
_LEEWAY = 0.25
# Two passes divide the bitrate among chunks by what these excerpts of each take at one CRF.
_IN_EACH_CHUNK = Sampling(4, 24, 0.25, fewest=1)
# Excerpts can miss a chunk's hardest scene, so this power draws the chunks' bitrates toward their mean.
_EVENING_POWER = 0.85
# The least bitrate of a chunk, as a share of the mean. Its excerpts may happen to be its only easy frames.
_LEAST_RELATIVE_BITRATE = 0.2
# The index of level_idc in H.264's headers, after the start code, the NAL unit's type, the profile and its constraints.
_LEVEL_BYTE = 7
# The level is chosen for this many times the bitrate, since another attempt at --size may raise that.
_LEVEL_HEADROOM = 1.5


class Chunk(TypedDict):
    """Describes a chunk as it is stored."""

    number: int
    #: The timestamps of the first frame of its pre-roll, and of its own first frame.
    warm_up_pts: int
    first_pts: int
    #: The count of its input frames, and a hash of their timestamps.
    frames: int
    times: str
    bitrate: NotRequired[int]
    #: The number of the attempt at --size that missed before this chunk was planned.
    attempt: NotRequired[int]
    #: Only for a scene of --min-vmaf: the CRF that its search starts from, whether a cut comes before it, and the
    #: number of its group, which is every second scene of a part of the file. One task encodes a group.
    forecast_crf: NotRequired[float]
    follows_cut: NotRequired[bool]
    group: NotRequired[int]


@dataclass(frozen=True)
class ChunkPlan:
    chunks: list[Chunk]
    #: The plan of the file, as `stored_plans.job_of` takes it.
    stored_plan: dict[str, Any]
    #: Counts the attempts at --size.
    attempt: int = 1

    @classmethod
    def load(cls, item: BatchItem) -> "ChunkPlan | None":
        record = state.read_record(item.scratch / "plan.json")
        return record and cls(record["chunks"], stored_plans.plan_in(record), record.get("attempt", 1)) or None

    def save(self, item: BatchItem) -> None:
        state.write_record(
            item.scratch / "plan.json", {"chunks": self.chunks, "attempt": self.attempt, **self.stored_plan}
        )

    def rescaled(self, factor: float) -> "ChunkPlan":
        """Return the plan for another attempt at --size, with all bitrates scaled. All chunks must be encoded again."""
        chunks = [chunk.copy() for chunk in self.chunks]
        for chunk in chunks:
            chunk["bitrate"], chunk["attempt"] = round(chunk["bitrate"] * factor), self.attempt
        return replace(self, chunks=chunks, attempt=self.attempt + 1)


def cut_points(index: FrameIndex, chunk_ticks: float) -> list[int]:
    """Return the first frame of each chunk: a scene cut if one is near its even place, else a keyframe, else any frame.

    Encoders put keyframes at a steady interval and at scene cuts, so one that came early marks a cut.
    """
    count = max(round((index.pts[-1] - index.pts[0]) / chunk_ticks), 1)
    keys = np.flatnonzero(index.is_key)
    gaps = np.diff(keys)
    scene_cuts = keys[1:][gaps < gaps.max(initial=0)]
    starts = [0]
    for ideal in np.linspace(index.pts[0], index.pts[-1], count + 1)[1:-1]:
        start = int(np.searchsorted(index.pts, ideal))
        for candidates in (keys, scene_cuts):
            distances = np.abs(index.pts[candidates] - ideal)
            if len(candidates) and distances.min() <= _LEEWAY * chunk_ticks:
                start = int(candidates[distances.argmin()])
        if start > starts[-1]:
            starts.append(start)
    return starts


def times_hash(pts: Array | list[int]) -> str:
    return state.digest([int(time) for time in pts])


def is_one_chunk(chunk_seconds: float, seconds: float) -> bool:
    return seconds < 1.5 * chunk_seconds


def _fixed_keyframes(job: Job, index: FrameIndex, shift: int) -> Array | None:
    """Return the numbers of the frames at which the user's options put keyframes, or None if they leave that open."""
    output, tick = job.output, job.plan.source.info.time_base
    if not (output.forced_keyframes or output.config.fixed_interval):
        return None
    if (
        job.plan.source.info.rate != output.info.rate or output.finishing.fps
    ):  # then we cannot count the output's frames
        return np.array([0])
    if not output.forced_keyframes:
        return np.arange(0, len(index.pts), max(output.config.fixed_interval or 1, 1))
    forced = ForcedKeyframes(output.forced_keyframes)
    marks = [
        forced.is_forced(float((pts - shift) * tick), key)
        for pts, key in zip(index.pts.tolist(), index.is_key, strict=True)
    ]
    return np.union1d([0], np.flatnonzero(marks))


def _moved_to(keyframes: Array, starts: list[int], scenes: list[Scene]) -> tuple[list[int], list[Scene]]:
    """Return the chunks' starts and the scenes, each moved to the nearest of the `keyframes`."""
    nearest = {start: int(keyframes[np.abs(keyframes - start).argmin()]) for start in starts}
    moved = {
        nearest[s.first]: Scene(nearest[s.first], s.follows_cut and nearest[s.first] == s.first, s.crf) for s in scenes
    }
    return sorted(set(nearest.values())), list(moved.values())


def plan_chunks(job: Job, chunk_seconds: float) -> ChunkPlan | None:
    """Return None if the file is short, or cannot be cut safely. A loss under --strict fails here, before any work."""
    plan, settings, output, source = job.plan, job.settings, job.output, job.plan.source
    can_be_joined = (
        "timestamps" in output.container.keeps and output.config.encoder.joinable and not output.info.pixels.alpha
    )
    by_scene = output.rate.min_vmaf and output.rate.crf is None
    is_short = not by_scene and source.seconds is not None and is_one_chunk(chunk_seconds, source.seconds)
    if is_short or not (can_be_joined and plan.has_stateless_chains):
        return None
    with job.reader(all_streams=True) as reader:
        job.warn_of_plan(output, job.muxer(output, reader))
        shift = round(reader.shift / reader.time_base)
    index = index_frames(job.source, settings)
    if index is None:
        return None
    if by_scene:
        check_scorable(job)
    scenes = find_scenes(job, len(index.pts), chunk_seconds) if by_scene else []
    starts = (
        [scene.first for scene in scenes] if by_scene else cut_points(index, chunk_seconds / float(reader.time_base))
    )
    if (keyframes := _fixed_keyframes(job, index, shift)) is not None:
        starts, scenes = _moved_to(keyframes, starts, scenes)
        if (
            output.forced_keyframes and len(starts) > 1
        ):  # a formula counts from the video's start, which a chunk does not see
            times = ",".join(f"{float((index.pts[each] - shift) * reader.time_base):.6f}" for each in keyframes)
            plan = replace(plan, outputs=(replace(output, forced_keyframes=times),))
    if len(starts) < (1 if by_scene else 2):
        return None
    spans = [Span(start, end - start) for start, end in itertools.pairwise([*starts, len(index.pts)])]
    chunks = [
        Chunk(
            number=number,
            warm_up_pts=int(index.pts[max(first - pre_roll_frames(settings), 0)]),
            first_pts=int(index.pts[first]) - shift,
            frames=length,
            times=times_hash(index.pts[first : first + length] - shift),
        )
        for number, (first, length) in enumerate(spans)
    ]
    for chunk, scene in zip(chunks, scenes, strict=False):
        seconds = float((index.pts[scene.first] - index.pts[0]) * reader.time_base)
        group = 2 * int(seconds // chunk_seconds) + chunk["number"] % 2  # so even a short file is two tasks
        chunk.update({"forecast_crf": scene.crf, "follows_cut": scene.follows_cut, "group": group})
        if scene.follows_cut and settings.repair == repairs.NONE:  # only a deinterlacer or --fps looks back over a cut
            chunk["warm_up_pts"] = int(
                index.pts[max(scene.first - 2 * bool(plan.input.chain or output.finishing.may_change_count), 0)]
            )
    if scenes and output.config.encoder.fits_headers:
        plan = plan.with_config(output.config.with_params("stitchable=1"))
    if output.rate.two_pass:
        bitrates = _divided_bitrate(job, spans, index)
        for chunk, bitrate in zip(chunks, bitrates, strict=True):
            chunk["bitrate"] = bitrate
        plan = plan.with_config(_with_one_set_of_headers(job, max(bitrates)))
    return ChunkPlan(chunks, stored_plans.record_of(plan))


def _divided_bitrate(job: Job, spans: list[Span], index: FrameIndex) -> list[int]:
    """Return each chunk's bitrate: more for hard ones and less for easy ones, as two passes over all would give."""
    target, encoder, excerpts = job.plan.filter.target, job.output.config.encoder, Excerpts.of(job)
    crf = target.crf if target and target.codec == encoder.name else encoder.default_crf
    steady = job.with_rate(crf=crf, bitrate=None, two_pass=False)
    ticks = np.diff([*(index.pts[span.first] for span in spans), 2 * index.pts[-1] - index.pts[-2]])
    # Excerpts give the bits for each frame. Dividing by the chunk's duration accounts for pauses in it.
    needs = [try_spans(steady, excerpts, _IN_EACH_CHUNK.spread(span)).bitrate * span.length for span in spans] / ticks
    relative = np.maximum((needs / np.average(needs, weights=ticks)) ** _EVENING_POWER, _LEAST_RELATIVE_BITRATE)
    return [round(rate) for rate in (job.output.rate.bitrate or 0) * relative / np.average(relative, weights=ticks)]


def _with_one_set_of_headers(job: Job, bitrate: int) -> EncoderConfig:
    """Return the options that keep an encoder from fitting its headers and its level to each chunk."""
    output = job.output
    if not output.config.encoder.fits_headers:
        return output.config
    hardest = job.with_rate(bitrate=round(_LEVEL_HEADROOM * bitrate)).output.encoding
    headers = detached_stream(
        hardest, job.settings.codec_threads, output.target, output.container
    ).codec_context.extradata
    return output.config.with_params("stitchable=1" + (f":level={headers[_LEVEL_BYTE]}" if headers else ""))
