"""Where a long file is cut into chunks, and what all its tasks must agree on."""

import io
import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.encoder_target import CALIBRATIONS, target_of
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.jobs import state
from codecfilt.jobs.decisions import Planner
from codecfilt.jobs.feeds import report_uncarried
from codecfilt.jobs.state import Job
from codecfilt.media import graph
from codecfilt.media.input.index import FrameIndex, index_frames
from codecfilt.media.input.programme import Programme
from codecfilt.media.input.reader import Reader
from codecfilt.media.output import writer
from codecfilt.media.output.containers import Container, open_output
from codecfilt.media.output.encoder_options import with_parameters
from codecfilt.media.output.encoders import EncoderPlan, add_video_stream
from codecfilt.media.output.muxer import Muxer
from codecfilt.pipeline.edges import output_info
from codecfilt.pipeline.wiring import warm_up_frames

# A cut may lie this share of a chunk away from its even place, to meet a keyframe.
_LEEWAY = 0.25
# Encoders whose streams can be joined end to end, since each starts afresh with the same headers.
_JOINABLE = ("libx264", "libx265", "libsvtav1", "libvpx-vp9", "ffv1")
# Two passes share a bitrate out among chunks by what this many excerpts of each, of this many frames, take at one CRF.
_EXCERPTS_IN_CHUNK, _EXCERPT_FRAMES = 4, 24
# Excerpts can miss a chunk's hardest scene, so shares are drawn toward even ones, and none falls under this.
_SHARE_POWER, _LEAST_SHARE = 0.85, 0.2
_LEVEL_BYTE = 7  # in H.264's headers, after a start code, the unit's type, the profile and its constraints
_LEVEL_HEADROOM = 1.5

# Its `number`; the timestamps of its warm-up and first frames; the count of its input `frames` and a hash of their
# `times`; and with two passes, its own `bitrate`.
Chunk = dict[str, Any]


@dataclass(frozen=True)
class Plan:
    chunks: list[Chunk]
    programme: Programme = field(default_factory=Programme)
    #: Settings in place of the job's, as JSON values.
    options: dict[str, Any] = field(default_factory=dict)
    #: Counts the tries at --size.
    attempt: int = 1

    @classmethod
    def load(cls, job: Job) -> "Plan | None":
        recorded = state.read_record(job.scratch / "plan.json")
        if recorded is None:
            return None
        if "options" not in recorded:  # version 1: the rest of the file must be made as its finished chunks were
            return cls(recorded["chunks"], options={"copy_ts": not job.options.get("start"), "tune_for": "none"})
        return cls(
            recorded["chunks"], Programme.from_dict(recorded["programme"]), recorded["options"], recorded["attempt"]
        )

    def save(self, job: Job) -> None:
        state.write_record(job.scratch / "plan.json", vars(self) | {"programme": self.programme.to_dict()}, version=3)

    def rescaled(self, factor: float) -> "Plan":
        """For another try at the size. No finished chunk fits it."""
        chunks = [
            chunk | {"bitrate": round(chunk["bitrate"] * factor), "attempt": self.attempt} for chunk in self.chunks
        ]
        return replace(self, chunks=chunks, attempt=self.attempt + 1)


def cut_points(index: FrameIndex, chunk_ticks: float) -> list[int]:
    """The first frame of each chunk: a scene cut if one is near its even place, else a keyframe, else any frame.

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


def is_one_chunk(job: Job, seconds: float) -> bool:
    return seconds < 1.5 * job.chunk_seconds


def plan_chunks(job: Job, container: Container, programme: Programme, settings: Settings) -> Plan | None:
    """None if the file is short, or cannot be cut safely. What the target cannot hold is settled here too."""
    source, target, notices = str(job.source), str(job.target), Notices(settings.strict, silent=True)
    if not (graph.forgets(settings.pre_vf) and graph.forgets(settings.post_vf) and "timestamps" in container.keeps):
        return None
    with Reader(source, settings, notices, programme=programme, all_streams=True) as reader:
        if reader.seconds is not None and is_one_chunk(job, reader.seconds):
            return None
        info, shift = output_info(reader.video(), settings), round(reader.shift / reader.time_base)
        Muxer(target, container, reader, settings, notices)
        report_uncarried(reader, target, notices)
    encoding = writer.settle(info, target, container, settings, notices)
    index = index_frames(source, settings) if encoding.codec in _JOINABLE and not info.pixels.alpha else None
    starts = [] if index is None else cut_points(index, job.chunk_seconds / float(reader.time_base))
    if index is None or len(starts) < 2:
        return None
    spans = list(itertools.pairwise([*starts, len(index.pts)]))
    chunks: list[Chunk] = [
        {
            "number": number,
            "warm_up_pts": int(index.pts[max(start - warm_up_frames(settings), 0)]),
            "first_pts": int(index.pts[start]) - shift,
            "frames": end - start,
            "times": times_hash(index.pts[start:end] - shift),
        }
        for number, (start, end) in enumerate(spans)
    ]
    if not settings.two_pass:
        return Plan(chunks, programme)
    bitrates = _shared_bitrates(Planner(source, container, settings, programme), spans, index, encoding.codec, settings)
    chunks = [chunk | {"bitrate": bitrate} for chunk, bitrate in zip(chunks, bitrates, strict=True)]
    return Plan(chunks, programme, _one_set_of_headers(encoding, container, settings, max(bitrates)))


def _shared_bitrates(
    planner: Planner, spans: list[tuple[int, int]], index: FrameIndex, codec: str, settings: Settings
) -> list[int]:
    """More for hard chunks and less for easy ones, as two passes over the whole would give."""
    target = target_of(settings.tune_for)
    steady = replace(settings, crf=target.crf if target and target.codec == codec else CALIBRATIONS[codec].default_crf)
    steady = replace(steady, bitrate=None, two_pass=False)
    needs = []
    for start, end in spans:
        count = min(max((end - start) // (4 * _EXCERPT_FRAMES), 1), _EXCERPTS_IN_CHUNK)
        length = min(_EXCERPT_FRAMES, end - start)
        tried = [(start + int((n + 0.5) * (end - start) / count - length / 2), length) for n in range(count)]
        needs.append(planner.attempt(tried, steady).bitrate * (end - start))
    lengths = np.diff([*(index.pts[start] for start, _ in spans), 2 * index.pts[-1] - index.pts[-2]])
    needs = list(needs / lengths)  # excerpts tell what a frame takes, and a chunk may hold pauses
    shares = np.maximum(np.divide(needs, np.average(needs, weights=lengths)) ** _SHARE_POWER, _LEAST_SHARE)
    return [round(share) for share in (settings.bitrate or 0) * shares / np.average(shares, weights=lengths)]


def _one_set_of_headers(
    encoding: EncoderPlan, container: Container, settings: Settings, bitrate: int
) -> dict[str, Any]:
    """x264 would fit its headers to each chunk's statistics, and its level to each chunk's bitrate."""
    if encoding.codec != "libx264":
        return {}
    hardest = replace(settings, bitrate=round(_LEVEL_HEADROOM * bitrate))
    stream = add_video_stream(open_output(io.BytesIO(), container), encoding, hardest, container.name)
    level = f":level={headers[_LEVEL_BYTE]}" if (headers := stream.codec_context.extradata) else ""
    return {"encoder_options": with_parameters(encoding.codec, settings, f"stitchable=1{level}").encoder_options}
