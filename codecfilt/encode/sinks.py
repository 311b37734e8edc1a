"""Where an encoder's packets go."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, BinaryIO

from codecfilt.encode.job import Job
from codecfilt.media import names
from codecfilt.media.av_types import Packet, Picture, VideoStream, video_codec
from codecfilt.media.output import conform, packet_log
from codecfilt.media.output.destination import Destination
from codecfilt.media.output.encoder_plan import EncoderPlan
from codecfilt.media.output.encoding import add_video_stream, detached_stream
from codecfilt.media.output.muxer import Muxer
from codecfilt.media.output.package import Segmenting
from codecfilt.media.video import Video
from codecfilt.plan.plan import OutputPlan
from codecfilt.plan.renditions import SEGMENT_SECONDS

_LONGEST_PAUSE = 1  # seconds; a paced output does not sit out a longer gap in its source


class Sink:
    """Takes an output's packets and keeps none. Only the first sink of an output is asked to `conform` and `open`."""

    def watch_input(self, video: Video) -> Video:
        """Return the frames that are about to be filtered."""
        return video

    def conform(self, job: Job, output: OutputPlan, video: Video) -> Video:
        """Return the finished frames as the encoder is to get them."""
        return video

    def open(self, job: Job, output: OutputPlan) -> VideoStream:
        """Return the stream whose encoder makes the packets."""
        return detached_stream(output.encoding, job.settings.codec_threads, output.target)

    def start(self, plan: EncoderPlan, stream: VideoStream) -> None:
        self._plan, self._stream = plan, stream

    def write(self, packets: list[Packet]) -> None:
        pass

    def finish(self) -> None:
        pass


class SizeCounter(Sink):
    def __init__(self) -> None:
        self.sizes: list[int] = []

    def write(self, packets: list[Packet]) -> None:
        self.sizes += [packet.size for packet in packets]

    def as_part_of_file(self) -> float:
        """Return an excerpt's bytes. Its opening keyframe is weighted by how often the full encode would have one."""
        if len(self.sizes) < 2:
            return sum(self.sizes)
        keyframe, *others = self.sizes
        chance = min(len(self.sizes) / self._plan.encoder.keyframe_interval, 1)
        return chance * keyframe + (1 - chance) * min(keyframe, statistics.fmean(others)) + sum(others)


@dataclass
class Decoder(Sink):
    """Decodes the packets, and hands each picture to `show`."""

    show: Callable[[Picture], object]
    #: Whether the decoder synthesises film grain. A score would count that as error.
    with_grain: bool = False

    def start(self, plan: EncoderPlan, stream: VideoStream) -> None:
        codec = stream.codec_context.codec.canonical_name
        self._decoder = video_codec("libdav1d" if codec == "av1" else codec, "r")
        self._decoder.extradata, self._decoder.thread_count = stream.codec_context.extradata, 1
        self._decoder.options = {} if self.with_grain else {"export_side_data": "+film_grain"}

    def write(self, packets: Sequence[Packet | None]) -> None:
        for packet in packets:
            for picture in self._decoder.decode(packet):
                self.show(picture)

    def finish(self) -> None:
        self.write([None])


@dataclass
class PacketLog(Sink):
    """Keeps the packets in `file`, as they were made for the job's container."""

    file: BinaryIO
    headers: str = ""

    def open(self, job: Job, output: OutputPlan) -> VideoStream:
        stream = detached_stream(output.encoding, job.settings.codec_threads, output.target, output.container)
        self.headers = packet_log.headers_of(stream)
        return stream

    def write(self, packets: list[Packet]) -> None:
        for packet in packets:
            packet_log.append(self.file, packet)


@dataclass
class MuxerSink(Sink):
    """Writes the output file, and warns of what that cannot hold."""

    muxer: Muxer
    destination: Destination
    #: True if packets are held until their time has come, as a receiver that cannot ask us to wait needs it.
    is_paced: bool = False
    _zero: float | None = None

    def conform(self, job: Job, output: OutputPlan, video: Video) -> Video:
        plan, container, target = output.encoding, output.container, output.target
        job.warn_of_plan(output, self.muxer)
        if plan.counts_frames:
            video = conform.at_planned_rate(video, plan, container, self.muxer.has_audio, target, job.notices)
        if container.is_pictures and not names.is_sequence(target):
            video = Video(video.info, conform.only_one(video.frames, target))
        return video

    def open(self, job: Job, output: OutputPlan) -> VideoStream:
        threads = job.settings.codec_threads
        stream = self.muxer.open(
            self.destination,
            lambda file: add_video_stream(file, output.container, output.encoding, threads, output.target),
        )
        assert stream
        return stream

    def write(self, packets: list[Packet]) -> None:
        for packet in packets:
            if self.is_paced and packet.dts is not None:
                seconds = float(packet.dts * self._plan.info.time_base)
                self._zero = time.monotonic() - seconds if self._zero is None else self._zero
                time.sleep(min(max(self._zero + seconds - time.monotonic(), 0), _LONGEST_PAUSE))
            self.muxer.write(packet, self._stream)

    def finish(self) -> None:
        self.muxer.finish()


@dataclass
class Package:
    """Holds what the sinks of one HLS or DASH package share."""

    streams: list[VideoStream] = field(default_factory=list)
    finished: int = 0


@dataclass
class RungSink(MuxerSink):
    """Writes one of the plan's outputs into a package. All have one muxer, which the first to be opened sets up."""

    package: Package = field(default_factory=Package)
    place: int = 0

    def open(self, job: Job, output: OutputPlan) -> VideoStream:
        streams, outputs = self.package.streams, job.plan.outputs

        def add_all(file: Any) -> VideoStream:
            threads = job.settings.codec_threads
            streams.extend(
                add_video_stream(file, each.container, each.encoding, threads, each.target) for each in outputs
            )
            return streams[0]

        if not streams:
            seconds = job.settings.segment_seconds or SEGMENT_SECONDS
            # HLS counts segments from the start, and DASH each from the last, which may have begun up to a frame late.
            least = seconds - (output.container.packager == "dash") * min(float(1 / output.info.rate), seconds / 2)
            shapes = [Fraction(each.info.width, each.info.height) for each in outputs]
            self.muxer.open(self.destination, add_all, Segmenting([each.rung for each in outputs], shapes, least))
        return streams[self.place]

    def finish(self) -> None:
        self.package.finished += 1
        if self.package.finished == len(self.package.streams):
            self.muxer.finish()
