"""Which files a batch takes, and where each one goes."""

import fnmatch
import functools
import glob
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import NamedTuple

from codecfilt.batching import state
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.files import PARTIAL_SUFFIX
from codecfilt.core.notices import Notices
from codecfilt.core.settings import ARCHIVE, WEB, Settings
from codecfilt.media import names
from codecfilt.media.output import rehearsal
from codecfilt.media.output.containers import CONTAINERS, Container

_VIDEO_SUFFIXES = {*CONTAINERS, "3g2", "asf", "divx", "dv", "m2t", "m2v", "mod", "mxf", "ogv", "tod", "vro", "wmv"}
_VIDEO_SUFFIXES -= {name for name, container in CONTAINERS.items() if container.packager}  # a playlist is copied
# Old containers that cannot hold a modern encode with all its tracks. A batch writes Matroska in their place.
_OUTGROWN = ("3gp", "flv", "mpeg", "mpg", "vob")
# The bins, snapshots, previews and indexes of NAS systems, Windows, macOS and Linux, and our own working files.
_HOUSEKEEPING = (
    *("@eadir", "@recycle", "@recently-snapshot", "#recycle", "#snapshot", ".@__thumb", ".recycle", ".snapshot"),
    *("$recycle.bin", "recycler", "system volume information", "thumbs.db"),
    *(".trashes", ".spotlight-v100", ".fseventsd", ".temporaryitems", ".documentrevisions-v100"),
    *(".trash", ".trash-[0-9]*", ".thumbnails", ".snapshots", "lost+found"),
    *(state.FOLDER, f".*{PARTIAL_SUFFIX}"),
)
_IS_HOUSEKEEPING = re.compile("|".join(map(fnmatch.translate, _HOUSEKEEPING)), re.IGNORECASE)
_NAMES_SHOWN = 3
#: The reasons for which a file or folder is neither encoded nor copied, as the JSON gives them.
EXCLUDED, BIN_OR_PREVIEW, PIPE_OR_DEVICE = "excluded", "bin_or_preview", "pipe_or_device"


class Entry(NamedTuple):
    source: Path
    #: Its path below the folder that the user named, which is also that of its copy within the output folder.
    relative: Path


@dataclass
class Inputs:
    #: Each video, with its output's usual path within the output folder.
    videos: list[tuple[Entry, Path]] = field(default_factory=list)
    #: With --copy-rest, all other files, and the symbolic links.
    others: list[Entry] = field(default_factory=list)
    links: list[Entry] = field(default_factory=list)
    #: The folders that were walked, each before those inside it.
    folders: list[Entry] = field(default_factory=list)
    #: Each `source` that is left out, with its `reason`.
    left_out: list[dict[str, str]] = field(default_factory=list)


def find_inputs(
    inputs: Sequence[str], out_dir: Path, settings: Settings, exclude: Sequence[str], copy_rest: bool, notices: Notices
) -> Inputs:
    found, seen = Inputs(), set[tuple[str, Path]]()
    patterns = [PurePath(pattern).as_posix() for pattern in exclude]  # without a leading ./ or a final slash

    for name in _expanded(inputs):
        if name == names.PIPE or names.is_url(name):
            raise UsageError(f"{name}: batch takes files and folders; use `codecfilt denoise` for a pipe or URL")
        path, is_folder, not_videos = Path(name), os.path.isdir(name), []
        entries = _walk(path, out_dir, patterns, copy_rest) if is_folder else [Entry(path, Path(path.name))]
        for entry in entries:
            source, place = entry.source, (os.path.abspath(entry.source), entry.relative)
            if place in seen:  # it was named twice
                continue
            seen.add(place)
            if reason := _why_left_out(entry, patterns, is_named=not is_folder):
                found.left_out.append({"source": str(source), "reason": reason})
                if reason == PIPE_OR_DEVICE:
                    notices.changed("files_skipped", f"{source}: it is a pipe, socket or device, and is passed over")
            elif source.is_dir() and (source == path or not source.is_symlink()):
                found.folders.append(entry)
            elif not is_folder or (_is_video(entry) and not (copy_rest and _links_into(source, path))):
                found.videos.append((entry, output_name(entry.relative, settings, notices)))
            elif copy_rest:
                (found.links if source.is_symlink() else found.others).append(entry)
            elif not _is_hidden(entry):
                not_videos.append(source.name)
        if not_videos:
            shown = ", ".join(not_videos[:_NAMES_SHOWN]) + ", ..." * (len(not_videos) > _NAMES_SHOWN)
            notices.changed(
                "files_skipped",
                f"{path}: {len(not_videos)} skipped as not video or as linked folders ({shown}); "
                f"name them to include them",
            )
    # Once an archive is made, its sources may be gone until next month's arrive.
    if not (found.videos or found.others or found.links or (found.folders and (out_dir / state.FOLDER).is_dir())):
        raise CodecfiltError(
            f"{', '.join(inputs)}: no video files found; check the folder, or name the files", code="bad_input"
        )
    return found


def all_files(folder: Path, apart_from: Path) -> tuple[list[Entry], list[dict[str, str]]]:
    """Return the files and links below a folder; and the bins, previews and devices, each with its reason."""
    entries, left_out = [], []
    for entry in _walk(folder, apart_from, (), with_hidden=True):
        if reason := _why_left_out(entry, ()):
            left_out.append({"source": str(entry.source), "reason": reason})
        elif entry.relative.name and (entry.source.is_symlink() or not entry.source.is_dir()):
            entries.append(entry)
    return entries, left_out


def videos_among(inputs: Sequence[str]) -> list[Entry]:
    """Return the files that are named, and the videos in the folders that are."""
    found: dict[str, Entry] = {}
    for name in _expanded(inputs):
        if name == names.PIPE or names.is_url(name):
            raise UsageError(f"{name}: a pipe or URL cannot be one of several inputs; give it alone")
        below = (e for e in _walk(Path(name), Path(os.devnull), (), False) if _is_video(e) and not _why_left_out(e, ()))
        for entry in below if os.path.isdir(name) else [Entry(Path(name), Path(Path(name).name))]:
            found.setdefault(os.path.abspath(entry.source), entry)
    if not found:
        raise CodecfiltError(
            f"{', '.join(inputs)}: no video files found; check the folder, or name the files", code="bad_input"
        )
    return list(found.values())


def has_video_suffix(path: Path) -> bool:
    return path.suffix.lower()[1:] in _VIDEO_SUFFIXES


def _is_hidden(entry: Entry) -> bool:
    return any(part.startswith(".") for part in entry.relative.parts)


def _is_video(entry: Entry) -> bool:
    """Return whether the entry is a video to encode.

    A hidden file is not: it belongs to some program that would miss it.
    """
    return has_video_suffix(entry.source) and not entry.source.is_dir() and not _is_hidden(entry)


def _links_into(source: Path, folder: Path) -> bool:
    """Return whether `source` is a link that needs no encode of its own: to a file within `folder`, or to nothing."""
    if not source.is_symlink():
        return False
    return not source.is_file() or Path(os.path.realpath(source)).is_relative_to(os.path.realpath(folder))


def _why_left_out(entry: Entry, patterns: Sequence[str], is_named: bool = False) -> str | None:
    """`is_named` says that the user gave this very file, and not a folder that holds it."""
    source, relative = entry
    if not relative.name:
        return None
    spellings = [relative.as_posix(), *[f"{relative.as_posix()}/"] * source.is_dir()]  # raw/* matches the folder too
    if any(fnmatch.fnmatch(spelling, pattern) for pattern in patterns for spelling in spellings):
        return EXCLUDED
    if _IS_HOUSEKEEPING.match(relative.name) and not is_named:
        return BIN_OR_PREVIEW
    return PIPE_OR_DEVICE if source.exists() and not (source.is_file() or source.is_dir()) else None


def _expanded(inputs: Sequence[str]) -> Iterator[str]:
    """Windows's shells leave * and ? to the program. Brackets are common in names, so they mean nothing here."""
    for name in map(names.as_path, inputs):
        wild = {"*", "?"} & set(name) and not os.path.exists(name)
        yield from (wild and sorted(glob.glob(name.replace("[", "[[]")))) or [name]


def _walk(root: Path, out_dir: Path, patterns: Sequence[str], with_hidden: bool) -> Iterator[Entry]:
    """Yield `root` and all below it. Linked folders, and those that are left out, are not entered."""

    def unreadable(error: OSError) -> None:
        raise CodecfiltError(
            f"{error.filename}: cannot list this folder: {error.strerror}; check its permissions, or --exclude it"
        )

    def is_entered(entry: Entry) -> bool:
        return not _why_left_out(entry, patterns) and (with_hidden or not _is_hidden(entry))

    yield Entry(root, Path())
    for parent, folders, files in os.walk(root, onerror=unreadable):
        here = Path(parent)
        inner, plain = ([Entry(here / n, here.relative_to(root) / n) for n in sorted(ns)] for ns in (folders, files))
        inner = [entry for entry in inner if entry.source.resolve() != out_dir.resolve()]
        folders[:] = [entry.source.name for entry in inner if is_entered(entry)]
        yield from (*inner, *plain)


_can_hold = functools.cache(rehearsal.can_hold)


def output_name(source: Path, settings: Settings, notices: Notices | None = None) -> Path:
    """Return the source's name with the extension that its output gets."""

    def holds(container: Container) -> bool:
        return not settings.codec or _can_hold(container, settings.codec)

    format_name = settings.format or _format_for(settings, source, holds)
    return _renamed(source, format_name, holds, notices or Notices(silent=True))


def name_beside(source: str, settings: Settings) -> str:
    """Return the name of an output that lies beside its source."""
    return str(output_name(Path(source), settings).with_stem(f"{Path(source).stem}-clean"))


def _format_for(settings: Settings, relative: Path, holds: Callable[[Container], bool]) -> str | None:
    """Return a purpose's format. An archive leaves MP4 and QuickTime as they are, since only those hold their boxes."""
    if settings.purpose == WEB:
        return "mp4" if holds(CONTAINERS["mp4"]) else None
    return "mkv" if settings.purpose == ARCHIVE and relative.suffix.lower() not in (".mp4", ".m4v", ".mov") else None


def _renamed(relative: Path, format_name: str | None, holds: Callable[[Container], bool], notices: Notices) -> Path:
    suffix = relative.suffix.lower()[1:]
    current = None if suffix in _OUTGROWN and not format_name else CONTAINERS.get(suffix)
    why = "is written only with --format" if suffix in _OUTGROWN else "cannot be written"
    if current and not format_name and current is not CONTAINERS["mkv"] and not holds(current):
        current, why = None, "cannot hold this codec"
    wanted = CONTAINERS[format_name] if format_name else current or CONTAINERS["mkv"]
    if current is None and not format_name:
        notices.changed(
            "container_changed", f"{relative.suffix or 'a name without extension'} {why}, so such files become .mkv"
        )
    return relative if wanted is current and suffix not in _OUTGROWN else relative.with_suffix(f".{wanted.name}")
