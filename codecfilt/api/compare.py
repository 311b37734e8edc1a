"""`compare`: whether the result of any encoder is whole."""

import os
import threading
from pathlib import Path
from typing import Any

from codecfilt.core import memory, parsing
from codecfilt.core.control import Control, callback_errors_restored
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.files import PathLike
from codecfilt.core.notices import Progress
from codecfilt.core.settings import Settings
from codecfilt.media import names
from codecfilt.media.input.live import is_live
from codecfilt.media.output import guard
from codecfilt.verify.comparison import compare_files
from codecfilt.viewer.page import write_report


def compare(
    source: PathLike,
    result: PathLike,
    *,
    report: PathLike | None = None,
    start: float | str | None = None,
    duration: float | str | None = None,
    threads: int | str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
) -> Any:
    """Read both files to the end, and return a `Comparison`. `report` names a page to judge the result by eye.

    For two folders it returns an `Audit`. Both say whether the result `can_replace_source`.

    `start` and `duration` say which part of the source it was made of. `progress` and `stop` are as for `transcode`.

    >>> compare("in.mp4", "out.mp4").can_replace_source  # doctest: +SKIP
    """
    settings = Settings.of({"start": start, "duration": duration, "threads": threads})
    source, result = names.as_path(os.fspath(source)), names.as_path(os.fspath(result))
    control = Control(result, stop, on_phase=lambda _, done, expected: progress(done, expected) if progress else None)
    if os.path.isdir(source) or os.path.isdir(result):
        _check_folders(source, result, bool(report or settings.start or settings.duration))
        with callback_errors_restored():
            return memory.import_module("codecfilt.batching.audit").audit(
                Path(source), Path(result), settings.threads, control, progress
            )
    for name in source, result:
        if is_live(name):
            raise UsageError(f"{name}: compare reads files, and no pipe or URL; save it to a file first")
        if not names.local_files(name) or not os.path.exists(names.local_files(name)[0]):
            raise CodecfiltError(f"{name}: no such file; check the name", code="bad_input")
    guard.check_paths([source, result], [report], parsing.flag(overwrite, "overwrite"))
    with callback_errors_restored(), memory.explained_failures(result):
        found = compare_files(source, result, settings, control)
        if report is not None:
            write_report(report, found)
    return found


def _check_folders(source: str, result: str, has_file_options: bool) -> None:
    for name in source, result:
        if not os.path.isdir(name):
            raise UsageError(f"{name}: it is no folder, and the other is; compare two files, or two folders")
    if os.path.samefile(source, result):
        raise UsageError(f"{result}: it is the source folder itself; name the folder that is to replace it")
    if has_file_options:
        raise UsageError("--report, --start and --duration are for two files; leave them out, or name the files")
