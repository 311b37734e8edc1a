"""Which files a batch takes, and where each one goes."""

import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.files import folded
from codecfilt.core.notices import Notices
from codecfilt.media import names
from codecfilt.media.output.containers import CONTAINERS

_VIDEO_SUFFIXES = {*CONTAINERS, "asf", "dv", "mxf", "ogv", "wmv"}
# These would not make an archive smaller or lose less of it, so a batch moves their content into Matroska.
_OUTGROWN = ("3gp", "flv", "mpeg", "mpg", "vob")
_NAMES_SHOWN = 3


def pair_up(inputs: Sequence[str], out_dir: Path, format_name: str | None, notices: Notices) -> dict[Path, Path]:
    """Return each source by its target's path within `out_dir`. Refuses before any work if two would meet."""
    pairs: dict[Path, Path] = {}
    taken: dict[str, Path] = {}  # in one letter case, since the folder may not tell them apart
    for name in _expanded(inputs):
        if name == names.PIPE or names.is_url(name):
            raise UsageError(f"{name}: batch takes files and folders; use `codecfilt denoise` for a pipe or URL")
        root = Path(name) if os.path.isdir(name) else Path(name).parent
        for source in _videos_in(root, out_dir, notices) if os.path.isdir(name) else [Path(name)]:
            relative = _renamed(source.relative_to(root), format_name, notices)
            other = taken.setdefault(folded(relative), source)
            if os.path.realpath(other) != os.path.realpath(source):
                raise UsageError(
                    f"{other} and {source} would both become {out_dir / relative}; rename one, or run them apart"
                )
            pairs[relative] = source
    if not pairs:
        raise CodecfiltError(f"{', '.join(inputs)}: no video files found; check the folder, or name the files")
    return pairs


def _expanded(inputs: Sequence[str]) -> Iterator[str]:
    """Windows's shells leave * and ? to the program. Brackets are common in names, so they mean nothing here."""
    for name in map(names.as_path, inputs):
        wild = {"*", "?"} & set(name) and not os.path.exists(name)
        yield from (wild and sorted(glob.glob(name.replace("[", "[[]")))) or [name]


def _videos_in(folder: Path, out_dir: Path, notices: Notices) -> Iterator[Path]:
    def unreadable(error: OSError) -> None:
        raise CodecfiltError(f"{error.filename}: cannot list this folder: {error.strerror}; check its permissions")

    skipped = []
    for parent, folders, files in os.walk(folder, onerror=unreadable):
        folders[:] = sorted(f for f in folders if f[0] != "." and Path(parent, f).resolve() != out_dir.resolve())
        skipped += [name for name in folders if Path(parent, name).is_symlink()]
        for path in sorted(Path(parent, name) for name in files if name[0] != "."):
            if path.suffix.lower()[1:] in _VIDEO_SUFFIXES:
                yield path
            else:
                skipped.append(path.name)
    if skipped:
        shown = ", ".join(skipped[:_NAMES_SHOWN]) + ", ..." * (len(skipped) > _NAMES_SHOWN)
        notices.changed(
            f"{folder}: {len(skipped)} skipped as not video or as linked folders ({shown}); name them to include them"
        )


def _renamed(relative: Path, format_name: str | None, notices: Notices) -> Path:
    suffix = relative.suffix.lower()[1:]
    current = None if suffix in _OUTGROWN and not format_name else CONTAINERS.get(suffix)
    wanted = CONTAINERS[format_name] if format_name else current or CONTAINERS["mkv"]
    if current is None and not format_name:
        why = "is written only with --format" if suffix in _OUTGROWN else "cannot be written"
        notices.changed(f"{relative.suffix or 'a name without extension'} {why}, so such files become .mkv")
    return relative if wanted is current and suffix not in _OUTGROWN else relative.with_suffix(f".{wanted.name}")
