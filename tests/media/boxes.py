"""Reading and changing the boxes of the tests' MP4 files, without the code that is tested."""

import struct
from pathlib import Path

_NESTED = (b"moov", b"trak", b"edts", b"mdia", b"minf", b"stbl")


def box(kind, *parts):
    return struct.pack(">I", 8 + sum(map(len, parts))) + kind + b"".join(parts)


def _rewritten(data, change):
    result, at = b"", 0
    while at < len(data):
        size, kind = struct.unpack_from(">I4s", data, at)
        body = data[at + 8 : at + size]
        result, at = result + box(kind, change(kind, _rewritten(body, change) if kind in _NESTED else body)), at + size
    return result


def rewrite(name, change):
    """Passes each box's type and content through `change`. The `moov` must come last, so that no sample moves."""
    Path(name).write_bytes(_rewritten(Path(name).read_bytes(), change))


def append_to(name, parent, *added):
    rewrite(name, lambda kind, body: body + b"".join(added) * (kind == parent))


def contents(name, wanted):
    found = []
    _rewritten(Path(name).read_bytes(), lambda kind, body: (kind == wanted and found.append(body)) or body)
    return found
