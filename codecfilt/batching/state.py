"""What a batch keeps on disk so that it can go on after a stop. docs/formats.md describes the format."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from codecfilt.core.errors import CodecfiltError
from codecfilt.core.files import write_atomically

FOLDER = ".codecfilt"
FORMAT = "codecfilt-batch-state"
#: The version that is written. All earlier ones are read.
VERSION = 4


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def _in_any_locale(text: str) -> str:
    """Return what was typed or listed, as Python reads it where the locale is UTF-8."""
    return os.fsencode(text).decode(errors="surrogateescape")


def record_path(out_dir: Path, relative: Path) -> Path:
    """Return where an output's record is. It is named by the bytes of the output's name, in any locale."""
    letters = relative.as_posix()
    portable, local = (out_dir / FOLDER / digest(name) for name in (_in_any_locale(letters), letters))
    earlier = portable != local and (local.exists() or local.with_suffix(".json").exists())
    return (local if earlier else portable).with_suffix(".json")


def read_record(path: Path) -> dict[str, Any] | None:
    """Return a record, or None if it is missing or damaged. Its work is then done again."""
    try:
        record = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        return None
    if record.get("version") not in range(1, VERSION + 1):
        raise CodecfiltError(
            f"{path}: state version {record.get('version')!r} is not known here; "
            "upgrade codecfilt, or use another --out-dir"
        )
    content = record.get("content")
    return content if record.get("check") == digest(content) else None


def write_record(path: Path, content: dict[str, Any]) -> None:
    write_atomically(
        path, json.dumps({"format": FORMAT, "version": VERSION, "check": digest(content), "content": content})
    )
