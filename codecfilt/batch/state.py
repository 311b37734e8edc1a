"""What a batch keeps on disk so that it can go on after a stop. docs/formats.md describes the format."""

import hashlib
import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from codecfilt.batch.copies import is_copy
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.files import copy_time, move_over, write_whole

FOLDER = ".codecfilt"
FORMAT = "codecfilt-batch-state"
# Each record is written with the lowest version that says all of it. Skipped files have 2, plans and decisions 3.
VERSIONS = (1, 2, 3)
_SAMPLE_BYTES = 1 << 16


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def _in_any_locale(text: str) -> str:
    """Return what was typed or listed, as Python reads it where the locale is UTF-8."""
    return os.fsencode(text).decode(errors="surrogateescape")


def content_mark(path: Path) -> dict[str, Any] | None:
    """Return a file's size and a hash of its start, middle and end: hashing a whole archive would take too long."""
    if not path.is_file():
        return None
    size, summed = path.stat().st_size, hashlib.sha256()
    with path.open("rb") as file:
        for offset in (0, size // 2, max(size - _SAMPLE_BYTES, 0)):
            file.seek(offset)
            summed.update(file.read(_SAMPLE_BYTES))
    return {"bytes": size, "sampled_sha256": summed.hexdigest()}


def read_record(path: Path) -> dict[str, Any] | None:
    """Return None if there is none or it is damaged, so that the work is done again."""
    try:
        record = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        return None
    if record.get("version") not in VERSIONS:
        raise CodecfiltError(
            f"{path}: state version {record.get('version')!r} is not known here; "
            "upgrade codecfilt, or use another --out-dir"
        )
    content = record.get("content")
    return content if record.get("check") == digest(content) else None


def write_record(path: Path, content: dict[str, Any], version: int = 1) -> None:
    write_whole(path, json.dumps({"format": FORMAT, "version": version, "check": digest(content), "content": content}))


@dataclass(frozen=True, kw_only=True)
class BatchItem:
    """Describes one file of a batch. It holds only paths and settings, and is all that is sent to a worker."""

    source: Path
    out_dir: Path
    relative: Path
    #: As `Settings.of` takes them, without those at their default: a later release may have more.
    options: dict[str, Any]
    chunk_seconds: float
    grain_suffix: str | None
    overwrite: bool
    #: Of the input and all of the above that shapes the output; "" until a worker has looked at the input.
    fingerprint: str = ""
    # These do not shape the output, so giving them later makes no finished file unfinished.
    min_saving: float | None = None
    keep_time: bool = False
    copy_rest: bool = False
    verify: bool = False

    @property
    def target(self) -> Path:
        return self.out_dir / self.relative

    @property
    def record(self) -> Path:
        """Return the record's path, named by the bytes of the output's name so that the locale does not matter."""
        letters = self.relative.as_posix()
        portable, local = (self.out_dir / FOLDER / digest(name) for name in (_in_any_locale(letters), letters))
        earlier = portable != local and (local.exists() or local.with_suffix(".json").exists())
        return (local if earlier else portable).with_suffix(".json")

    @property
    def outputs(self) -> list[Path]:
        return [self.target, *([Path(f"{self.target}{self.grain_suffix}")] if self.grain_suffix else [])]

    @property
    def scratch(self) -> Path:
        """A straggler from a run with other settings writes elsewhere."""
        assert self.fingerprint
        return self.record.with_suffix("") / self.fingerprint

    @property
    def staged(self) -> Path:
        """Return where the output is made."""
        return self.scratch / f"output{self.relative.suffix}"

    @property
    def staged_table(self) -> Path:
        return self.scratch / "grain.table"

    def current_fingerprint(self) -> str:
        identity = content_mark(self.source), self.source.stat().st_mtime_ns
        return digest([identity, self.options, self.chunk_seconds, self.grain_suffix])

    def clear_scratch(self, keep_current: bool = False) -> None:
        root = self.record.with_suffix("")
        for folder in root.iterdir() if root.is_dir() else ():
            if not (keep_current and folder == self.scratch):
                shutil.rmtree(folder, ignore_errors=True)
        if not keep_current:
            shutil.rmtree(root, ignore_errors=True)

    def recorded_result(self) -> dict[str, Any] | None:
        """Return the result if the file is up to date or still to be skipped.

        Refuse to replace a file that is not ours.
        """
        record, mark = read_record(self.record) or {}, content_mark(self.target)
        if self.copy_rest and mark is not None and is_copy(self.source, self.target):
            # An earlier run put the copy there, and nothing is lost with it.
            record = {"output": None} | record | {"replaces": mark}
        if mark is not None and mark not in (record.get("output"), record.get("replaces")) and not self.overwrite:
            raise CodecfiltError(
                f"{self.target}: the file exists, and is not as this batch left it; pass -y to replace it",
                code="exists",
            )
        taken = [path for path in self.outputs if path.exists()]
        if taken and not (record or self.overwrite or self.staged.exists()):
            raise CodecfiltError(
                f"{taken[0]}: the file exists, and this batch did not write it; pass -y to replace it", code="exists"
            )
        if record.get("fingerprint") != self.fingerprint:
            return None
        if "saving" in record:
            return record["result"] | {"status": "skipped"} if self.falls_short(record["saving"]) else None
        whole = record["output"] in (mark, content_mark(self.staged)) and all(
            path.exists() for path in self.outputs[1:]
        )
        return {"tuned_for": "none"} | record["result"] | {"status": "kept"} if whole else None

    def tidy_up(self) -> None:
        """Finish what a stop left undone, after `recorded_result` has found a result."""
        record = read_record(self.record) or {}
        if "saving" not in record and content_mark(self.staged) == record["output"]:
            self._move_into_place()  # the last run stopped between recording and moving it
        elif "saving" not in record and self.keep_time:
            copy_time(self.source, self.target)
        self.clear_scratch()

    def falls_short(self, saving: float) -> bool:
        return self.min_saving is not None and saving < self.min_saving

    def skip(self, saving: float, result: dict[str, Any]) -> None:
        self._record_no_output({"fingerprint": self.fingerprint, "result": result, "saving": saving}, version=2)

    def reject(self, verdict: dict[str, Any]) -> None:
        """Record a result that was not whole. It has no fingerprint, so the next run makes the file again."""
        self._record_no_output({"fingerprint": None, "result": {"verdict": verdict}}, version=1)

    def add_verdict(self, verdict: dict[str, Any]) -> None:
        record = read_record(self.record) or {}
        write_record(self.record, record | {"result": record["result"] | {"verdict": verdict}})

    def _record_no_output(self, content: dict[str, Any], version: int) -> None:
        """An output from earlier stays, and stays ours."""
        content["output"] = content_mark(self.target)
        earlier = read_record(self.record) or {}
        if content["output"] not in (earlier.get("output"), earlier.get("replaces")):
            content["output"] = None
        write_record(self.record, content, version)
        self.clear_scratch()

    def publish(self, result: dict[str, Any]) -> None:
        """Record the staged output first and move it second, so that a stop in between loses nothing."""
        marks = {"output": content_mark(self.staged), "replaces": content_mark(self.target)}
        write_record(self.record, {"fingerprint": self.fingerprint, "result": result, **marks})
        self._move_into_place()
        self.clear_scratch()

    def _move_into_place(self) -> None:
        self.target.parent.mkdir(parents=True, exist_ok=True)
        if self.keep_time:
            copy_time(self.source, self.staged)
        move_over(self.staged, self.target)
