"""Hitting --size: the bitrate to start from, and the loop that corrects it."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from codecfilt.core import process, scratch
from codecfilt.core.encoders import encoder_named
from codecfilt.core.errors import CodecfiltError
from codecfilt.encode.file import TranscodeResult
from codecfilt.encode.job import Job
from codecfilt.encode.passes import MOST_CORRECTION, bounded
from codecfilt.media import names
from codecfilt.media.output.destination import Destination

T = TypeVar("T")

MOST_ATTEMPTS = 4  # each costs a whole encode
_LEAST_FILL = 0.95  # a file that fills this fraction of --size is near enough
_AIM = 0.98  # The share of --size that is aimed at, which leaves room for a miss on either side.
_LEAST_AIM = 0.9  # Where other streams take nearly all of --size, the video aims at this share of what they leave.
_INFLATED = 1.1  # an output this many times its source's size gets a warning
_VIDEO_HEADER_BYTES = 600  # Bytes for the video's parameter sets and for its stream's entry in the container.
_LEAST_BITRATE = 2000  # In bits a second. Encoders count in whole kilobits, and fail at 1.


def bytes_beside_video(job: Job) -> int:
    """Return the size of an output with all streams but the video, as they are copied or converted.

    The trial file has no video stream at all. With an empty one, FFmpeg would hold the other streams in memory while it
    waited for VP9's first packet.
    """
    if not job.output.container.audio_codec:
        return 0
    job = job.quiet()
    with scratch.folder() as folder, job.reader(all_streams=True) as reader:
        path, muxer = Path(folder, "rest"), job.muxer(replace(job.output, target=job.source), reader)
        if muxer.carries_others:
            try:
                reader.read_until(reader.begin or reader.shift)  # cover art comes first, and the header needs it
                muxer.open(Destination(names.file_url(path), path, seekable=True), None)
                reader.read_until(None)
                muxer.finish()
            finally:
                muxer.abandon()
        return _VIDEO_HEADER_BYTES + (path.stat().st_size if path.exists() else 0)


def first_bitrate(job: Job, frames: float, seconds: float, other_bytes: int) -> int:
    """Return the bitrate at which this many frames should fill --size."""
    assert job.output.rate.size
    rest = other_bytes + round(job.output.container.bytes_per_frame * frames)
    bitrate = round(
        8 * _room_for_video(job.output.rate.size, rest) / (1 + job.output.container.overhead_share) / seconds
    )
    if bitrate < _LEAST_BITRATE:
        raise CodecfiltError(
            f"{job.source}: --size {job.output.rate.size} leaves no room for the picture beside {rest} bytes of "
            "audio and container; give more, or a lower --audio-bitrate",
            code="out_of_reach",
        )
    return bitrate


def _room_for_video(wanted: int, rest: float) -> float:
    """Return the bytes of video to aim at, given the bytes of the `rest`, which are known exactly."""
    return max(_AIM * wanted - rest, _LEAST_AIM * (wanted - rest))


class _Missed(Exception):
    """Discards an attempt that missed --size. Its argument is the factor on the bitrate for the next attempt."""


def fit_size(
    job: Job, write: Callable[[Callable[[float, int], None]], T], rescale: Callable[[float], None], attempt: int = 1
) -> T:
    """Call `write` until its file has the job's --size, if any, and `rescale` the bitrate after each miss.

    `write` is given a check. Before it keeps its file, it must call that with the bytes of the video and of the file.
    """

    def check(video: float, total: int) -> None:
        if not (wanted := job.output.rate.size):
            return
        if total > wanted and attempt >= MOST_ATTEMPTS:
            raise CodecfiltError(
                f"{job.output.target}: the encoder cannot get under {wanted} bytes ({total} at the last try); "
                "give a larger --size, or scale the picture down with --post-vf",
                code="out_of_reach",
            )
        factor = _room_for_video(wanted, total - video) / max(video, 1)
        could_grow = total < _LEAST_FILL * wanted and attempt < MOST_ATTEMPTS - 1 and factor <= MOST_CORRECTION
        if total > wanted or could_grow:
            raise _Missed(bounded(factor))

    while True:
        try:
            return write(check)
        except _Missed as missed:
            rescale(missed.args[0])
        attempt += 1
        process.release_memory()


def remark_on_size(job: Job, total: int, before: int | None) -> None:
    """Warn of a file of `total` bytes that is far under --size, or larger than its source of `before` bytes."""
    target = job.output.target
    if (wanted := job.output.rate.size) and total < _LEAST_FILL * wanted:
        job.notices.changed(
            "size_not_filled",
            f"{target}: it takes only {total / wanted:.0%} of --size, since the encoder found no use for more",
        )
    if wanted and before and total > _INFLATED * before:
        job.notices.changed(
            "larger_than_source",
            f"{target}: --size makes it {total / before:.1f} times as large as its source, which fits already; "
            "keep the source, or give --crf instead",
        )


def warn_if_larger(job: Job, result: TranscodeResult) -> None:
    """Warn of a result that takes more room than its source. With --size, `remark_on_size` has done so."""
    is_excerpt = job.settings.start or job.settings.duration
    before = result.excerpt_bytes if is_excerpt else result.source_bytes
    compresses = encoder_named(result.codec).rate_control  # whoever asks for raw or lossless video expects it to grow
    is_named = any(notice.code == "larger_than_source" for notice in job.notices.all)
    if before and result.bytes and result.bytes > before and compresses and not is_named:
        job.notices.changed(
            "larger_than_source",
            f"{job.output.target}: it is larger than its source, by {result.bytes / before - 1:.0%}; "
            "keep the source, or ask for a lower quality",
        )
