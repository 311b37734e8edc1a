"""codecfilt compare"""

import os
from collections import Counter
from typing import Any

import click

import codecfilt
from codecfilt.cli import options, terminal


@options.command(
    "Say whether a result can replace its source.",
    "compare in.mp4 out.mp4                      # exit status 0 if whole, 1 if not",
    "compare in.mp4 out.mp4 --report page.html   # and look at it",
    "compare photos/ archive/                    # 0 if the second folder can replace the first",
)
@click.argument("source", metavar="SOURCE")
@click.argument("result", metavar="RESULT")
@options.excerpt_options
@options.option("Input", "--threads", metavar="N", help="Threads to use. Default: one for each core.")
@options.page_option
@options.report_options
def compare(source: str, result: str, json_path: str | None, quiet: bool, overwrite: bool, **settings: Any) -> int:
    """Read SOURCE and RESULT, from any encoder, to the end. Say whether SOURCE may go. Both may be folders."""
    terminal.check_paths([source, result], [json_path, settings["report"]], overwrite)
    with terminal.progress_bar(quiet, "files" if os.path.isdir(source) else "frames") as progress:
        found = codecfilt.compare(source, result, overwrite=overwrite, progress=progress, **settings)
    terminal.write_json(json_path, found.to_dict())
    if os.path.isdir(source):
        _say_audit(found, quiet)
        return 0 if found.can_replace_source else 1
    if not (quiet and found.whole):
        answer, *lines = terminal.verdict_lines(found.verdict)
        for line in (f"{result}: {answer}", *(f"  {line}" for line in lines)):
            terminal.say(line)
    return 0 if found.whole else 1


def _say_audit(found: "codecfilt.Audit", quiet: bool) -> None:
    if not (quiet and found.can_replace_source):
        counts = Counter(each["status"] for each in found.files)
        terminal.say(
            f"{found.result} {'can' if found.can_replace_source else 'CANNOT'} replace {found.source} "
            f"({terminal.size_text(found.source_bytes)} -> {terminal.size_text(found.bytes)}): "
            f"{counts['identical']} files have a copy, {counts['replaceable']} a result that can replace them, "
            f"and {counts['listed']} neither"
        )
    for each in found.listed:
        terminal.say(f"  {each['source']}: {'; '.join(reason['message'] for reason in each['reasons'])}")
