"""codecfilt measure"""

import shlex
from typing import Any

import click

import codecfilt
from codecfilt.cli import options, terminal


@options.command(
    "Measure what denoising saves and costs.",
    "measure in.mp4",
    "measure in.mp4 --codec x265 --crf 22,26,30 --report report.html",
    "measure clean.mp4 --add-noise white:5 --compare lavfi:atadenoise",
)
@click.argument("source", metavar="IN")
@click.option("--reference", metavar="CLEAN", help="The same frames without noise, to score against.")
@click.option(
    "--add-noise",
    metavar="KIND:AMOUNT",
    help="Add noise to a clean IN, and score against IN: white:10, coarse:6, shot:0.6, impulse:0.05, or a+b.",
)
@click.option("--seed", metavar="N", default="0", help="Random seed of the added noise.")
@click.option("--crf", "-crf", metavar="N,N,...", help="The CRFs to compare at. Default: 18,23,28,33.")
@click.option(
    "--compare", metavar="CHAIN", multiple=True, help="Also measure this --filter chain, or lavfi:FILTERS. Repeatable."
)
@click.option("--full", is_flag=True, help="Measure every frame of a long video, not excerpts.")
@click.option("--csv", "csv_path", metavar="PATH|-", help="Write the table as CSV.")
@click.option("--report", metavar="FILE.html", help="Write a page with curves and pictures.")
@options.filter_options
@options.input_options
@options.encoder_options
@options.report_options
@click.pass_obj
def measure(
    arguments: list[str],
    /,
    source: str,
    csv_path: str | None,
    report: str | None,
    json_path: str | None,
    quiet: bool,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Encode IN plain and filtered at several CRFs, and compare sizes and quality."""
    from codecfilt.measure import tables

    outputs = [json_path, csv_path, report]
    terminal.check_paths([source, settings["reference"], settings["profile"]], outputs, overwrite)
    with terminal.progress_bar(quiet) as progress:
        result = codecfilt.measure_savings(source, progress=progress, **settings)
    terminal.write_json(json_path, result.to_dict())
    if csv_path:
        terminal.write_text(csv_path, tables.csv_text(result))
    if report:
        from codecfilt.measure.page import html_page

        terminal.write_text(report, html_page(result, shlex.join(["codecfilt", *arguments])))
    if not (quiet and any(outputs)):
        lines = [terminal.printable(tables.heading(result)), "", terminal.table(tables.main_table(result)), ""]
        text = "\n".join([*lines, *tables.remarks(result), "", result.recommendation])
        terminal.say(text, lines=True) if "-" in outputs else terminal.show(text)
