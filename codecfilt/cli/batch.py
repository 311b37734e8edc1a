"""codecfilt batch"""

from collections import Counter
from typing import Any

import click

from codecfilt.cli import options, terminal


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
    from codecfilt.batch.run import run_batch

    names = ("workers", "chunk_seconds", "scheduler", "grain_table", "overwrite", "min_saving", "dry_run")
    own = {name: settings.pop(name) for name in (*names, "exclude", "copy_rest")}
    with terminal.progress_bar(quiet, unit="files") as progress:
        result = run_batch(inputs, out_dir, report=json_path, progress=progress, options=settings, **own)
    terminal.write_json(json_path, result)
    errors = [row["error"] for row in result["files"] if row["error"]] + result.get("copy_errors", [])
    for error in errors:
        terminal.say(f"codecfilt: error: {error}")
    if not quiet:
        terminal.say(_table(result), lines=True)
    return 1 if errors else 0


def _table(result: dict[str, Any]) -> str:
    def sizes(row: dict[str, Any]) -> list[str]:
        after = row["bytes"] or (row.get("predicted") or {}).get("bytes")
        before = row["excerpt_bytes"] or row["source_bytes"]
        if not before or not after:
            return ["", "", ""]
        return [*map(terminal.size_text, (before, after)), f"{after / before - 1:+.0%}"]

    def predicted(row: dict[str, Any]) -> list[str]:
        found = row.get("predicted") or {}
        search = [f"{found['crf']:g}", f"{found['vmaf']:.1f}"] if "crf" in found else ["", ""]
        due = "planned" in result and found and row.get("status", "planned") == "planned"
        return [*search, terminal.time_text(found["seconds"]) if due else ""]

    def counts(row: dict[str, Any]) -> list[Any]:
        share = row["filtered_share"]
        return [row["frames"] or "", "" if share is None else f"{share:.0%}", row["chunks"] or ""]

    def name(row: dict[str, Any]) -> str:
        return f"{row['target']} (renamed, of {row['source']})" if row["name_taken"] else str(row["target"])

    def verdict(row: dict[str, Any]) -> str:
        return ("whole" if row["verdict"]["whole"] else "NOT WHOLE") if row["verdict"] else ""

    def losses(row: dict[str, Any]) -> str:
        codes = dict.fromkeys(notice["code"] for notice in row["notices"] if notice["lost"])
        return ", ".join(codes) or "nothing" * (row["status"] in ("done", "kept"))

    rows = [
        [name(row), row["status"], verdict(row), losses(row), *counts(row), *sizes(row), *predicted(row)]
        for row in result["files"]
    ]
    rows.append(["all", "", "", "", "", "", "", *sizes(result), *predicted(result)])
    names = [
        "file",
        "status",
        "verdict",
        "lost",
        "frames",
        "filtered",
        "chunks",
        "before",
        "after",
        "change",
        "CRF",
        "VMAF",
        "time",
    ]
    columns = [column for column in zip(names, *rows, strict=True) if any(column[1:])]
    words = sum(column[0] in names[:4] for column in columns)
    copied = f"{len(result['copied'])} copied as they are, " if "copied" in result else ""
    copied += f"{len(result['left_out'])} left out{_reasons(result['left_out'])}, " * bool(result["left_out"])
    outputs = f"; {result['complete']} complete, {result['with_losses']} with losses" * ("planned" not in result)
    first = (
        f"Dry run: {result['planned']} to do, with sizes and times predicted"
        if "planned" in result
        else f"{result['done']} done"
    )
    return (
        f"{terminal.table(list(zip(*columns, strict=True)), left=words)}\n"
        f"{first}, {result['kept']} kept from an earlier run, "
        f"{result['skipped']} skipped, {result['failed']} failed, {copied}in {result['seconds']:.1f} s{outputs}"
    )


def _reasons(left_out: list[dict[str, str]]) -> str:
    counts = Counter(each["reason"].replace("_", " ") for each in left_out)
    return f" ({', '.join(f'{reason}: {count}' for reason, count in counts.items())})"
