"""The film grain that players are to add to a frame."""

import zlib
from collections.abc import Sequence

from codecfilt.core.errors import CodecfiltError
from codecfilt.core.notices import Notices
from codecfilt.media.bitstream import sei
from codecfilt.media.bitstream.bits import BitstreamError
from codecfilt.media.bitstream.film_grain import Grain
from codecfilt.media.bitstream.messages import T35, Found, Sei
from codecfilt.media.bitstream.writers import Av1FilmGrain, Message
from codecfilt.media.frame_data.kind import Decoded, Kind
from codecfilt.media.video import VideoInfo


def _seed(pts: int) -> int:
    """Return a random seed that goes by the frame's time, so that it does not matter where a run starts."""
    return zlib.crc32(str(pts).encode()) % 0xFFFF + 1


def grain_error(target: str, cause: BitstreamError | None) -> CodecfiltError:
    return CodecfiltError(
        f"{target}: grain cannot be written into what the encoder made, since {cause}; "
        "leave out --grain, or any --encoder-option"
    )


class FilmGrain(Kind):
    """The value is a `Grain`, or None for a frame that gets none in a video that has grain elsewhere."""

    key, name = "grain", "film grain"

    def owns(self, message: Found) -> bool:
        """The decoder has put a source's own grain into its pictures, so `read` gives nothing."""
        return isinstance(message, T35) and message.payload.startswith(sei.AOM_GRAIN)

    def read(self, picture: Decoded, messages: Sequence[Found]) -> None:
        return None

    def messages(self, value: Grain | None, codec: str, info: VideoInfo, pts: int) -> Sequence[Message]:
        if codec == "av1":
            return [Av1FilmGrain(value.av1 if value else None, _seed(pts))]
        if codec == "hevc":
            chroma = None if info.pixels.family == "gray" else info.pixels.subsampling[::-1]
            size = info.width, info.height
            return [T35(sei.av1_film_grain_param_sets(value.av1 if value else None, _seed(pts), size, chroma))]
        return [Sei(sei.FILM_GRAIN_CHARACTERISTICS, sei.film_grain_characteristics(value.h274))] if value else []

    def warn_of_loss(self, target: str, notices: Notices, error: BitstreamError | None) -> None:
        """Raise, since the user has asked for the grain."""
        raise grain_error(target, error) from error
