"""What a name that the user typed stands for. FFmpeg is never left to guess that from the name."""

import os
import re
from pathlib import Path

from codecfilt.core import files, system

PIPE = "-"
#: In the name of a ladder's output, this becomes each rung's height.
RUNG = "%v"
IMAGE_CODECS = {
    **{".png": "png", ".jpg": "mjpeg", ".jpeg": "mjpeg", ".tif": "tiff", ".tiff": "tiff"},
    **{".bmp": "bmp", ".dpx": "dpx", ".pgm": "pgm", ".ppm": "ppm"},
}
# FFmpeg reads these pictures too.
_READ_ONLY_IMAGES = (
    ".exr .tga .webp .jp2 .j2k .j2c .jpc .jls .jxl .dds .hdr .pam .pbm .pfm .phm .pnm .pcx .psd .qoi .sgi"
)
_READ_ONLY_IMAGES += " .ras .sun .xbm .xpm .xwd .fits .pct .pict .pix .jfif .jpe .dng .cri .vbn .wbmp .gif .avif"
_NUMBER = re.compile(r"%(0\d)?d")
_FILE_URL = re.compile(r"file:(?://([^/]*))?(/.*)", re.IGNORECASE | re.DOTALL)
_PLAYLIST_MARKS = (b"#EXTM3U", b"ffconcat version")
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")


def as_path(name: str) -> str:
    """Return a file: URL as the path that it names. Any other name stays as it is."""
    url = _FILE_URL.fullmatch(name)
    if not url or os.path.exists(name):
        return name
    return system.path_of_url((url[1] or "").lower(), url[2])


def is_url(name: str) -> bool:
    return bool(_URL.match(name)) and not os.path.exists(name) and not _FILE_URL.fullmatch(name)


def is_stream(name: str) -> bool:
    """Return whether it is standard output, a named pipe, a device or a URL."""
    return name == PIPE or is_url(name) or (os.path.exists(name) and not os.path.isfile(name))


def is_image(name: str) -> bool:
    return Path(name).suffix.lower() in (*IMAGE_CODECS, *_READ_ONLY_IMAGES.split())


def is_sequence(name: str) -> bool:
    """Return whether it is a picture's name with one %d or %04d in it, unless a file has just that name."""
    return is_image(name) and len(_NUMBER.findall(Path(name).name)) == 1 and not os.path.exists(name)


def _around_number(pattern: str) -> tuple[str, str, str]:
    before, digits, after = _NUMBER.split(Path(pattern).name)
    return before, digits or "", after


def numbered(pattern: str, number: int) -> Path:
    before, digits, after = _around_number(pattern)
    return Path(pattern).with_name(f"{before}{number:{digits}d}{after}")


def sequence_files(pattern: str) -> dict[int, Path]:
    """Return the existing files of a sequence, by rising number."""
    before, _, after = _around_number(pattern)
    # the file system decides later whether letter case matters
    shape = re.compile(rf"{re.escape(before)}([0-9]+){re.escape(after)}", re.IGNORECASE)
    folder = Path(pattern).parent
    numbers = {
        int(match[1]) for name in (os.listdir(folder) if folder.is_dir() else ()) if (match := shape.fullmatch(name))
    }
    return {number: numbered(pattern, number) for number in sorted(numbers) if numbered(pattern, number).exists()}


def local_files(name: str) -> list[Path]:
    """Return the files that reading `name` opens."""
    if name == PIPE or is_url(name):
        return []
    name = as_path(name)
    return list(sequence_files(name).values()) if is_sequence(name) else [Path(name)]


def listed_files(path: Path, depth: int = 3) -> list[Path]:
    """Return the files that a playlist names, and those that they name. Empty if it is no playlist."""
    try:
        if not depth or not path.is_file():
            return []
        with path.open("rb") as file:
            start = file.read(32)
            text = (
                os.fsdecode(start + file.read())
                if start.removeprefix(b"\xef\xbb\xbf").startswith(_PLAYLIST_MARKS)
                else ""
            )
    except OSError:
        return []
    lines = [re.sub(r"^file\s+|\\(?=.)|'", "", line.strip()) for line in text.splitlines()]
    found = [path.parent / as_path(name) for name in (*lines, *text.splitlines(), *re.findall('URI="([^"]*)"', text))]
    found = [each for each in dict.fromkeys(found) if os.path.isfile(each)]
    return found + [inner for each in found for inner in listed_files(each, depth - 1)]


def could_number(pattern: str, path: str) -> bool:
    """Return whether writing the sequence `pattern` could write `path`."""
    before, _, after = _around_number(pattern)
    shape = re.escape(files.folded(f"{before}\0{after}")).replace("\0", "([0-9]+)")
    number = re.fullmatch(shape, files.folded(Path(path).name))
    return bool(number and files.are_one_name(numbered(pattern, int(number[1])), path))


def file_url(path: str | Path) -> str:
    return f"file:{os.path.abspath(path)}"


def sequence_url(pattern: str) -> str:
    """Return the URL, with every percent sign but the number's doubled."""
    before, digits, after = _around_number(pattern)
    head = os.path.join(os.path.abspath(Path(pattern).parent), before)
    return f"file:{head.replace('%', '%%')}%{digits}d{after.replace('%', '%%')}"
