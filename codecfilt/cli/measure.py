"""codecfilt measure"""

import glob
import os
import shlex
from typing import Any

import click

import codecfilt
from codecfilt.cli import options, terminal


@options.command(
    "Measure what denoising saves and costs.",
    "measure in.mp4",
    "measure footage/ --codec x265 --crf 22,26,30 --report report.html",
    "measure clean.mp4 --add-noise white:5 --compare lavfi:atadenoise",
)
@click.argument("sources", metavar="IN...", nargs=-1, required=True)
@click.option(
    "--reference", metavar="CLEAN", help="The same frames without noise, to score against; or a folder of such files."
)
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
@click.option(
    "--split", is_flag=True, help="Say how much of the saving is the filter's, and how much the frame types'."
)
@click.option("--workers", metavar="N", help="Processes for several files. Default: one for each core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster that has its scheduler there.")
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
    sources: tuple[str, ...],
    csv_path: str | None,
    report: str | None,
    json_path: str | None,
    quiet: bool,
    overwrite: bool,
    **settings: Any,
) -> int:
    """Encode files or folders plain and filtered at several CRFs, and compare sizes and quality."""
    from codecfilt.batching.inputs import videos_among
    from codecfilt.measure import corpus, corpus_page, page, tables

    outputs, reference = [json_path, csv_path, report], settings["reference"]
    is_one = (
        len(sources) == 1
        and not os.path.isdir(sources[0])
        and not ({"*", "?"} & set(sources[0]) and glob.glob(sources[0]))
    )
    folders = [name for name in (*sources, reference) if name and os.path.isdir(name)]
    inside = [entry.source for entry in videos_among(folders)] if folders else []
    terminal.check_paths([*sources, *inside, reference, settings["profile"]], outputs, overwrite)
    with terminal.progress_bar(quiet, "frames" if is_one else "files") as progress:
        result = codecfilt.measure_savings(sources[0] if is_one else sources, progress=progress, **settings)
    is_corpus = isinstance(result, corpus.Corpus)
    terminal.write_json(json_path, result.to_dict())
    if csv_path:
        terminal.write_text(csv_path, corpus.csv_text(result) if is_corpus else tables.csv_text(result))
    if report:
        command = shlex.join(["codecfilt", *arguments])
        terminal.write_text(
            report, corpus_page.html_page(result, command) if is_corpus else page.html_page(result, command)
        )
    for error in result.errors if is_corpus else ():
        terminal.say(f"codecfilt: error: {error}")
    if not (quiet and any(outputs)):
        if is_corpus:
            grids = [terminal.table(rows(result)) for rows in (corpus.clip_table, corpus.summary_table)]
            parts = [*grids, "\n".join(corpus.remarks(result)), corpus.sentence(result)]
        else:
            parts = [terminal.printable(tables.heading(result)), terminal.table(tables.main_table(result))]
            parts += ["\n".join(tables.remarks(result)), result.recommendation]
        text = "\n\n".join(filter(None, parts))
        terminal.say(text, lines=True) if "-" in outputs else terminal.show(text)
    return 1 if is_corpus and result.errors else 0
