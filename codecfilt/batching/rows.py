"""What became of each file of a batch, and of the batch. docs/formats.md describes their JSON."""

from dataclasses import dataclass, field
from typing import Any, Literal

from codecfilt.batching.inputs import EXCLUDED
from codecfilt.core.notices import Notice, as_json, stored_notices
from codecfilt.pipeline.stats import FilterStats

Status = Literal["done", "kept", "skipped", "failed", "planned"]


@dataclass(frozen=True, kw_only=True)
class FileResult:
    """Holds what a worker finds of one file. The state keeps it for later runs."""

    status: Status
    frames: int | None = None
    source_bytes: int | None = None
    #: With --start or --duration, what that part of the source takes.
    excerpt_bytes: int | None = None
    bytes: int | None = None
    chunks: int | None = None
    #: `FilterStats.to_dict`, or as much of it as is known.
    filter: dict[str, Any] = field(default_factory=dict)
    predicted: dict[str, Any] | None = None
    verdict: dict[str, Any] | None = None
    notices: tuple[Notice, ...] = ()
    scenes: list[dict[str, float]] | None = None
    #: Why a file was skipped, in a few words.
    why: str | None = None

    def to_dict(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name not in ("filter", "notices")}
        unknown = {key: value if value in ({}, []) else None for key, value in FilterStats().to_dict().items()}
        return own | unknown | self.filter | as_json(self.notices)

    @classmethod
    def from_dict(cls, stored: dict[str, Any], status: Status) -> "FileResult":
        """Parse what any release has stored."""
        own = ("frames", "source_bytes", "excerpt_bytes", "bytes", "chunks", "predicted", "verdict", "scenes", "why")
        found = {key: stored[key] for key in FilterStats().to_dict() if key in stored}
        found = {"tuned_for": "none"} | found if status == "kept" else found  # the first release did not tune
        return cls(
            status=status, filter=found, notices=tuple(stored_notices(stored)), **{k: stored.get(k) for k in own}
        )

    @property
    def has_output(self) -> bool:
        return self.status in ("done", "kept")

    @property
    def losses(self) -> list[str]:
        """Return the codes of what the source has and the output has not."""
        return list(dict.fromkeys(notice.code for notice in self.notices if notice.lost))


@dataclass(frozen=True)
class Row:
    source: str
    target: str
    #: The output's usual name, if another video has that.
    name_taken: str | None
    result: FileResult
    #: The chunks that this run encoded.
    chunks_encoded: int
    error: str | None = None
    error_code: str | None = None
    #: Where --copy-rest has put the source, if it has no output.
    copy: str | None = None

    @property
    def outcome(self) -> str:
        """Return what stands for the source in the output folder."""
        result = self.result
        if result.has_output:
            return "shrunk" if (result.bytes or 0) < (result.excerpt_bytes or result.source_bytes or 0) else "grown"
        return "copied" if self.copy else "planned" if result.status == "planned" else "left out"

    @property
    def can_replace_source(self) -> bool:
        is_full = self.result.has_output and not self.result.excerpt_bytes
        return bool(self.copy or (is_full and (self.result.verdict or {}).get("can_replace_source")))

    def to_dict(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "result"}
        return own | {"outcome": self.outcome} | self.result.to_dict()


@dataclass(frozen=True)
class BatchResult:
    rows: list[Row]
    seconds: float
    notices: list[Notice]
    #: Each `source` that was passed over, with its `reason`.
    left_out: list[dict[str, str]]
    #: For a dry run: how many tasks would run at once.
    predicted_slots: int | None = None
    #: With --copy-rest: the paths of the copies, and why others could not be made.
    copied: list[str] | None = None
    copy_errors: list[str] = field(default_factory=list)
    copies_lost_attributes: bool = False

    @property
    def why_sources_must_stay(self) -> str | None:
        """Return why the output folder cannot take the inputs' place, or None if it can."""
        doubtful, excluded = (
            sum(not row.can_replace_source for row in self.rows),
            sum(each["reason"] == EXCLUDED for each in self.left_out),
        )
        reasons = {
            "other files were not copied, which --copy-rest does": self.copied is None,
            f"{doubtful} of the videos have neither a copy nor a result that was verified to replace them": doubtful,
            f"{len(self.copy_errors)} files could not be copied": self.copy_errors,
            f"{excluded} files or folders were excluded": excluded,
            "copies have lost extended attributes": self.copies_lost_attributes,
        }
        return "; ".join(reason for reason, holds in reasons.items() if holds) or None

    def count(self, status: Status) -> int:
        return sum(row.result.status == status for row in self.rows)

    @property
    def errors(self) -> list[str]:
        return [row.error for row in self.rows if row.error] + self.copy_errors

    @property
    def with_losses(self) -> int:
        return sum(row.result.has_output and bool(row.result.losses) for row in self.rows)

    @property
    def complete(self) -> int:
        return self.count("done") + self.count("kept") - self.with_losses

    @property
    def total(self) -> FileResult:
        """Return the sums over the files that have an output, or in a dry run would get one."""
        sized = [row.result for row in self.rows if row.result.bytes]
        planned = [each.predicted for each in sized if each.status == "planned" and each.predicted]
        predicted = None
        if self.predicted_slots:  # each file's time is that of one worker, and workers share the files and their chunks
            seconds = sum(each["seconds"] for each in planned) / self.predicted_slots
            predicted = {"bytes": sum(each["bytes"] for each in planned), "seconds": seconds}
        return FileResult(
            status="planned" if predicted else "done",
            source_bytes=sum(each.source_bytes or 0 for each in sized),
            excerpt_bytes=sum(each.excerpt_bytes or 0 for each in sized) or None,
            bytes=sum(each.bytes or 0 for each in sized),
            predicted=predicted,
        )

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` writes. `files` comes first, by which a later run knows its own report."""
        total, statuses = self.total, tuple[Status, ...](("done", "kept", "skipped", "failed"))
        return {
            "files": [row.to_dict() for row in self.rows],
            "can_replace_source": not self.why_sources_must_stay,
            **{status: self.count(status) for status in statuses},
            **{name: getattr(total, name) for name in ("source_bytes", "bytes", "excerpt_bytes")},
            **{name: getattr(self, name) for name in ("seconds", "complete", "with_losses", "left_out")},
            **as_json(self.notices),
            **({"planned": self.count("planned"), "predicted": total.predicted} if total.predicted else {}),
            **({} if self.copied is None else {"copied": self.copied, "copy_errors": self.copy_errors}),
        }
