"""`compare`: whether the result of any encoder is whole."""

import os
import threading

from codecfilt.core import memory, parsing
from codecfilt.core.control import Control, callback_errors_restored
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.files import PathLike
from codecfilt.core.notices import Progress
from codecfilt.core.settings import Settings
from codecfilt.media import names
from codecfilt.media.input.live import is_live
from codecfilt.media.input.programme import probe_programme
from codecfilt.media.output import guard
from codecfilt.verify.comparison import CLOSELY, Comparison, Expected, compare_sides
from codecfilt.verify.sides import Sides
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
) -> Comparison:
    """Read both files to the end, and say whether `result` is whole. `report` names a page to judge it by eye.

    `start` and `duration` say which part of the source it was made of. `progress` and `stop` are as for `transcode`.

    >>> compare("in.mp4", "out.mp4").whole  # doctest: +SKIP
    """
    settings = Settings.of({"start": start, "duration": duration, "threads": threads})
    source, result = names.as_path(os.fspath(source)), names.as_path(os.fspath(result))
    for name in source, result:
        if is_live(name):
            raise UsageError(f"{name}: compare reads files, and no pipe or URL; save it to a file first")
        if not names.local_files(name) or not os.path.exists(names.local_files(name)[0]):
            raise CodecfiltError(f"{name}: no such file; check the name", code="bad_input")
    guard.check_paths([source, result], [report], parsing.flag(overwrite, "overwrite"))
    control = Control(result, stop, on_phase=lambda _, done, expected: progress(done, expected) if progress else None)
    with callback_errors_restored(), memory.explained_failures(result):
        sides = Sides(source, result, settings, control, probe_programme(source, settings, control=control))
        found = compare_sides(sides, result, Expected(), CLOSELY, register=True)
        if report is not None:
            write_report(report, found)
    return found
