"""codecfilt batch"""

from typing import Any

import click

from codecfilt.cli import options, terminal


@click.command(short_help="Denoise many files, resumably.")
@click.argument("inputs", metavar="IN...", nargs=-1, required=True)
@click.option("--out-dir", metavar="DIR", required=True, help="Outputs keep their names and folders under it.")
@click.option("--workers", metavar="N", help="Processes on this machine. Default: one for each core.")
@click.option("--chunk-seconds", metavar="S", help="Long files are cut into pieces of about this length. Default: 60.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster that has its scheduler there.")
@options.filter_options
@options.input_options
@options.encoder_options
@options.output_options
@click.option("--grain-table", metavar="SUFFIX", help="Write an AV1 film grain table beside each output, such as .tbl.")
@options.report_options
def batch(inputs: tuple[str, ...], out_dir: str, json_path: str | None, quiet: bool, **settings: Any) -> int:
    """Denoise files and folders into DIR. The same command goes on where it stopped."""
    from codecfilt.jobs.batch import run_batch

    own = {name: settings.pop(name) for name in ("workers", "chunk_seconds", "scheduler", "grain_table", "overwrite")}
    with terminal.progress_bar(quiet, unit="files") as progress:
        result = run_batch(inputs, out_dir, report=json_path, progress=progress, options=settings, **own)
    terminal.write_json(json_path, result)
    for row in result["files"]:
        if row["error"]:
            terminal.say(f"codecfilt: error: {row['error']}")
    if not quiet:
        terminal.say(_table(result), lines=True)
    return 1 if result["failed"] else 0


def _table(result: dict[str, Any]) -> str:
    def sizes(row: dict[str, Any]) -> list[str]:
        if not row["source_bytes"]:
            return ["", "", ""]
        return [
            *map(terminal.size_text, (row["source_bytes"], row["bytes"])),
            f"{row['bytes'] / row['source_bytes'] - 1:+.0%}",
        ]

    rows = [
        [row["target"], row["status"], row["frames"] or "", row["chunks"] or "", *sizes(row)] for row in result["files"]
    ]
    table = terminal.table(
        [
            ["file", "status", "frames", "chunks", "before", "after", "change"],
            *rows,
            ["all", "", "", "", *sizes(result)],
        ],
        left=2,
    )
    return (
        f"{table}\n{result['done']} done, {result['kept']} kept from an earlier run, "
        f"{result['failed']} failed, in {result['seconds']:.1f} s"
    )
