"""Where an encoder's packets go."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import BinaryIO

from codecfilt.encode.job import Job
from codecfilt.grain.signalling import announce_grain
from codecfilt.media import names
from codecfilt.media.av_types import Packet, Picture, VideoStream, video_codec
from codecfilt.media.output import conform, packet_log
from codecfilt.media.output.destination import Destination
from codecfilt.media.output.encoder_plan import EncoderPlan, plan_encoder
from codecfilt.media.output.encoding import add_video_stream, detached_stream
from codecfilt.media.output.losses import plan_and_warn
from codecfilt.media.output.muxer import Muxer
from codecfilt.media.video import Video, VideoInfo


class Sink:
    """Takes packets and keeps none. An encode asks only its first sink to `plan`, `conform` and `open`."""

    def watch_input(self, video: Video) -> Video:
        """Return the frames that are about to be filtered."""
        return video

    def plan(self, job: Job, info: VideoInfo) -> EncoderPlan:
        return plan_encoder(info, job.container, job.settings)

    def conform(self, job: Job, video: Video, plan: EncoderPlan) -> Video:
        return video

    def open(self, job: Job, plan: EncoderPlan) -> VideoStream:
        return announce_grain(detached_stream(plan, job.settings, job.target), plan, job.target)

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

    def as_part_of_whole(self) -> float:
        """Return an excerpt's bytes, with its opening keyframe counted only as often as the whole would have one."""
        if len(self.sizes) < 2:
            return sum(self.sizes)
        keyframe, *others = self.sizes
        chance = min(len(self.sizes) / self._plan.encoder.keyframe_interval, 1)
        return chance * keyframe + (1 - chance) * min(keyframe, statistics.fmean(others)) + sum(others)


@dataclass
class Decoder(Sink):
    """Decodes the packets, and hands each picture to `show`."""

    show: Callable[[Picture], object]
    #: Synthetic grain would count as error in a score.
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

    def open(self, job: Job, plan: EncoderPlan) -> VideoStream:
        stream = announce_grain(detached_stream(plan, job.settings, job.target, job.container), plan, job.target)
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

    def plan(self, job: Job, info: VideoInfo) -> EncoderPlan:
        self.info, self.planned = info, plan_and_warn(info, job.target, job.container, job.settings, job.notices)
        return self.planned

    def conform(self, job: Job, video: Video, plan: EncoderPlan) -> Video:
        if plan.counts_frames:
            video = conform.at_planned_rate(video, plan, job.container, self.muxer.has_audio, job.target, job.notices)
        if job.container.muxer == "image2" and not names.is_sequence(job.target):
            video = Video(video.info, conform.only_one(video.frames, job.target))
        return video

    def open(self, job: Job, plan: EncoderPlan) -> VideoStream:
        stream = self.muxer.open(
            self.destination,
            lambda output: announce_grain(add_video_stream(output, plan, job.settings, job.target), plan, job.target),
        )
        assert stream
        return stream

    def write(self, packets: list[Packet]) -> None:
        for packet in packets:
            self.muxer.write(packet, self._stream)

    def finish(self) -> None:
        self.muxer.finish()
