"""Measures many files on a batch's workers.

Finished ones are kept in the user's cache, so that a stopped run goes on.
"""

import contextlib
import os
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from importlib import metadata
from pathlib import Path

import platformdirs

from codecfilt.batching import identity, state
from codecfilt.batching.inputs import Entry, has_video_suffix, videos_among
from codecfilt.batching.runners import Runner, threads_of_task
from codecfilt.core.control import Control
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.notices import Progress
from codecfilt.measure.corpus import Corpus, File
from codecfilt.measure.savings import Request, measure_file
from codecfilt.noise.storage import as_profile

_KEPT_SECONDS = 30 * 24 * 3600  # a month, after which no one resumes a run


@dataclass(frozen=True)
class _Task:
    place: int
    #: The source as the user named it.
    name: str
    source: Path
    reference: Path | None
    request: Request
    threads: int

    def run(self) -> File:
        settings = replace(self.request.settings, threads=threads_of_task(self.threads))
        try:
            found = measure_file(self.source, self.reference, replace(self.request, settings=settings), is_timed=True)
        except CodecfiltError as error:
            return self._failure(str(error), error.code)
        except OSError as error:
            return self._failure(f"{error.filename or self.name}: {error.strerror}; check its permissions", "bad_input")
        return found.to_dict() | {"source": self.name, "error": None, "error_code": None}

    def failed(self, why: str) -> File:
        return self._failure(f"{self.name}: {why}", "worker_failed")

    def _failure(self, message: str, code: str) -> File:
        return {"source": self.name, "error": message.replace(str(self.source), self.name), "error_code": code}


def _reference_for(entry: Entry, folder: Path) -> Path:
    """Return the file of the same name; or else a video that differs only in its extension."""
    same = folder / entry.relative
    others = (same.with_name(name) for name in sorted(os.listdir(same.parent))) if same.parent.is_dir() else ()
    return same if same.exists() else next((p for p in others if p.stem == same.stem and has_video_suffix(p)), same)


def _cache_folder() -> Path:
    return platformdirs.user_cache_path("codecfilt", appauthor=False, opinion=False) / "measurements"


class _Cache:
    """Keeps results by all that they depend on. Where it cannot be used, files are measured again."""

    def __init__(self, request: Request) -> None:
        self._folder = _cache_folder()
        code = sorted(Path(__file__).parents[1].rglob("*.py")) + sorted(Path(__file__).parents[1].rglob("*.npz"))
        profile = as_profile(request.settings.profile)
        settings = request.settings.to_dict() | {"threads": 0, "profile": profile and profile.to_dict()}
        others = asdict(replace(request, settings=None))  # type: ignore[arg-type]
        self._common = state.digest(
            [settings, others, metadata.version("av"), [path.stat().st_mtime_ns for path in code]]
        )
        with contextlib.suppress(OSError):
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            for path in self._folder.glob("*.json"):
                if path.stat().st_mtime < time.time() - _KEPT_SECONDS:
                    path.unlink()

    def path_of(self, task: _Task) -> Path | None:
        try:
            versions = [[str(path), *identity.status_of(path)] for path in (task.source, task.reference) if path]
        except OSError:
            return None
        return self._folder / f"{state.digest([self._common, versions])}.json"


def measure_files(
    inputs: Sequence[str],
    reference: str | None,
    request: Request,
    runner: Runner,
    control: Control,
    progress: Progress | None,
) -> Corpus:
    if reference is not None and not os.path.isdir(reference):
        raise UsageError(f"{reference}: with several files, --reference is a folder that has the same names; give one")
    entries, cache, queue = videos_among(inputs), _Cache(request), deque[_Task]()
    files, records = dict[int, File](), dict[int, Path | None]()
    for place, entry in enumerate(entries):
        twin = None if reference is None else _reference_for(entry, Path(reference).absolute())
        task = _Task(place, str(entry.source), entry.source.absolute(), twin, request, runner.threads)
        records[place] = path = cache.path_of(task)
        with contextlib.suppress(OSError, CodecfiltError):
            files |= {place: kept | {"source": task.name}} if path and (kept := state.read_record(path)) else {}
        queue.extend([task] * (place not in files))
    for task, found in runner.run(queue, control):
        files[task.place] = found
        if (path := records[task.place]) and not found["error"]:
            with contextlib.suppress(OSError, CodecfiltError):
                state.write_record(path, found)
        if progress:
            progress(len(files), len(entries))
    return Corpus.of([files[place] for place in range(len(entries))])
