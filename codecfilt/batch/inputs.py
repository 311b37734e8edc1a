"""Which files a batch takes, and where each one goes."""

import fnmatch
import functools
import glob
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.files import folded
from codecfilt.core.notices import Notices
from codecfilt.core.settings import ARCHIVE, WEB, Settings
from codecfilt.media import names
from codecfilt.media.output import rehearsal
from codecfilt.media.output.containers import CONTAINERS, Container

_VIDEO_SUFFIXES = {*CONTAINERS, "3g2", "asf", "divx", "dv", "m2t", "m2v", "mod", "mxf", "ogv", "tod", "vro", "wmv"}
# These would not make an archive smaller or lose less of it, so a batch moves their content into Matroska.
_OUTGROWN = ("3gp", "flv", "mpeg", "mpg", "vob")
# NAS systems and Windows keep their bins and previews in these. Those of macOS and Linux start with a dot.
_HOUSEKEEPING = {"@eadir", "@recycle", "@recently-snapshot", "#recycle", "#snapshot", "$recycle.bin", "recycler"}
_HOUSEKEEPING |= {"system volume information", "lost+found", "thumbs.db", "desktop.ini"}
_NAMES_SHOWN = 3


class Inputs(NamedTuple):
    """Holds each source by its target's path within the output folder."""

    videos: dict[Path, Path]
    #: With --copy-rest, every source by the path of its copy: all other files, and videos that may get no output.
    copies: dict[Path, Path]


def pair_up(
    inputs: Sequence[str], out_dir: Path, settings: Settings, exclude: Sequence[str], copy_rest: bool, notices: Notices
) -> Inputs:
    """Find the files of a batch. Refuse before any work if two would get one name."""
    found, skipped = Inputs({}, {}), []
    taken: dict[str, Path] = {}  # in one letter case, since the folder may not tell them apart
    holds = functools.cache(lambda container: not settings.codec or rehearsal.can_hold(container, settings))

    def claim(paths: dict[Path, Path], relative: Path, source: Path) -> None:
        other = taken.setdefault(folded(relative), source)
        if os.path.realpath(other) != os.path.realpath(source):
            raise UsageError(
                f"{other} and {source} would both become {out_dir / relative}; rename one, or run them apart"
            )
        paths[relative] = source

    for name in _expanded(inputs):
        if name == names.PIPE or names.is_url(name):
            raise UsageError(f"{name}: batch takes files and folders; use `codecfilt denoise` for a pipe or URL")
        root, is_folder = Path(name) if os.path.isdir(name) else Path(name).parent, os.path.isdir(name)
        for source in _files_in(root, out_dir) if is_folder else [Path(name)]:
            relative = source.relative_to(root)
            if any(fnmatch.fnmatch(relative.as_posix(), pattern) for pattern in exclude):
                continue
            is_copied = copy_rest and source.is_file()
            if not is_folder or (source.suffix.lower()[1:] in _VIDEO_SUFFIXES and not source.is_dir()):
                claim(
                    found.videos,
                    _renamed(relative, settings.format or _format_for(settings, relative, holds), holds, notices),
                    source,
                )
            elif not is_copied:
                skipped.append(source.name)
            if is_copied:
                claim(found.copies, relative, source)
        if skipped:
            shown = ", ".join(skipped[:_NAMES_SHOWN]) + ", ..." * (len(skipped) > _NAMES_SHOWN)
            notices.changed(
                "files_skipped",
                f"{root}: {len(skipped)} skipped as not video or as linked folders ({shown}); "
                f"name them to include them",
            )
            skipped.clear()
    if not any(found):
        raise CodecfiltError(
            f"{', '.join(inputs)}: no video files found; check the folder, or name the files", code="bad_input"
        )
    return found


def _expanded(inputs: Sequence[str]) -> Iterator[str]:
    """Windows's shells leave * and ? to the program. Brackets are common in names, so they mean nothing here."""
    for name in map(names.as_path, inputs):
        wild = {"*", "?"} & set(name) and not os.path.exists(name)
        yield from (wild and sorted(glob.glob(name.replace("[", "[[]")))) or [name]


def _files_in(folder: Path, out_dir: Path) -> Iterator[Path]:
    """Yield the files below `folder`, and the links to folders, which are not followed."""

    def unreadable(error: OSError) -> None:
        raise CodecfiltError(f"{error.filename}: cannot list this folder: {error.strerror}; check its permissions")

    def wanted(entries: list[str]) -> list[str]:
        return sorted(name for name in entries if name[0] != "." and name.lower() not in _HOUSEKEEPING)

    for parent, folders, files in os.walk(folder, onerror=unreadable):
        folders[:] = [name for name in wanted(folders) if Path(parent, name).resolve() != out_dir.resolve()]
        yield from (Path(parent, name) for name in folders if Path(parent, name).is_symlink())
        yield from (Path(parent, name) for name in wanted(files))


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
