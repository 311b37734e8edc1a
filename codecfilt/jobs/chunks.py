"""Cutting a long file into chunks, encoding each on its own, and joining them without encoding again."""

import contextlib
import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from codecfilt import files
from codecfilt.decisions import tune_for_bitrate
from codecfilt.errors import CodecfiltError, NoFrames
from codecfilt.frame import Array, Frame
from codecfilt.jobs import state
from codecfilt.jobs.state import Job
from codecfilt.media import packet_log, writer
from codecfilt.media.containers import container_for
from codecfilt.media.destination import open_destination
from codecfilt.media.encoders import add_video_stream, plan_encoder
from codecfilt.media.index import FrameIndex, index_frames
from codecfilt.media.muxer import Muxer
from codecfilt.media.programme import Programme, look_through
from codecfilt.media.reader import Reader
from codecfilt.media.video import Video, VideoInfo
from codecfilt.noise.profile import ProfileMean
from codecfilt.noise.storage import from_dict
from codecfilt.notices import Notices
from codecfilt.pipeline import WARM_UP_FRAMES, Pipeline, settle_grain
from codecfilt.settings import Settings
from codecfilt.transcoding import report_uncarried

# A cut may lie this share of a chunk away from its even place, to meet a key frame.
_LEEWAY = 0.25
# Encoders whose streams can be joined end to end, since each starts afresh with the same headers.
_JOINABLE = ("libx264", "libx265", "libsvtav1", "libvpx-vp9", "ffv1")

Chunk = dict[str, Any]  # its number, the timestamps of its warm-up and first frames, its frame count, their hash


class NotChunkable(CodecfiltError):
    """The file turned out to need one pass."""


@dataclass(frozen=True)
class Plan:
    """What all the tasks of one file must agree on."""

    chunks: list[Chunk]
    programme: Programme = field(default_factory=Programme)
    #: Settings that go before the job's.
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def load(cls, job: Job) -> "Plan | None":
        recorded = state.read_record(job.scratch / "plan.json")
        if recorded is None:
            return None
        if "options" not in recorded:  # version 1: the rest of the file must be made as its finished chunks were
            return cls(recorded["chunks"], options={"copy_ts": not job.options.get("start"), "tune_for": "none"})
        return cls(recorded["chunks"], Programme.from_dict(recorded["programme"]), recorded["options"])

    def save(self, job: Job) -> None:
        job.scratch.mkdir(parents=True, exist_ok=True)
        content = {"chunks": self.chunks, "programme": self.programme.to_dict(), "options": self.options}
        state.write_record(job.scratch / "plan.json", content, version=2)


def cut_points(index: FrameIndex, chunk_ticks: float) -> list[int]:
    """The first frame of each chunk: a scene cut if one is near its even place, else a key frame, else any frame.

    Encoders put key frames at a steady interval and at scene cuts, so one that came early marks a cut.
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


def _times_hash(pts: Array | list[int]) -> str:
    return state.digest([int(time) for time in pts])


def plan_chunks(job: Job, settings: Settings) -> Plan | None:
    """None if the file is short, or cannot be cut safely. What the target cannot hold is settled here too."""
    container, notices = container_for(str(job.target), settings.format), Notices(settings.strict, silent=True)
    # Filters of libavfilter may add or drop frames, and remember any number.
    if settings.pre_vf or settings.post_vf or "timestamps" not in container.keeps:
        return None
    with Reader(str(job.source), settings, notices) as reader:
        if reader.seconds is not None and reader.seconds < 1.5 * job.chunk_seconds:
            return None
        reader.programme = look_through(str(job.source), settings)
        info, shift = _first_info(reader, settings), round(reader.shift / reader.time_base)
        Muxer(str(job.target), container, reader, settings, notices)
        report_uncarried(reader, str(job.target), notices)
    plan = writer.settle(info, str(job.target), container, settings, notices)
    index = index_frames(str(job.source), settings) if plan.codec in _JOINABLE and not info.pixels.alpha else None
    if index is None:
        return None
    starts = cut_points(index, job.chunk_seconds / float(info.time_base))
    chunks = [
        {
            "number": number,
            "warm_up_pts": int(index.pts[max(start - WARM_UP_FRAMES, 0)]),
            "first_pts": int(index.pts[start]) - shift,
            "frames": end - start,
            "times": _times_hash(index.pts[start:end] - shift),
        }
        for number, (start, end) in enumerate(itertools.pairwise([*starts, len(index.pts)]))
    ]
    if len(chunks) < 2:
        return None
    _, tuned = tune_for_bitrate(str(job.source), Video(info, iter(())), container, reader.programme, settings)
    return Plan(chunks, reader.programme, {"tune_for": tuned.tune_for})


def _first_info(reader: Reader, settings: Settings) -> VideoInfo:
    """The video as it leaves the filter. Its first frame decides that for all chunks."""
    with Pipeline(replace(settings, filter="none")) as pipeline:
        return pipeline.filter_video(reader.video()).info


def _log_path(job: Job, chunk: Chunk) -> Path:
    return job.scratch / f"{chunk['number']:06}.packets"


def _file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def receipt_of(job: Job, chunk: Chunk) -> dict[str, Any] | None:
    """None unless the chunk is there and undamaged."""
    path = _log_path(job, chunk)
    receipt = state.read_record(path.with_suffix(".json"))
    whole = receipt and receipt["chunk"] == chunk and path.is_file() and receipt["sha256"] == _file_hash(path)
    return receipt if whole else None


def encode_chunk(job: Job, chunk: Chunk, programme: Programme, settings: Settings) -> None:
    """Frames after the chunk are read as the stages ask for them."""
    source, path, notices = str(job.source), _log_path(job, chunk), Notices(settings.strict, silent=True)
    container, pipeline = container_for(str(job.target), settings.format), Pipeline(settings)
    with Reader(source, settings, Notices(silent=True), programme=programme) as reader:
        reader.video()
        coded = reader.coded
    with (
        Reader(source, settings, notices, pipeline.wants_codec_vectors) as reader,
        pipeline,
        files.whole_file(path) as partial,
    ):
        try:
            video = reader.video(chunk["warm_up_pts"] if chunk["number"] else None, coded)
        except NoFrames as error:
            raise NotChunkable(str(error)) from error
        video = pipeline.filter_video(Video(video.info, pipeline.ahead(video.frames, "decode")), container)
        video, settings = settle_grain(video, settings)
        plan = plan_encoder(video.info, container, settings)
        pictures = map(writer.Conformer(video.info, plan, settings.threads).convert, _own_frames(video.frames, chunk))
        stream = packet_log.write_log(pictures, plan, container, settings, partial)
        if reader.damage.corrupt:
            raise NotChunkable("some frames decode with errors")
        noise = pipeline.noise.result()
        found = {"sha256": _file_hash(partial), "noise": noise and noise.to_dict(), "warnings": notices.messages}
        found["tuned_for"] = pipeline.tuned_for
    state.write_record(path.with_suffix(".json"), {"chunk": chunk, **stream, **found})


def _own_frames(frames: Iterator[Frame], chunk: Chunk) -> Iterator[Frame]:
    """Exactly the frames that the index promised, or none will be trusted."""
    times = []
    for frame in itertools.islice(
        itertools.dropwhile(lambda f: f.cargo.pts < chunk["first_pts"], frames), chunk["frames"]
    ):
        times.append(frame.cargo.pts)
        yield frame
    if _times_hash(times) != chunk["times"]:
        raise NotChunkable("its frames do not decode as its packets promise")


def join_chunks(job: Job, chunked: Plan, receipts: list[dict[str, Any]], settings: Settings) -> dict[str, Any]:
    """Write the staged output, with the source's other streams, as `transcode` would."""
    source, target, notices = str(job.source), str(job.target), Notices(settings.strict, silent=True)
    container, chunks = container_for(target, settings.format), chunked.chunks
    with contextlib.ExitStack() as stack:
        with Reader(source, settings, Notices(silent=True), programme=chunked.programme) as reader:
            info = _first_info(reader, settings)
            report_uncarried(reader, target, notices)
        plan = writer.settle(info, target, container, settings, notices)
        reader = stack.enter_context(Reader(source, settings, notices, programme=chunked.programme))
        muxer = Muxer(target, container, reader, settings, notices)
        destination = stack.enter_context(open_destination(str(job.staged), False, target))
        stack.callback(muxer.abandon)
        reader.read_until(reader.begin or reader.shift)  # cover art comes first, and the header needs it
        stream = muxer.open(destination.url, True, lambda output: add_video_stream(output, plan, settings, target))
        if any(receipt["headers"] != packet_log.headers_of(stream) for receipt in receipts):
            raise NotChunkable("its chunks were made by different versions of the encoder")
        delay = max(receipt["delay"] for receipt in receipts)
        for packet in packet_log.read_logs([_log_path(job, chunk) for chunk in chunks], delay, info.time_base):
            reader.read_until(packet.dts * info.time_base + reader.shift)
            muxer.write(packet, stream)
        reader.read_until(None)
        muxer.finish()
    noise = ProfileMean()
    for chunk, receipt in zip(chunks, receipts, strict=True):
        if receipt["noise"]:
            noise.add(from_dict(receipt["noise"], source), chunk["frames"])
    mean = noise.result()
    warnings = list(dict.fromkeys([*notices.messages, *(text for receipt in receipts for text in receipt["warnings"])]))
    return {
        "frames": sum(chunk["frames"] for chunk in chunks),
        "noise": mean and mean.to_dict(),
        "warnings": warnings,
        "tuned_for": receipts[0].get("tuned_for", "none"),
    }
