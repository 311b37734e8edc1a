"""All kinds of frame data, and the reading of a picture's."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from codecfilt.media.bitstream.messages import Found
from codecfilt.media.frame_data.captions import Captions
from codecfilt.media.frame_data.dynamic_hdr import DolbyVision, Hdr10Plus, HdrVivid
from codecfilt.media.frame_data.grain import FilmGrain
from codecfilt.media.frame_data.kind import Decoded, Kind
from codecfilt.media.frame_data.user_data import ActiveFormat, Enhancement, UserData

#: By key, in the order in which their messages are written. `UserData` takes what the others leave, and so comes last.
KINDS: dict[str, Kind] = {
    kind.key: kind()
    for kind in (FilmGrain, Captions, DolbyVision, Hdr10Plus, HdrVivid, ActiveFormat, Enhancement, UserData)
}


def by_kind(messages: Iterable[Found]) -> dict[str, list[Found]]:
    """Return a packet's messages by the key of their kind. Those of no kind describe the old encode."""
    found = defaultdict(list)
    for message in messages:
        if key := next((key for key, kind in KINDS.items() if kind.owns(message)), None):
            found[key].append(message)
    return dict(found)


def read_frame_data(picture: Decoded, messages: dict[str, list[Found]]) -> dict[str, Any]:
    """Return a decoded picture's values by key, given its packet's messages as `by_kind` sorts them."""
    return {
        key: value for key, kind in KINDS.items() if (value := kind.read(picture, messages.get(key, ()))) is not None
    }
