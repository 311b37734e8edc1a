"""All kinds of frame data, and the reading of a picture's."""

from collections.abc import Mapping
from typing import Any

from codecfilt.media.frame_data.captions import Captions
from codecfilt.media.frame_data.grain import FilmGrain
from codecfilt.media.frame_data.kind import Kind

#: By key, in the order in which their messages are written.
KINDS: dict[str, Kind] = {kind.key: kind for kind in (FilmGrain(), Captions())}


def read_frame_data(side_data: Mapping[str, Any]) -> dict[str, Any]:
    """Return a decoded picture's values by key."""
    return {key: value for key, kind in KINDS.items() if (value := kind.read(side_data)) is not None}
