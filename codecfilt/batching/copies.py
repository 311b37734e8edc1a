"""The output tree around the encodes: its folders, and with --copy-rest the copies and links that complete it."""

import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from codecfilt.batching import identity, state
from codecfilt.batching.identity import SourceIdentity
from codecfilt.batching.inputs import Entry, Inputs
from codecfilt.batching.naming import own_names
from codecfilt.core import files, system
from codecfilt.core.control import Control
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.notices import Notices

# What follows a video's stem or whole name in the name of its sidecar: any extension, the M01.XML of Sony's cameras,
# or the artwork of media servers.
_SIDECAR_ENDING = re.compile(r"(?=\.|M01\.XML$|-(?:poster|fanart|thumb|banner|landscape|clearlogo)\.)", re.IGNORECASE)


def copy_access(source: Path, path: Path, shown_as: Path, notices: Notices) -> None:
    """Give `path` the permissions and extended attributes of `source`, and warn of those that cannot be set."""
    if refused := system.copy_access(source, path):
        notices.lost(
            "metadata",
            f"{shown_as}: its disk cannot hold the extended attributes {', '.join(refused)}; use another --out-dir",
        )


def make_folders(folders: Iterable[Entry], out_dir: Path, notices: Notices) -> None:
    """Make those that are missing, with the permissions of their sources. Their owner can always write to them."""
    for source, relative in folders:
        folder = out_dir / relative
        try:
            if not folder.is_dir():
                folder.mkdir(0o700, parents=True)
                copy_access(source, folder, folder, notices)
                if ~(mode := folder.stat().st_mode) & 0o700:
                    folder.chmod(mode | 0o700)
        except OSError as error:
            raise files.write_error(folder, error) from error


class _Sidecars:
    """Knows the name that each video has in the output folder, and so those of its sidecars."""

    def __init__(self, videos: Mapping[Path, Path]) -> None:
        self._by_name = {(source.parent, source.name.lower()): name for source, name in videos.items()}
        self._by_stem: dict[tuple[Path, str], list[Path]] = defaultdict(list)
        for source, name in videos.items():
            self._by_stem[source.parent, source.stem.lower()].append(name)

    def names_for(self, entry: Entry) -> list[Path]:
        """Return where a file is copied to: beside each video whose sidecar it is, or else to its own path."""
        folder, name = entry.source.parent, entry.source.name
        for ending in reversed(list(_SIDECAR_ENDING.finditer(name))):
            start, rest = name[: ending.start()], name[ending.start() :]
            key = folder, start.lower()
            new_starts = [self._by_name[key].name] if key in self._by_name else [v.stem for v in self._by_stem[key]]
            if new_starts:
                return [entry.relative.with_name((start if s.lower() == key[1] else s) + rest) for s in new_starts]
        return [entry.relative]


@dataclass
class RestCopier:
    """Copies all that has no output. A file whose name holds other content gets a name of its own, as a video does."""

    out_dir: Path
    overwrite: bool
    notices: Notices
    control: Control
    #: The paths of the copies and links, whether this run made them or found them.
    copied: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    #: Each video that was copied, with the path of its copy.
    videos: dict[Path, str] = field(default_factory=dict)
    #: The names that this run has written. Not even -y gives one of them to another file.
    _filled: set[str] = field(default_factory=set)

    def copy_all(self, inputs: Inputs, outputs: Mapping[Path, Path], failed_names: Mapping[Path, Path]) -> None:
        """`outputs` has each encoded source's path within the output folder, and `failed_names` that of the others."""
        self._filled |= set(map(files.folded, outputs.values()))
        placed = dict(outputs)
        for source, name in failed_names.items():
            if source.is_file():
                placed |= self._attempt(self._copy_video, source, name.with_suffix(source.suffix))
        self.videos = {source: str(self.out_dir / placed[source]) for source in failed_names if source in placed}
        sidecars = _Sidecars(placed)
        for entry in inputs.others:
            for name in dict.fromkeys(sidecars.names_for(entry)):
                placed |= self._attempt(self._copy_file, entry.source, name)
        by_path = {os.path.abspath(source): name for source, name in placed.items()}
        for entry in inputs.links:
            self._attempt(lambda source, name: self._copy_link(source, name, by_path), *entry)

    def _attempt(self, copy: Callable[[Path, Path], Path], source: Path, name: Path) -> dict[Path, Path]:
        """Return the source with the name that its copy got, or nothing after an error."""
        try:
            given = copy(source, name)
        except CodecfiltError as error:
            self.control.check()
            self.errors.append(str(error))
            return {}
        except OSError as error:
            self.errors.append(f"{source}: cannot be copied to {self.out_dir / name}: {error.strerror}; check both")
            return {}
        if given != name:
            self.notices.changed(
                "renamed", f"{source}: {self.out_dir / name} is another file, so its copy is named {given.name}"
            )
        self._filled.add(files.folded(given))
        self.copied.append(str(self.out_dir / given))
        return {source: given}

    def _candidates(self, source: Path, name: Path, sha256: Callable[[], str]) -> Iterator[tuple[Path, bool]]:
        """Yield the names that a copy may get, each with whether it can be written."""
        recorded = (state.read_record(state.record_path(self.out_dir, name)) or {}).get("source")
        is_of_another = recorded and recorded["path"] != str(source.absolute())
        may_replace = self.overwrite and not is_of_another and files.folded(name) not in self._filled
        yield name, may_replace or not os.path.lexists(self.out_dir / name)
        for own in own_names(name, sha256()):
            yield own, not os.path.lexists(self.out_dir / own)

    def _copy_file(self, source: Path, name: Path) -> Path:
        for given, is_free in self._candidates(source, name, lambda: identity.sha256_of(source, self.control)):
            target = self.out_dir / given
            if not target.is_symlink() and identity.have_same_bytes(source, target, self.control):
                break
            if is_free:
                self._write_copy(source, target)
                break
        return given

    def _write_copy(self, source: Path, target: Path) -> None:
        version, partial = files.version_of(source), files.partial_name(target)
        try:
            partial.touch(0o600, exist_ok=False)
            with partial.open("wb") as written:
                written.writelines(identity.pieces_of(source, self.control))
            if files.version_of(source) != version:
                raise files.changed_error(source)
            files.flush_to_disk(partial)
            copy_access(source, partial, target, self.notices)
            files.copy_time(source, partial)
            system.replace(partial, target)  # if that is a link, the link is replaced, and not what it leads to
        finally:
            partial.unlink(missing_ok=True)

    def _copy_video(self, source: Path, name: Path) -> Path:
        """Copy a video, and record that in the state, so that a later run knows which content has this name."""
        given = self._copy_file(source, name)
        path = state.record_path(self.out_dir, given)
        record = state.read_record(path) or {}
        known = SourceIdentity(**record["source"]) if "source" in record else None
        found = SourceIdentity.of(source.absolute(), known, self.control)
        if not known or known.sha256 != found.sha256:
            state.write_record(path, {"fingerprint": None, "output": None, "source": vars(found)})
        return given

    def _copy_link(self, source: Path, name: Path, placed: Mapping[str, Path]) -> Path:
        text = self._link_text(source, name, placed)
        for given, is_free in self._candidates(source, name, hashlib.sha256(os.fsencode(text)).hexdigest):
            target = self.out_dir / given
            if target.is_symlink() and os.readlink(target) == text:
                break
            if is_free:
                target.unlink(missing_ok=True)
                target.symlink_to(text, source.is_dir())
                break
        return given

    def _link_text(self, source: Path, name: Path, placed: Mapping[str, Path]) -> str:
        """Return the link's own text, unless that would no longer lead to the same file or to its output."""
        text, folder = os.readlink(source), self.out_dir / name.parent
        leads_to = os.path.abspath(source.parent / text)
        if output := placed.get(leads_to):
            is_renamed = output.name != os.path.basename(leads_to)
            return os.path.relpath(self.out_dir / output, folder) if is_renamed else text
        leaves_tree = os.path.normpath(name.parent / text).split(os.sep)[0] == os.pardir
        is_misled = leaves_tree and source.exists() and os.path.realpath(folder / text) != os.path.realpath(source)
        return os.path.realpath(source) if is_misled else text
