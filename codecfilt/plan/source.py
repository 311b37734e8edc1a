"""What the source is. It is probed once."""

import itertools
from dataclasses import dataclass, field

from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.bitstream.dolby import DolbyRecord
from codecfilt.media.cropping import Rectangle
from codecfilt.media.input.programme import Programme, probe_programme
from codecfilt.media.input.reader import Reader
from codecfilt.media.output.encoding import MAKER
from codecfilt.media.video import Video, VideoInfo


@dataclass(frozen=True)
class Source:
    """Describes the part of an input that --start and --duration select."""

    name: str
    #: Its frames as the reader gives them.
    info: VideoInfo
    #: True for a pipe or a URL, which can be read only once.
    is_live: bool = False
    programme: Programme = field(default_factory=Programme)
    #: Its frames as they are coded, before the container's crop `shown`. Both are None for frames that come from
    #: memory.
    coded: VideoInfo | None = None
    shown: Rectangle | None = None
    #: The first frame's time, in ticks of `info.time_base`.
    first_pts: int = 0
    #: Its stated length in seconds, if it states one.
    seconds: float | None = None
    #: Users' names of its video's side data, and the keys of its first frame's data.
    side_data: tuple[str, ...] = ()
    frame_data: tuple[str, ...] = ()
    dolby: DolbyRecord | None = None
    #: False for raw, lossless and intra-only video.
    has_frame_types: bool = True
    #: True if codecfilt has encoded it.
    is_ours: bool = False


def opened(reader: Reader, is_live: bool) -> tuple[Source, Video]:
    """Read the first frame. Return what that shows, and the video from its start."""
    video = reader.video()
    first, codec = next(video.frames), reader.stream.codec_context.codec
    source = Source(
        reader.name,
        video.info,
        is_live,
        reader.programme,
        reader.coded,
        reader.shown,
        first.props.pts,
        reader.seconds,
        tuple(reader.side_data),
        tuple(reader.first_data),
        reader.dolby,
        codec.lossy and not codec.intra_only,
        any(key.lower() == "encoder" and value.startswith(MAKER) for key, value in reader.stream.metadata.items()),
    )
    return source, Video(video.info, itertools.chain(iter([first]), video.frames))


def probe_source(
    name: str,
    settings: Settings,
    needs_mean_rate: bool = False,
    control: Control = UNCONTROLLED,
    programme: Programme | None = None,
) -> Source:
    """Probe a file. An output with one frame rate `needs_mean_rate`. A known `programme` is not probed again."""
    programme = programme or probe_programme(name, settings, needs_mean_rate, control)
    with Reader(name, settings, Notices(silent=True), programme=programme, control=control) as reader:
        return opened(reader, is_live=False)[0]
