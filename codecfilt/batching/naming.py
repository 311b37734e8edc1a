"""Which name each output gets, so that none takes the place of another source's."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from codecfilt.batching import identity, state
from codecfilt.batching.identity import SourceIdentity
from codecfilt.batching.item import BatchItem
from codecfilt.core.control import Control
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.files import folded

_HASH_DIGITS = 8  # Hex digits of the source's SHA-256 that are added to an output's name when its usual name is taken.
_OWN_NAME = re.compile(rf"(.*)-[0-9a-f]{{{_HASH_DIGITS}}}(?:-\d+)?(\.[^.]*)")
_LONGEST_STEM = 230  # in bytes; file systems allow 255 for a name, with the hash and the extension


def own_names(usual: Path, sha256: str) -> Iterator[Path]:
    """Yield the names for content whose `usual` name is taken. Only duplicates get beyond the first."""
    stem = usual.stem
    while len(os.fsencode(stem)) > _LONGEST_STEM:
        stem = stem[:-1]
    for count in itertools.count(1):
        yield usual.with_name(f"{stem}-{sha256[:_HASH_DIGITS]}{f'-{count}' * (count > 1)}{usual.suffix}")


def usual_name(name: Path) -> Path:
    """Return the name that `own_names` may have made this one of."""
    return name.with_name(parts[1] + parts[2]) if (parts := _OWN_NAME.fullmatch(name.name)) else name


class _OutputFolder:
    """Knows what earlier runs left in the output folder, and which names this run has given out."""

    def __init__(self, out_dir: Path, folders: Iterable[Path], control: Control) -> None:
        self._out_dir, self._control = out_dir, control
        # Names are folded to one letter case, since the folder may not tell them apart, or be moved to one that cannot.
        self._given = set(map(folded, folders))
        self._present: dict[str, Path] = {}
        #: The usual names of the files that have a name of their own.
        self._contested: set[str] = set()
        self._listed: set[Path] = set()
        self._identities: dict[Path, SourceIdentity] = {}

    def name_from_earlier_run(self, item: BatchItem) -> Path | None:
        self._list(item.relative.parent)
        if self._is_of(item, item.relative):
            return item.relative
        if folded(item.relative) not in self._contested:
            return None
        present = itertools.takewhile(lambda name: folded(name) in self._present, self._own_names(item))
        return next((name for name in present if self._is_of(item, name)), None)

    def free_name(self, item: BatchItem) -> Path:
        if self._is_free(item, item.relative):
            return item.relative
        return next(name for name in self._own_names(item) if self._is_free(item, name))

    def give(self, item: BatchItem, name: Path) -> BatchItem:
        self._given.add(folded(name))
        return replace(item, relative=name, source_identity=self._identities.get(item.source))

    def _list(self, folder: Path) -> None:
        if folder not in self._listed and (self._out_dir / folder).is_dir():
            for name in os.listdir(self._out_dir / folder):
                self._present[folded(folder / name)] = folder / name
                if parts := _OWN_NAME.fullmatch(name):
                    self._contested.add(folded(folder / (parts[1] + parts[2])))
        self._listed.add(folder)

    def _identity(self, item: BatchItem, known: SourceIdentity | None = None) -> SourceIdentity:
        if item.source not in self._identities:
            self._identities[item.source] = SourceIdentity.of(item.source, known, self._control)
        return self._identities[item.source]

    def _own_names(self, item: BatchItem) -> Iterator[Path]:
        # A source that cannot be read will fail in its task, under whatever name.
        is_readable = item.source.is_file() and os.access(item.source, os.R_OK)
        return own_names(item.relative, self._identity(item).sha256 if is_readable else "0" * _HASH_DIGITS)

    def _record(self, name: Path) -> dict[str, Any] | None:
        try:
            return state.read_record(state.record_path(self._out_dir, name))
        except CodecfiltError:  # a later release wrote it, and the file's task will say so
            return None

    def _is_of(self, item: BatchItem, name: Path) -> bool:
        """Return whether an earlier run gave `name` to this very content, and this run has not given it out yet."""
        record = self._record(name)
        if not record or folded(name) in self._given:
            return False
        try:
            if "source" not in record:
                return bool(record["fingerprint"] == item.earlier_fingerprint)
            recorded = SourceIdentity(**record["source"])
            return self._identity(item, recorded).sha256 == recorded.sha256
        except OSError:
            return False

    def _is_free(self, item: BatchItem, name: Path) -> bool:
        """Return whether no other source has this name.

        A file that no batch wrote is the task's concern, which needs -y for it.
        """
        if folded(name) in self._given:
            return False
        holder = self._present.get(folded(name))
        if holder is None or not (record := self._record(holder)):
            return True
        if holder != name:
            return False
        if item.overwrite and ("source" not in record or record["source"]["path"] == str(item.source)):
            return True
        return item.copy_rest and identity.have_same_bytes(item.source, self._out_dir / name, self._control)


def with_names(items: list[BatchItem], out_dir: Path, folders: Iterable[Path], control: Control) -> list[BatchItem]:
    """Return the items, in their order, each with a name that no other content has. They come with their usual names.

    `folders` are those of the output tree, whose names no file can have.
    """
    output, named = _OutputFolder(out_dir, folders, control), dict[int, BatchItem]()
    for place, item in enumerate(items):
        if name := output.name_from_earlier_run(item):
            named[place] = output.give(item, name)
    # A source that has the name already goes before one that would get it by a change of container.
    for place, item in sorted(enumerate(items), key=lambda pair: pair[1].source.name != pair[1].relative.name):
        if place not in named:
            named[place] = output.give(item, output.free_name(item))
    return [named[place] for place in range(len(items))]
