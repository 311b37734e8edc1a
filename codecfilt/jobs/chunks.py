"""Encoding each chunk of a long file on its own, and joining them without encoding again."""

import contextlib
import hashlib
import itertools
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from codecfilt.core import files
from codecfilt.core.errors import CodecfiltError, NoFrames, miscounted
from codecfilt.core.frame import Frame, bare
from codecfilt.core.noise_profile import ProfileMean
from codecfilt.core.notices import Notices
from codecfilt.core.repairs import FAULTS
from codecfilt.core.settings import Settings
from codecfilt.jobs import passes, state
from codecfilt.jobs.feeds import report_uncarried
from codecfilt.jobs.plans import Chunk, Plan, times_hash
from codecfilt.jobs.state import Job
from codecfilt.media.input.reader import Reader
from codecfilt.media.output import packet_log, writer
from codecfilt.media.output.containers import Container, container_for
from codecfilt.media.output.destination import open_destination
from codecfilt.media.output.encoders import add_video_stream, choose_codec, plan_encoder
from codecfilt.media.output.muxer import Muxer
from codecfilt.media.video import Video, VideoInfo
from codecfilt.noise.grain_av1 import grain_table
from codecfilt.noise.storage import from_dict
from codecfilt.pipeline.edges import output_info, prepared, ready_to_encode
from codecfilt.pipeline.grain import noted, steady_entry
from codecfilt.pipeline.shelf import Shelf
from codecfilt.pipeline.wiring import Pipeline, wants_codec_vectors

_FILTERED = "filtered"


class NotChunkable(CodecfiltError):
    """The file turned out to need one pass."""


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


def encode_chunk(job: Job, plan: Plan, chunk: Chunk, settings: Settings) -> None:
    path, container = _log_path(job, chunk), container_for(str(job.target), settings.format)
    settings = replace(settings, bitrate=chunk.get("bitrate", settings.bitrate))
    with Reader(str(job.source), settings, Notices(silent=True), programme=plan.programme) as reader:
        codec = choose_codec(container, settings, output_info(reader.video(), settings))
    with files.whole_file(path) as partial, contextlib.closing(Shelf(None if settings.two_pass else 0)) as shelf:
        encode = _ChunkEncoder(job, plan, chunk, reader.coded, shelf, partial).encode
        with passes.second_pass(codec, settings, lambda first: encode(first)["bitrate"]) as final:
            found = encode(final) | {"sha256": _file_hash(partial)}
    state.write_record(path.with_suffix(".json"), {"chunk": chunk, **found})


@dataclass
class _ChunkEncoder:
    """Into the log at `path`. A second pass takes the filtered frames from the `shelf`, if they fit there."""

    job: Job
    plan: Plan
    chunk: Chunk
    coded: VideoInfo | None
    shelf: Shelf
    path: Path
    #: What reading and filtering found.
    _found: dict[str, Any] = field(default_factory=dict)

    def encode(self, settings: Settings) -> dict[str, Any]:
        container, kept = container_for(str(self.job.target), settings.format), self.shelf.get(_FILTERED)
        with contextlib.nullcontext(kept) if kept else self._filtered(container, settings) as video:
            encoding = plan_encoder(video.info, container, settings)
            entries: list[tuple[float, str]] = []
            convert = writer.Conformer(video.info, encoding, settings.threads).convert
            frames = noted(video.frames, video.info, entries)
            stream = packet_log.write_log(frames, convert, encoding, container, settings, self.path)
        if not stream["frames"]:
            raise NotChunkable("it has no frames")
        if stream["frames"] != self.chunk["frames"] and not (settings.pre_vf or settings.post_vf or settings.fps):
            raise NotChunkable("its frames are not those that its packets promise")
        return stream | {"grain": entries if self.job.grain_suffix else []} | self._found

    @contextlib.contextmanager
    def _filtered(self, container: Container, settings: Settings) -> Iterator[Video]:
        """Frames after the chunk are read as the stages ask for them."""
        chunk, notices = self.chunk, Notices(settings.strict, silent=True)
        following, source = self.plan.chunks[chunk["number"] + 1 :][:1], str(self.job.source)
        with Reader(source, settings, notices, wants_codec_vectors(settings)) as reader, Pipeline(settings) as pipeline:
            try:
                video = reader.video(chunk["warm_up_pts"] if chunk["number"] else None, self.coded)
            except NoFrames as error:
                raise NotChunkable(str(error)) from error
            read: list[int] = []
            video = prepared(Video(video.info, _with_times_noted(video.frames, chunk, read)), settings, notices)
            video = pipeline.filter_video(Video(video.info, pipeline.ahead(video.frames, "decode")), container)
            video = ready_to_encode(video, container, settings, None, for_table=bool(self.job.grain_suffix))
            start = chunk["first_pts"] * reader.time_base if chunk["number"] else None
            own = _between(video, start, following[0]["first_pts"] * reader.time_base if following else None)
            yield self.shelf.keeping(_FILTERED, Video(video.info, map(bare, own)), chunk["frames"])
            if times_hash(read) != chunk["times"] or reader.damage.corrupt:
                raise NotChunkable("its frames do not decode as its packets promise")
            noise = pipeline.noise.result()
        self._found = {
            "tuned_for": pipeline.tuned_for,
            "filtered_share": pipeline.filtered_share,
            "repaired": pipeline.repaired,
            "noise": noise and noise.to_dict(),
            "warnings": notices.messages,
        }


def _with_times_noted(frames: Iterator[Frame], chunk: Chunk, times: list[int]) -> Iterator[Frame]:
    """Adds the times of the chunk's own input frames to `times`."""
    for frame in frames:
        if frame.props.pts >= chunk["first_pts"] and len(times) < chunk["frames"]:
            times.append(frame.props.pts)
        yield frame


def _between(video: Video, start: Fraction | None, end: Fraction | None) -> Iterator[Frame]:
    """By time and not by count, since a deinterlacer or --fps changes the number of frames."""
    tick = video.info.time_base
    begun = itertools.dropwhile(lambda frame: start is not None and frame.props.pts * tick < start, video.frames)
    return itertools.takewhile(lambda frame: end is None or frame.props.pts * tick < end, begun)


def _grain_entries(receipt: dict[str, Any], time_base: Fraction, settings: Settings) -> list[tuple[float, str]]:
    """Earlier releases kept only a chunk's mean noise."""
    if "grain" in receipt:
        return [(seconds, text) for seconds, text in receipt["grain"]]
    noise = receipt["noise"] and from_dict(receipt["noise"], "a chunk")
    return [(float(receipt["chunk"]["first_pts"] * time_base), steady_entry(noise, settings))]


def join_chunks(job: Job, chunked: Plan, receipts: list[dict[str, Any]], settings: Settings) -> dict[str, Any]:
    """Write the staged output, with the source's other streams, as `transcode` would."""
    source, target, notices = str(job.source), str(job.target), Notices(settings.strict, silent=True)
    container, chunks = container_for(target, settings.format), chunked.chunks
    with contextlib.ExitStack() as stack:
        with Reader(source, settings, Notices(silent=True), programme=chunked.programme) as reader:
            info = output_info(reader.video(), settings, notices)
            report_uncarried(reader, target, notices)
            shown = reader.shown
        plan = writer.settle(info, target, container, settings, notices)
        reader = stack.enter_context(Reader(source, settings, notices, programme=chunked.programme, all_streams=True))
        reader.shown = shown
        muxer = Muxer(target, container, reader, settings, notices)
        destination = stack.enter_context(open_destination(str(job.staged), False, target))
        stack.callback(muxer.abandon)
        reader.read_until(reader.begin or reader.shift)  # cover art comes first, and the header needs it
        stream = muxer.open(destination, lambda output: add_video_stream(output, plan, settings, target))
        assert stream
        if any(receipt["headers"] != packet_log.headers_of(stream) for receipt in receipts):
            raise NotChunkable("its chunks were made by different versions of the encoder")
        delay, written = max(receipt["delay"] for receipt in receipts), 0
        for packet in packet_log.read_logs([_log_path(job, chunk) for chunk in chunks], delay, info.time_base):
            reader.read_until((packet.dts or 0) * info.time_base + reader.shift)
            muxer.write(packet, stream)
            written += 1
        counts = [receipt.get("frames", receipt["chunk"]["frames"]) for receipt in receipts]
        if written != sum(counts):
            raise miscounted(source, f"{sum(counts)} frames became {written} in joining its chunks")
        reader.read_until(None)
        muxer.finish()
    if job.grain_suffix:
        entries = [entry for receipt in receipts for entry in _grain_entries(receipt, reader.time_base, settings)]
        files.write_whole(job.staged_table, grain_table(entries, written / plan.info.rate))
    noise = ProfileMean()
    for chunk, receipt in zip(chunks, receipts, strict=True):
        if receipt["noise"]:
            noise.add(from_dict(receipt["noise"], source), chunk["frames"])
    mean = noise.result()
    warnings = list(dict.fromkeys([*notices.messages, *(text for receipt in receipts for text in receipt["warnings"])]))
    shares = [receipt.get("filtered_share", float(bool(receipt["noise"]))) for receipt in receipts]
    return {
        "frames": sum(counts),
        "repaired": {
            fault: share
            for fault in FAULTS
            if (share := statistics.fmean([receipt.get("repaired", {}).get(fault, 0) for receipt in receipts], counts))
        },
        "filtered_share": statistics.fmean(shares, counts),
        "noise": mean and mean.to_dict(),
        "warnings": warnings,
        "tuned_for": receipts[0].get("tuned_for", "none"),
    }
