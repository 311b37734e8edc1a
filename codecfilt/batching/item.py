"""One file of a batch: its paths, and the record of what became of it."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from codecfilt.batching import identity, migration, state
from codecfilt.batching.identity import SourceIdentity
from codecfilt.batching.rows import FileResult
from codecfilt.core import files
from codecfilt.core.errors import CodecfiltError


@dataclass(frozen=True, kw_only=True)
class BatchItem:
    """Describes one file of a batch. It holds only paths and settings, and is all that is sent to a worker."""

    source: Path
    out_dir: Path
    #: The output's path within `out_dir`.
    relative: Path
    #: The options that the user gave, as `Settings.of` takes them. Defaults are left out, since releases change them.
    options: dict[str, Any]
    chunk_seconds: float
    grain_suffix: str | None
    overwrite: bool
    #: None until the source has been hashed.
    source_identity: SourceIdentity | None = None
    # The fields below do not shape the output, so giving them later makes no finished file unfinished.
    min_saving: float | None = None
    keep_time: bool = False
    copy_rest: bool = False
    verify: bool = False
    #: In an archive, a video that codecfilt has made gets no output. If it is strict, neither does one whose result
    #: could not replace it.
    is_archive: bool = False
    must_replace: bool = False

    @property
    def target(self) -> Path:
        return self.out_dir / self.relative

    @property
    def record_path(self) -> Path:
        return state.record_path(self.out_dir, self.relative)

    @property
    def outputs(self) -> list[Path]:
        return [self.target, *([Path(f"{self.target}{self.grain_suffix}")] if self.grain_suffix else [])]

    @property
    def fingerprint(self) -> str:
        """Return a hash of the source's content and of all that shapes the output."""
        assert self.source_identity
        options = {key: value for key, value in self.options.items() if (key, value) != ("strict", False)}
        return state.digest([self.source_identity.sha256, options, self.chunk_seconds, self.grain_suffix])

    @property
    def earlier_fingerprint(self) -> str:
        """Return the fingerprint that state before version 4 has for this source and these options."""
        return migration.fingerprint(self.source, self.options, self.chunk_seconds, self.grain_suffix)

    @property
    def scratch(self) -> Path:
        """Return the folder for unfinished work. A worker left over from a run with other settings has another."""
        return self.record_path.with_suffix("") / self.fingerprint

    @property
    def staged(self) -> Path:
        """Return where the output is made."""
        return self.scratch / f"output{self.relative.suffix}"

    @property
    def staged_table(self) -> Path:
        return self.scratch / "grain.table"

    def make_scratch(self) -> None:
        self.scratch.mkdir(0o700, parents=True, exist_ok=True)  # its chunks show the source, which may be private

    def clear_scratch(self, keep_current: bool = False) -> None:
        root = self.record_path.with_suffix("")
        for folder in root.iterdir() if root.is_dir() else ():
            if not (keep_current and folder == self.scratch):
                shutil.rmtree(folder, ignore_errors=True)
        if not keep_current:
            shutil.rmtree(root, ignore_errors=True)

    def check_source(self, in_full: bool) -> None:
        """Raise if the source is no longer the one that was hashed.

        Without `in_full` it is never hashed again, which a worker on another machine would do for each chunk.
        """
        known = self.source_identity
        assert known
        if in_full:
            is_same = SourceIdentity.of(self.source, known).sha256 == known.sha256
        else:
            is_same = identity.sampled_checksum(self.source)["sampled_sha256"] in known.status
        if not is_same:
            raise files.changed_error(self.source)

    def read_record(self) -> dict[str, Any]:
        """Return the record in the present version's form if it is of this source; an empty one if there is none."""
        record = state.read_record(self.record_path) or {}
        if record and "source" not in record and record["fingerprint"] == self.earlier_fingerprint:
            return migration.finished_file(record, self.options) | {"fingerprint": self.fingerprint}
        return record

    def write_record(self, content: dict[str, Any]) -> None:
        assert self.source_identity
        state.write_record(self.record_path, content | {"source": vars(self.source_identity)})

    def recorded_result(self) -> FileResult | None:
        """Return the recorded result, if the output is up to date or the file was skipped and would be again.

        Raise if encoding would replace a file that the batch did not write, or that has changed since.
        """
        record, present = self.read_record(), identity.checksum(self.target)
        # Nothing is lost with a copy of the source, which an earlier run has put there.
        is_copy = self.copy_rest and identity.have_same_bytes(self.source, self.target)
        if present and not (self.overwrite or is_copy or _wrote(record, present)):
            raise CodecfiltError(
                f"{self.target}: the file exists, and is not as this batch left it; pass -y to replace it",
                code="exists",
            )
        taken = [path for path in self.outputs if path.exists()]
        if taken and not (record or is_copy or self.overwrite or self.staged.exists()):
            raise CodecfiltError(
                f"{taken[0]}: the file exists, and this batch did not write it; pass -y to replace it", code="exists"
            )
        if record.get("fingerprint") != self.fingerprint:
            return None
        if "saving" in record:
            still_holds = self.must_replace if record["saving"] is None else self.falls_short(record["saving"])
            return FileResult.from_dict(record["result"], "skipped") if still_holds else None
        has_output = identity.matches(record["output"], present) or self._is_still_staged(record)
        if has_output and all(path.exists() for path in self.outputs[1:]):
            return FileResult.from_dict(record["result"], "kept")
        return None

    def _is_still_staged(self, record: dict[str, Any]) -> bool:
        """Return whether the last run stopped between recording the output and moving it into place."""
        return identity.matches(record["output"], identity.checksum(self.staged))

    def tidy_up(self) -> None:
        """Finish what a stop left undone and bring the record up to date, once `recorded_result` has found a result."""
        assert self.source_identity
        record = self.read_record()
        if "saving" not in record:
            if self._is_still_staged(record):
                self._move_into_place()
            elif self.keep_time and self.source.stat().st_mtime_ns != self.target.stat().st_mtime_ns:
                files.copy_time(self.source, self.target)
            if "sha256" not in record["output"]:
                record["output"] = identity.checksum(self.target)
        if record.get("source") != vars(self.source_identity):
            self.write_record(record)
        self.clear_scratch()

    def falls_short(self, saving: float) -> bool:
        return self.min_saving is not None and saving < self.min_saving

    def skip(self, saving: float | None, result: FileResult) -> None:
        """Record that the file gets no output: for this `saving`, or with None since no result could replace it."""
        self._record_no_output({"fingerprint": self.fingerprint, "result": result.to_dict(), "saving": saving})

    def reject(self, verdict: dict[str, Any]) -> None:
        """Record a result that was not whole. It has no fingerprint, so the next run makes the file again."""
        self._record_no_output({"fingerprint": None, "result": {"verdict": verdict}})

    def add_verdict(self, verdict: dict[str, Any]) -> None:
        record = self.read_record()
        self.write_record(record | {"result": record["result"] | {"verdict": verdict}})

    def _record_no_output(self, content: dict[str, Any]) -> None:
        """Write a record for a source that gets no output.

        An earlier output stays, and the record keeps naming its source.
        """
        assert self.source_identity
        earlier, present = self.read_record(), identity.checksum(self.target)
        is_output = _wrote(earlier, present)
        if not is_output or earlier.get("source", {}).get("sha256") == self.source_identity.sha256:
            self.write_record(content | {"output": present if is_output else None})
        self.clear_scratch()

    def publish(self, result: FileResult, plan: dict[str, Any]) -> None:
        """Record the staged output first and move it second, so that a stop in between loses nothing.

        `plan` is as `stored_plans.record_of` gives it. Reading the output back in a later run needs it.
        """
        checksums = {"output": identity.checksum(self.staged), "replaces": identity.checksum(self.target)}
        self.write_record({"fingerprint": self.fingerprint, "result": result.to_dict(), **plan, **checksums})
        self._move_into_place()
        self.clear_scratch()

    def _move_into_place(self) -> None:
        if self.keep_time:
            files.copy_time(self.source, self.staged)
        files.move_over(self.staged, self.target)


def _wrote(record: dict[str, Any], present: dict[str, Any] | None) -> bool:
    """Return whether the file that is `present` is the record's output, or the one that this was about to replace."""
    return any(identity.matches(record.get(key), present) for key in ("output", "replaces"))
