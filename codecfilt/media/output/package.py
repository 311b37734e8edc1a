"""HLS and DASH: the names of a package's files, the options of FFmpeg's muxers, and where those write."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from codecfilt.core import files, scratch
from codecfilt.core.errors import UsageError
from codecfilt.media.output.destination import Destination

_PLAYLISTS = (".m3u8", ".mpd")
_SWITCHING = "urn:mpeg:dash:adaptation-set-switching:2016"
_TEMPLATE_SIGNS = "%"  # FFmpeg expands these in the whole path of a segment


def _stem(target: str) -> str:
    """Return what the names of the other files start with. They stand in URLs and in FFmpeg's templates."""
    return re.sub(r"[^A-Za-z0-9_.-]", "_", Path(target).stem)


def existing_files(target: str) -> list[Path]:
    """Return the files beside `target` that writing its package could replace."""
    folder = Path(target).parent
    shape = re.compile(
        rf"{re.escape(_stem(target))}-(?:\d+p?|audio\d+)(?:\.m3u8|-init\.mp4|-\d{{5,}}\.m4s)", re.IGNORECASE
    )
    return [folder / name for name in sorted(os.listdir(folder)) if shape.fullmatch(name)] if folder.is_dir() else []


@contextlib.contextmanager
def open_package(target: str, overwrite: bool, mode: int, is_live: bool) -> Iterator[Destination]:
    """Yield where the muxer writes.

    The files get their names when all are complete, but those of live input at once.
    """
    final = Path(target).absolute()
    is_plain = _TEMPLATE_SIGNS not in str(final.parent)
    if is_live and not is_plain:
        raise UsageError(f"{target}: FFmpeg cannot write segments into a folder with % in its name; choose another")
    if is_live:
        yield Destination(str(final), final.parent, seekable=True, in_place=True)
        return
    try:
        with contextlib.ExitStack() as stack:
            files.remove_abandoned(final.parent)
            folder = files.partial_name(final if is_plain else stack.enter_context(scratch.folder()) / "any")
            folder.mkdir(0o700)
            stack.callback(files.remove, folder)
            yield Destination(str(folder / final.name), folder, seekable=True)
            # Each playlist comes after all that it names.
            for path in sorted(folder.iterdir(), key=lambda path: (path.name == final.name, path.suffix in _PLAYLISTS)):
                path.chmod(path.stat().st_mode & mode)
                files.move_over(path, final.with_name(path.name), overwrite)
    except OSError as error:
        raise files.write_error(target, error) from error


class Segmenting(NamedTuple):
    #: The height of each rung, or one None without a ladder.
    rungs: Sequence[int | None]
    #: The width of each rung's picture over its height.
    shapes: Sequence[Fraction]
    #: A segment ends at the first keyframe after this long.
    seconds: float


def _adaptation_sets(shapes: Sequence[Fraction], audio: Sequence[int]) -> str:
    """Group the streams of a DASH manifest.

    FFmpeg refuses a set whose pictures differ in shape at all, as 854x480 and 1280x720 do. Such rungs get sets of their
    own, with DASH's property that lets a player switch between sets.
    """
    videos = [[place for place, shape in enumerate(shapes) if shape == each] for each in dict.fromkeys(shapes)]
    sets = []
    for number, streams in enumerate([*videos, *([index] for index in audio)]):
        others = ",".join(str(other) for other in range(len(videos)) if other != number)
        switching = f'descriptor=<SupplementalProperty schemeIdUri="{_SWITCHING}" value="{others}"/>,'
        is_switched = number < len(videos) and bool(others)
        sets.append(f"id={number},{switching * is_switched}streams={','.join(map(str, streams))}")
    return " ".join(sets)


def muxing(
    packager: str, destination: Destination, segmenting: Segmenting, audio: Sequence[tuple[int, str | None]]
) -> tuple[str, dict[str, str]]:
    """Return the name to open and the muxer's options.

    `audio` has the index and the language of each audio stream. Paths get forward slashes, since the muxers find
    the playlist's folder by those alone.
    """
    rungs, shapes, seconds = segmenting
    playlist, stem = Path(destination.url), _stem(destination.url)
    if packager == "dash":
        return playlist.as_posix(), {
            "seg_duration": f"{seconds:.6f}",
            "dash_segment_type": "mp4",
            "adaptation_sets": _adaptation_sets(shapes, [index for index, _ in audio]),
            "init_seg_name": f"{stem}-$RepresentationID$-init.mp4",
            "media_seg_name": f"{stem}-$RepresentationID$-$Number%05d$.m4s",
        }
    options = {
        "hls_time": f"{seconds:.6f}",
        "hls_playlist_type": "event" if destination.in_place else "vod",
        "hls_segment_type": "fmp4",
        "hls_flags": "independent_segments" + "+temp_file" * destination.in_place,
    }
    has_master = bool(rungs[0]) or len(audio) > 1
    names = [f"{rung}p" if rung else "0" for rung in rungs]
    variant = "%v" if len(rungs) + len(audio) * has_master > 1 else names[0]  # FFmpeg expands %v only among several
    options["hls_fmp4_init_filename"] = f"{stem}-{variant}-init.mp4"
    options["hls_segment_filename"] = playlist.with_name(f"{stem}-{variant}-%05d.m4s").as_posix()
    if not has_master:
        return playlist.as_posix(), options
    streams = [f"v:{n},name:{name}{',agroup:audio' * bool(audio)}" for n, name in enumerate(names)]
    for number, (_, code) in enumerate(audio):
        language = f",language:{code}" if re.fullmatch("[a-z]{3}", code or "") and code != "und" else ""
        streams.append(f"a:{number},name:audio{number},agroup:audio{language}{',default:yes' * (not number)}")
    options |= {"master_pl_name": playlist.name, "var_stream_map": " ".join(streams)}
    return playlist.with_name(f"{stem}-{variant}.m3u8").as_posix(), options
