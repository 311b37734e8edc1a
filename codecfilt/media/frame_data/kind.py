"""What a kind of frame data must say of itself."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from codecfilt.core.notices import Notices
from codecfilt.media.bitstream.bits import BitstreamError
from codecfilt.media.bitstream.messages import Found
from codecfilt.media.bitstream.writers import Message
from codecfilt.media.video import Video, VideoInfo


class Decoded(NamedTuple):
    """Holds what the decoder says of one picture."""

    codec: str
    width: int
    height: int
    #: By FFmpeg's names of the types.
    side_data: Mapping[str, Any]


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

    #: True if it describes HDR, and so must go when the video is mapped to SDR or cut to eight bits.
    is_hdr: ClassVar[bool] = False
    #: True if it holds only while the picture is not cropped or rearranged.
    needs_layout: ClassVar[bool] = False
    #: True if it may tell the place or a serial number.
    is_private: ClassVar[bool] = False

    def owns(self, message: Found) -> bool:
        """Return whether a message in a source's packet is of this kind. The first kind that says so gets it."""
        return False

    def read(self, picture: Decoded, messages: Sequence[Found]) -> Any:
        """Return a decoded picture's value or None. `messages` are those of its packet that this kind `owns`."""
        return tuple(messages) or None

    def fits(self, value: Any, codec: str) -> bool:
        """Return whether this codec's packets can carry the value."""
        return codec in self.codecs

    def at_new_rate(self, video: Video) -> Video:
        """Return a video whose frame rate has just been changed, with values that suit the new rate."""
        return video

    def messages(self, value: Any, codec: str, info: VideoInfo, pts: int) -> Sequence[Message]:
        """Return what is written into the packet of the frame with this value and time."""
        return value  # type: ignore[no-any-return]

    def is_missed(self, value: Any) -> bool:
        """Return whether losing this value is worth a warning."""
        return True

    def warn_of_loss(self, target: str, notices: Notices, error: BitstreamError | None) -> None:
        """Say that a value was dropped: since the codec cannot carry it, or because of an `error` in the packet."""
        notices.lost("side_data", f"{target}: the source's {self.name} is dropped; --codec {self.codecs[0]} keeps it")
