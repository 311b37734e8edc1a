"""Encoding each chunk of a long file on its own, and joining them without encoding again."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from codecfilt.batching import state
from codecfilt.batching.identity import sha256_of
from codecfilt.batching.plans import Chunk, ChunkPlan, times_hash
from codecfilt.core import files
from codecfilt.core.errors import CodecfiltError, NoFrames, miscounted
from codecfilt.core.frame import Frame
from codecfilt.core.notices import Notice, as_json, stored_notices
from codecfilt.encode.accounting import FrameCounts
from codecfilt.encode.cache import FrameCache
from codecfilt.encode.file import OutputFile, TranscodeResult
from codecfilt.encode.job import Job
from codecfilt.encode.passes import final_pass
from codecfilt.encode.ranges import FrameRange, Span, decoded_ahead
from codecfilt.encode.run import encode_range
from codecfilt.encode.sinks import MuxerSink, PacketLog
from codecfilt.encode.stats import Stats
from codecfilt.encode.vmaf import VmafSink
from codecfilt.grain.scenes import steady_entry
from codecfilt.media.input.reader import Reader
from codecfilt.media.output import packet_log
from codecfilt.media.video import Video
from codecfilt.pipeline.stats import FilterStats
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.plan.plan import OutputPlan

_POST_ROLL_FRAMES = 8  # of a stretch of a long take, for filtering its last frames from both sides


class NotChunkable(CodecfiltError):
    """The file cannot be cut into chunks after all, and must be encoded in one piece."""


@dataclass(frozen=True)
class Receipt:
    """Holds what is stored beside a finished chunk's packets."""

    chunk: Chunk
    #: The hash of the packet log.
    sha256: str
    #: As `packet_log.reorder_delay` and `packet_log.headers_of` give them.
    delay: int
    headers: str
    notices: list[Notice]
    stats: Stats

    def to_dict(self) -> dict[str, Any]:
        own = {key: value for key, value in vars(self).items() if key not in ("stats", "notices")}
        amounts = {"frames": self.stats.frames, "bytes": self.stats.video_bytes, "grain": self.stats.grain}
        amounts["scenes"] = self.stats.scenes
        return own | as_json(self.notices) | amounts | self.stats.filter.to_dict()

    @classmethod
    def from_dict(cls, record: dict[str, Any], name: str) -> "Receipt":
        stats = Stats(
            frames=record.get("frames", record["chunk"]["frames"]),
            video_bytes=record.get("bytes", 0),
            grain=[(seconds, text) for seconds, text in record.get("grain", ())],
            scenes=record.get("scenes", []),
            filter=FilterStats.from_dict(record, name),
        )
        return cls(record["chunk"], record["sha256"], record["delay"], record["headers"], stored_notices(record), stats)


def log_path(folder: Path, chunk: Chunk) -> Path:
    return folder / f"{chunk['number']:06}.packets"


def receipt_of(folder: Path, chunk: Chunk) -> Receipt | None:
    """Return a chunk's receipt, or None if the chunk is missing or damaged."""
    path = log_path(folder, chunk)
    record = state.read_record(path.with_suffix(".json"))
    whole = record and record["chunk"] == chunk and path.is_file() and record["sha256"] == sha256_of(path)
    return Receipt.from_dict(record, str(path)) if record and whole else None


@dataclass
class _ChunkRange(FrameRange):
    """Reads a chunk with its pre-roll. Frames after it are read as the stages ask for them."""

    chunk: Chunk
    following: Chunk | None
    reader: Reader
    #: The timestamps of the chunk's own input frames.
    times: list[int] = field(default_factory=list)

    def read(self, job: Job, pipeline: Pipeline, counts: FrameCounts) -> Video:
        try:
            video = self.reader.video(
                self.chunk["warm_up_pts"] if self.chunk["number"] else None, job.plan.source.coded
            )
        except NoFrames as error:
            raise NotChunkable(str(error)) from error
        video = decoded_ahead(
            Video(video.info, self._with_times_noted(video.frames)),
            self.reader,
            pipeline,
            job.plan.input,
            job.settings.threads,
        )
        if self.following and "forecast_crf" in self.following:
            video = Video(video.info, self._until_post_roll_ends(video, self.following))
        return Video(video.info, self._with_joins_marked(video)) if job.plan.filter.keyframes else video

    def _until_post_roll_ends(self, video: Video, following: Chunk) -> Iterator[Frame]:
        """Scenes are short, so the filter may not read far past each. Past a cut, it has nothing to gain."""
        ticks, left = video.info.time_base / self.reader.time_base, 2 if following["follows_cut"] else _POST_ROLL_FRAMES
        for frame in video.frames:
            yield frame
            if not (left := left - (frame.props.pts * ticks >= following["first_pts"])):
                return

    def _with_joins_marked(self, video: Video) -> Iterator[Frame]:
        """Mark the first frame of this chunk and of the next as keyframes, for the choice of frame types."""
        joins = [chunk["first_pts"] for chunk in (self.chunk, self.following) if chunk]
        for frame in video.frames:
            if joins and frame.props.pts * video.info.time_base / self.reader.time_base >= joins[0]:
                frame, joins = replace(frame, props=replace(frame.props, frame_type="I")), joins[1:]
            yield frame

    def _with_times_noted(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        for frame in frames:
            if frame.props.pts >= self.chunk["first_pts"] and len(self.times) < self.chunk["frames"]:
                self.times.append(frame.props.pts)
            yield frame

    def trimmed(self, video: Video) -> Video:
        """Cut by time and not by count, since a deinterlacer or --fps changes the number of frames."""
        frames, ticks = video.frames, video.info.time_base / self.reader.time_base
        if self.chunk["number"]:
            frames = itertools.dropwhile(lambda frame: frame.props.pts * ticks < self.chunk["first_pts"], frames)
        if following := self.following:
            frames = itertools.takewhile(lambda frame: frame.props.pts * ticks < following["first_pts"], frames)
        return Video(video.info, frames)

    def check(self, job: Job, output: OutputPlan, counts: FrameCounts, written: int) -> None:
        retimed = job.plan.input.chain or output.finishing.may_change_count
        misread = self.times and (times_hash(self.times) != self.chunk["times"] or self.reader.damage.corrupt)
        if misread or not written or (written != self.chunk["frames"] and not retimed):
            raise NotChunkable("its frames are not those that its packets promise")


def encode_chunk(folder: Path, job: Job, plan: ChunkPlan, chunk: Chunk) -> None:
    """Encode a chunk into `folder`, at the job's rate."""
    job = job.with_rate(bitrate=chunk.get("bitrate", job.output.rate.bitrate))
    with files.atomic_file(path := log_path(folder, chunk)) as partial, FrameCache() as cache:
        kept = cache if job.output.rate.two_pass else None
        with final_pass(job, lambda first: encoded(first, plan, chunk, partial, kept)[0].bitrate) as final:
            stats, headers = encoded(final, plan, chunk, partial, kept)
        receipt = Receipt(chunk, sha256_of(partial), packet_log.reorder_delay(partial), headers, job.notices.all, stats)
    state.write_record(path.with_suffix(".json"), receipt.to_dict())


def encoded(job: Job, plan: ChunkPlan, chunk: Chunk, path: Path, cache: FrameCache | None) -> tuple[Stats, str]:
    """Encode a chunk into a packet log, and return its statistics and its headers. A scene is scored too."""
    following, span = next(iter(plan.chunks[chunk["number"] + 1 :]), None), Span(0, chunk["frames"])
    with job.reader() as reader, path.open("wb") as file, contextlib.ExitStack() as stack:
        frames, log = _ChunkRange(span, chunk, following, reader), PacketLog(file)
        scorers = (
            [stack.enter_context(VmafSink(span, job.plan, cache, frames.trimmed))] if cache and "group" in chunk else []
        )
        stats = encode_range(job, frames, [log, *scorers], cache)
    return replace(stats, scores=scorers[0].scores if scorers else []), log.headers


def join_chunks(folder: Path, job: Job, receipts: list[Receipt], output: OutputFile) -> TranscodeResult:
    """Write the output, with the source's other streams, as an encode in one piece would."""
    info = job.output.info

    def join(reader: Reader, sink: MuxerSink) -> Stats:
        stats, written = Stats.of([receipt.stats for receipt in receipts]), 0
        reader.shown = job.plan.source.shown or reader.shown
        job.warn_of_plan(job.output, sink.muxer)
        reader.read_until(reader.begin or reader.shift)  # cover art comes first, and the header needs it
        stream = sink.open(job, job.output)
        if any(receipt.headers != packet_log.headers_of(stream) for receipt in receipts):
            raise NotChunkable("its chunks were made by different versions of the encoder")
        logs, delay = [log_path(folder, each.chunk) for each in receipts], max(each.delay for each in receipts)
        for packet in packet_log.read_logs(logs, delay, info.time_base):
            reader.read_until((packet.dts or 0) * info.time_base + reader.shift)
            sink.muxer.write(packet, stream)
            written += 1
        if written != stats.frames:
            raise miscounted(job.source, f"{stats.frames} frames became {written} in joining its chunks")
        reader.read_until(None)
        sink.muxer.finish()
        stats.grain = []
        for each in receipts if job.wants_grain_table else ():  # earlier releases kept only a chunk's mean noise
            start = float(each.chunk["first_pts"] * reader.time_base)
            stats.grain += each.stats.grain or [(start, steady_entry(each.stats.filter.noise, job.settings))]
        for notice in itertools.chain(*(receipt.notices for receipt in receipts)):
            job.notices.add(notice)
        return stats

    return output.join(job, join)
