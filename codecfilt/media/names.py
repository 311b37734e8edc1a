"""What a name that the user typed stands for. FFmpeg is never left to guess that from the name."""

import os
import re
from pathlib import Path

PIPE = "-"
IMAGE_CODECS = {
    **{".png": "png", ".jpg": "mjpeg", ".jpeg": "mjpeg", ".tif": "tiff", ".tiff": "tiff"},
    **{".bmp": "bmp", ".dpx": "dpx", ".pgm": "pgm", ".ppm": "ppm"},
}
_NUMBER = re.compile(r"%(0\d)?d")
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")


def is_url(name: str) -> bool:
    return bool(_URL.match(name)) and not os.path.exists(name)


def is_image(name: str) -> bool:
    return Path(name).suffix.lower() in IMAGE_CODECS


def is_sequence(name: str) -> bool:
    """A picture's name with one %d or %04d in it, unless a file has just that name."""
    return is_image(name) and len(_NUMBER.findall(Path(name).name)) == 1 and not os.path.exists(name)


def _around_number(pattern: str) -> tuple[str, str, str]:
    before, digits, after = _NUMBER.split(Path(pattern).name)
    return before, digits or "", after


def numbered(pattern: str, number: int) -> Path:
    before, digits, after = _around_number(pattern)
    return Path(pattern).with_name(f"{before}{number:{digits}d}{after}")


def sequence_files(pattern: str) -> dict[int, Path]:
    """The existing files of a sequence, by rising number."""
    before, _, after = _around_number(pattern)
    shape, folder = re.compile(rf"{re.escape(before)}([0-9]+){re.escape(after)}"), Path(pattern).parent
    numbers = {
        int(match[1]) for name in (os.listdir(folder) if folder.is_dir() else ()) if (match := shape.fullmatch(name))
    }
    return {number: numbered(pattern, number) for number in sorted(numbers) if numbered(pattern, number).exists()}


def local_files(name: str) -> list[Path]:
    """The files that reading `name` opens."""
    if name == PIPE or is_url(name):
        return []
    return list(sequence_files(name).values()) if is_sequence(name) else [Path(name)]


def file_url(path: str | Path) -> str:
    return f"file:{os.path.abspath(path)}"


def sequence_url(pattern: str) -> str:
    """With every percent sign but the number's doubled."""
    before, digits, after = _around_number(pattern)
    head = os.path.join(os.path.abspath(Path(pattern).parent), before)
    return f"file:{head.replace('%', '%%')}%{digits}d{after.replace('%', '%%')}"
