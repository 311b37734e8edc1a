"""File objects as a job's source and target.

They pass through temporary files, so that every option works with them.
"""

import os
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from codecfilt.core import scratch
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.settings import Settings
from codecfilt.encode.file import TranscodeResult
from codecfilt.media.output.containers import container_for


def _name_of(file: Any, default: str) -> str:
    return name if isinstance(name := getattr(file, "name", None), str) and not name.startswith("<") else default


def _check(file: Any, method: str) -> None:
    if not hasattr(file, method) or hasattr(file, "encoding"):
        raise UsageError(
            f"a {type(file).__name__} is no video's source or target; give a path, or a binary file object"
        )


def through_files(
    run: Callable[[Any, Any], TranscodeResult], source: Any, target: Any, settings: Settings
) -> TranscodeResult:
    """Call `run` with paths for both. Nothing is written to a target object unless the job succeeds."""
    with scratch.folder() as folder:
        paths, shown = [source, target], {}
        if not isinstance(source, str | os.PathLike):
            _check(source, "read")
            paths[0] = folder / f"source{Path(name := _name_of(source, 'the source')).suffix}"
            shown[str(paths[0])] = name
            with paths[0].open("wb") as copy:
                shutil.copyfileobj(source, copy)
        if is_object := not isinstance(target, str | os.PathLike):
            _check(target, "write")
            container = container_for(name := _name_of(target, "the target"), settings.format)
            if container.packager or container.is_pictures or settings.ladder:
                raise UsageError(f"{name}: a file object takes one video file; give a path for several")
            paths[1] = folder / f"target.{container.name}"
            shown[str(paths[1])] = name

        def renamed(text: str) -> str:
            for path, name in shown.items():
                text = text.replace(path, name)
            return text

        try:
            result = run(*paths)
        except CodecfiltError as error:
            error.args = (renamed(str(error)),)
            raise
        if is_object:
            with paths[1].open("rb") as made:
                shutil.copyfileobj(made, target)
    notices = [each | {"message": renamed(each["message"])} for each in result.notices]
    names: dict[str, Any] = {"source": renamed(result.source), "target": renamed(result.target)}
    return replace(result, warnings=[each["message"] for each in notices], notices=notices, **names)
