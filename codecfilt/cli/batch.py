"""codecfilt batch"""

from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from codecfilt.cli import options, terminal
from codecfilt.core.settings import ARCHIVE

if TYPE_CHECKING:
    from codecfilt.batching.rows import BatchResult, FileResult, Row


@options.command(
    "Denoise many files, resumably.",
    "batch recordings/ --out-dir clean/",
    "batch phone/ --out-dir small/ --vmaf 93 --min-saving 10% --keep-time",
    "batch archive/ --out-dir clean/ --crf 20 --dry-run",
)
@click.argument("inputs", metavar="IN...", nargs=-1, required=True)
@options.option(
    "Batch", "--out-dir", metavar="DIR", required=True, help="Outputs keep their names and folders under it."
)
@options.option("Batch", "--workers", metavar="N", help="Processes on this machine. Default: one for each core.")
@options.option(
    "Batch", "--chunk-seconds", metavar="S", help="Long files are cut into pieces of about this length. Default: 60."
)
@options.option("Batch", "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster that has its scheduler there.")
@options.option(
    "Batch", "--min-saving", metavar="SHARE", help="Skip files that would not shrink by this much, such as 10%."
)
@options.option("Batch", "--dry-run", is_flag=True, help="Predict each file's size and time, and write nothing.")
@options.option(
    "Batch", "--exclude", metavar="GLOB", multiple=True, help="Pass over paths below a folder that match. Repeatable."
)
@options.option(
    "Batch", "--copy-rest", is_flag=True, help="Copy all other files, and videos that are skipped or fail, as they are."
)
@options.filter_options
@options.input_options
@options.encoder_options
@options.output_options
@options.option(
    "Output", "--grain-table", metavar="SUFFIX", help="Write an AV1 film grain table beside each output, such as .tbl."
)
@options.report_options
def batch(inputs: tuple[str, ...], out_dir: str, json_path: str | None, quiet: bool, **settings: Any) -> int:
    """Denoise files and folders into DIR. Run the same command again to resume."""
    from codecfilt.batching.run import run_batch

    names = ("workers", "chunk_seconds", "scheduler", "grain_table", "overwrite", "min_saving", "dry_run")
    own = {name: settings.pop(name) for name in (*names, "exclude", "copy_rest")}
    with terminal.progress_bar(quiet, unit="files") as progress:
        result = run_batch(inputs, out_dir, report=json_path, progress=progress, options=settings, **own)
    terminal.write_json(json_path, result.to_dict())
    for error in result.errors:
        terminal.say(f"codecfilt: error: {error}")
    if not quiet:
        terminal.say(f"{_table(result)}\n{_closing_line(result)}", lines=True)
        if not own["dry_run"] and (own["copy_rest"] or settings["purpose"] == ARCHIVE):
            why, sources = result.why_sources_must_stay, ", ".join(inputs)
            terminal.say(
                f"{out_dir} CANNOT take the place of {sources}: {why}"
                if why
                else f"{out_dir} can take the place of {sources}"
            )
    return 1 if result.errors else 0


_WORD_COLUMNS = ("file", "outcome", "status", "verdict", "lost", "why")  # these are aligned left, and the figures right


def _figures(result: "FileResult") -> dict[str, Any]:
    predicted, share = result.predicted or {}, result.filter.get("filtered_share")
    before, after = result.excerpt_bytes or result.source_bytes, result.bytes or predicted.get("bytes")
    crfs = [each["crf"] for each in result.scenes or [predicted] if "crf" in each]
    return {
        "frames": result.frames or "",
        "filtered": "" if share is None else f"{share:.0%}",
        "chunks": result.chunks or "",
        "before": terminal.size_text(before) if before else "",
        "after": terminal.size_text(after) if after else "",
        "change": f"{after / before - 1:+.0%}" if before and after else "",
        "CRF": " to ".join(f"{crf:g}" for crf in sorted({min(crfs), max(crfs)})) if crfs else "",
        "VMAF": f"{vmaf:.1f}" if (vmaf := (result.verdict or predicted).get("vmaf")) else "",
        "time": terminal.time_text(predicted["seconds"]) if result.status == "planned" else "",
    }


def _answer(verdict: dict[str, Any]) -> str:
    if verdict.get("can_replace_source"):
        return "source may go"
    codes = dict.fromkeys(reason["code"] for reason in verdict.get("reasons", ()))
    return f"keep source: {', '.join(codes or ['not judged'])}" if verdict["whole"] else "keep source: NOT WHOLE"


def _cells(row: "Row") -> dict[str, Any]:
    result = row.result
    return {
        "file": row.copy or (f"{row.target} (renamed, of {row.source})" if row.name_taken else row.target),
        "outcome": row.outcome * (row.outcome != result.status),
        "status": result.status,
        "why": (result.why or row.error_code or "").partition("; ")[0],
        "verdict": _answer(result.verdict) if result.verdict and result.status != "skipped" else "",
        "lost": ", ".join(result.losses) or "nothing" * result.has_output,
    } | _figures(replace(result, bytes=result.source_bytes) if row.copy else result)


def _table(batch: "BatchResult") -> str:
    """Return a row for each file and one for all, without the columns that are empty."""
    rows = [*map(_cells, batch.rows), dict.fromkeys(_WORD_COLUMNS, "") | {"file": "all"} | _figures(batch.total)]
    names = [name for name in rows[-1] if any(row[name] for row in rows)]
    cells = [names, *([row[name] for name in names] for row in rows)]
    return terminal.table(cells, left=sum(name in _WORD_COLUMNS for name in names))


def _closing_line(batch: "BatchResult") -> str:
    is_dry = batch.predicted_slots is not None
    parts = [
        f"Dry run: {batch.count('planned')} to do, with sizes and times predicted"
        if is_dry
        else f"{batch.count('done')} done",
        f"{batch.count('kept')} kept from an earlier run",
        f"{batch.count('skipped')} skipped",
        f"{batch.count('failed')} failed",
    ]
    if batch.copied is not None:
        parts.append(f"{len(batch.copied)} copied as they are")
    if reasons := Counter(each["reason"].replace("_", " ") for each in batch.left_out):
        parts.append(f"{reasons.total()} left out ({', '.join(f'{why}: {count}' for why, count in reasons.items())})")
    outputs = "" if is_dry else f"; {batch.complete} complete, {batch.with_losses} with losses"
    return f"{', '.join(parts)}, in {batch.seconds:.1f} s{outputs}"
