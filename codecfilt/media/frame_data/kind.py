"""What a kind of frame data must say of itself."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from codecfilt.core.notices import Notices
from codecfilt.media.bitstream.bits import BitstreamError
from codecfilt.media.bitstream.writers import Message
from codecfilt.media.video import Video, VideoInfo


class Kind:
    """Describes one kind. A frame's value of it is `frame.props.data[kind.key]`, and must be fit for `pickle`."""

    key: ClassVar[str]
    #: What users call it.
    name: ClassVar[str]
    #: False for a description of its frame, which is repeated and dropped with that frame. True for a piece of a
    #: stream of bytes, which must come exactly once: a dropped frame passes its piece on, and a repeat has none.
    is_stream: ClassVar[bool] = False
    #: The codecs, by FFmpeg's names, whose packets can carry it.
    codecs: ClassVar[tuple[str, ...]] = ("h264", "hevc", "av1")

    def read(self, side_data: Mapping[str, Any]) -> Any:
        """Return a decoded picture's value or None, given its side data by FFmpeg's names of the types."""
        return None

    def at_new_rate(self, video: Video) -> Video:
        """Return a video whose frame rate has just been changed, with values that suit the new rate."""
        return video

    def messages(self, value: Any, codec: str, info: VideoInfo, pts: int) -> Sequence[Message]:
        """Return what is written into the packet of the frame with this value and time."""
        raise NotImplementedError

    def is_missed(self, value: Any) -> bool:
        """Return whether losing this value is worth a warning."""
        return True

    def warn_of_loss(self, target: str, notices: Notices, error: BitstreamError | None) -> None:
        """Say that a value was dropped: since the codec cannot carry it, or because of an `error` in the packet."""
        notices.lost("side_data", f"{target}: the source's {self.name} is dropped; --codec {self.codecs[0]} keeps it")
