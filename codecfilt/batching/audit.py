"""`compare FOLDER FOLDER`: whether each file of a library has a copy, or a result that can replace it, in another."""

import contextlib
import os
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from codecfilt.batching import identity, naming, state
from codecfilt.batching.inputs import Entry, all_files, has_video_suffix
from codecfilt.batching.runners import LocalRunner
from codecfilt.core.control import Control
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.files import folded
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.verify.comparison import compare_files

Status = Literal["identical", "replaceable", "listed"]


@dataclass(frozen=True)
class Audited:
    """Says what stands for one file of the source folder."""

    source: str
    status: Status
    result: str | None = None
    #: Why it is listed: each with its `code` and `message`.
    reasons: tuple[dict[str, str], ...] = ()
    verdict: dict[str, Any] | None = None


@dataclass(frozen=True)
class Audit:
    """Says whether a folder can take the place of another."""

    source: str
    result: str
    #: For each file of the source folder: its `source`, `status`, `result`, `reasons` and `verdict`.
    files: list[dict[str, Any]]
    #: Each `source` that needs no copy, such as a bin, with its `reason`.
    left_out: list[dict[str, str]]
    source_bytes: int
    bytes: int

    @property
    def listed(self) -> list[dict[str, Any]]:
        """Return the files that would be lost with the source folder."""
        return [each for each in self.files if each["status"] == "listed"]

    @property
    def can_replace_source(self) -> bool:
        return not self.listed

    def to_dict(self) -> dict[str, Any]:
        """Return the audit as JSON values: what `--json` writes."""
        return {"can_replace_source": self.can_replace_source, **vars(self)}


def _listed(source: Path, code: str, message: str) -> Audited:
    return Audited(str(source), "listed", reasons=({"code": code, "message": message},))


@dataclass(frozen=True)
class _Task:
    source: Path
    #: The files that have its size, and those that may be its result; the likeliest first.
    copies: list[Path]
    results: list[Path]
    threads: int

    def run(self) -> Audited:
        try:
            for copy in self.copies:
                if identity.have_same_bytes(self.source, copy):
                    return Audited(str(self.source), "identical", str(copy))
            found = []
            for result in self.results:
                verdict = compare_files(str(self.source), str(result), Settings(threads=self.threads)).verdict
                found.append(Audited(str(self.source), "listed", str(result), tuple(verdict["reasons"]), verdict))
                if verdict["can_replace_source"]:
                    return replace(found[-1], status="replaceable")
        except CodecfiltError as error:
            return _listed(self.source, error.code, str(error))
        except OSError as error:
            return _listed(self.source, "bad_input", f"{error.filename}: {error.strerror}; check its permissions")
        return found[0] if found else _listed(self.source, "missing", "the other folder has no copy of it")

    def failed(self, why: str) -> Audited:
        return _listed(self.source, "worker_failed", why)


class _Results:
    """Knows the files of the result folder. A link that leads out of it is none, since its file may be deleted."""

    def __init__(self, folder: Path, entries: list[Entry]) -> None:
        self._folder = folder
        self._by_size, self._by_stem, self._by_source = (defaultdict[Any, list[Path]](list) for _ in range(3))
        self.bytes = 0
        for path, relative in entries:
            if path.is_symlink():
                continue
            self.bytes += (size := path.stat().st_size)
            self._by_size[size].append(path)
            if has_video_suffix(path):
                self._by_stem[folded(naming.usual_name(relative).with_suffix(""))].append(path)
                self._by_stem[folded(relative.with_suffix(""))].append(path)
                with contextlib.suppress(CodecfiltError, KeyError):  # the state only helps, and may be of any release
                    made_of = (state.read_record(state.record_path(folder, relative)) or {})["source"]
                    self._by_source[Path(made_of["path"]).name, made_of["status"][3]].append(path)

    def task_for(self, entry: Entry, threads: int) -> _Task:
        size, own = entry.source.stat().st_size, self._folder / entry.relative
        copies = sorted(self._by_size[size], key=lambda path: (path != own, path.name != own.name))
        named = sorted(self._by_stem[folded(entry.relative.with_suffix(""))], key=lambda path: path != own)
        results = dict.fromkeys([*self._by_source[own.name, size], *named]) if has_video_suffix(own) else {}
        return _Task(entry.source, copies, list(results), threads)

    def link_for(self, entry: Entry, source_folder: Path) -> Audited | None:
        """Judge a link. None says that its file lies outside the library and has no link, and so needs a copy."""
        own, leads_to = self._folder / entry.relative, Path(os.path.realpath(entry.source))
        is_inner = leads_to.is_relative_to(os.path.realpath(source_folder))
        # A link that leads back into the library would break with it.
        is_lasting = own.is_symlink() and not Path(os.path.realpath(own)).is_relative_to(
            os.path.realpath(source_folder)
        )
        if is_lasting and (
            (is_inner and own.exists()) or own.readlink() == entry.source.readlink() or own.resolve() == leads_to
        ):
            return Audited(str(entry.source), "identical", str(own))
        return None if leads_to.is_file() else _listed(entry.source, "missing", "the other folder has no such link")


def audit(
    source: Path, result: Path, threads: int, control: Control, progress: Callable[[int, int | None], None] | None
) -> Audit:
    (entries, left_out), results = all_files(source, result), _Results(result, all_files(result, source)[0])
    found = {entry.source: results.link_for(entry, source) if entry.source.is_symlink() else None for entry in entries}
    with contextlib.closing(LocalRunner(None, threads, Notices())) as runner:
        queue = deque(results.task_for(entry, runner.threads) for entry in entries if not found[entry.source])
        for done, (task, audited) in enumerate(runner.run(queue, control), len(found) - len(queue) + 1):
            found[task.source] = audited
            if progress:
                progress(done, len(found))
    rows = [vars(each) | {"reasons": list(each.reasons)} for each in found.values() if each]
    source_bytes = sum(entry.source.stat().st_size for entry in entries if not entry.source.is_symlink())
    return Audit(str(source), str(result), rows, left_out, source_bytes, results.bytes)
