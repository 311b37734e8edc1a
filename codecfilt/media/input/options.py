"""--input-option: what the user may tell FFmpeg's demuxers and protocols."""

import ctypes
from collections.abc import Mapping

import av.format

from codecfilt.core.errors import UsageError
from codecfilt.core.system import linked_library

# These keep a playlist or a server from opening what the user never named, and a header from claiming all memory.
_GUARDS = (
    "protocol_whitelist",
    "protocol_blacklist",
    "format_whitelist",
    "max_pixels",
    "safe",
    "enable_drefs",
    "use_absolute_path",
)
_SEARCH_ALL_CLASSES = 3  # AV_OPT_SEARCH_CHILDREN and AV_OPT_SEARCH_FAKE_OBJ


def check(options: Mapping[str, str]) -> None:
    for key in options:
        if key in _GUARDS:
            raise UsageError(f"--input-option {key} would lift a guard on what an input may open; leave it out")
        if not _is_known(key):
            raise UsageError(f"--input-option {key}: no demuxer or protocol has this option; check the spelling")


def _is_known(key: str) -> bool:
    """Return whether FFmpeg has this option. PyAV ignores an unknown one, so libavformat is asked directly."""
    try:
        root = linked_library(av.format.__file__, "avformat").avformat_get_class
        find = linked_library(av.format.__file__, "avutil").av_opt_find
    except (OSError, AttributeError):
        return True
    root.restype = find.restype = ctypes.c_void_p
    name = key.encode(errors="replace")
    return bool(find(ctypes.byref(ctypes.c_void_p(root())), name, None, 0, _SEARCH_ALL_CLASSES))
