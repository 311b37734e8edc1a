"""codecfilt compare"""

from typing import Any

import click

import codecfilt
from codecfilt.cli import options, terminal


@options.command(
    "Say whether a result is whole.",
    "compare in.mp4 out.mp4                      # exit status 0 if whole, 1 if not",
    "compare in.mp4 out.mp4 --report page.html   # and look at it",
)
@click.argument("source", metavar="SOURCE")
@click.argument("result", metavar="RESULT")
@options.excerpt_options
@options.option("Input", "--threads", metavar="N", help="Threads to use. Default: one for each core.")
@options.page_option
@options.report_options
def compare(source: str, result: str, json_path: str | None, quiet: bool, overwrite: bool, **settings: Any) -> int:
    """Read SOURCE and RESULT, from any encoder, to the end. Say whether picture, sound and tags are all there."""
    terminal.check_paths([source, result], [json_path, settings["report"]], overwrite)
    with terminal.progress_bar(quiet) as progress:
        found = codecfilt.compare(source, result, overwrite=overwrite, progress=progress, **settings)
    terminal.write_json(json_path, found.to_dict())
    if not (quiet and found.whole):
        terminal.say(f"{result}: {terminal.verdict_text(found.verdict)}")
        for notice in found.notices:
            terminal.say(f"  {notice['code']}: {notice['message'].removeprefix(f'{result}: ')}")
    return 0 if found.whole else 1
