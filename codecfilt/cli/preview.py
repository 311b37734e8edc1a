"""codecfilt preview"""

from typing import Any

import click

from codecfilt.cli import options, terminal


@click.command(short_help="Draw one frame before and after.")
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT.png")
@click.option("--at", metavar="TIME", help="Which moment. Default: the middle.")
@click.option("--crop", metavar="W:H[:X:Y]", help="Show only this part, as in ffmpeg's crop; WxH+X+Y works too.")
@options.filter_options
@options.input_options
@options.quiet_option
@options.overwrite_option
def preview(
    source: str, target: str, at: str | None, crop: str | None, quiet: bool, overwrite: bool, **settings: Any
) -> None:
    """Draw a frame of IN, its result, what was removed, and the motion field before and after refinement."""
    from codecfilt.measure.preview import write_preview

    terminal.check_paths([source, settings["profile"]], [target], overwrite)
    terminal.explain_first_run(quiet)
    shown = write_preview(source, target, at, crop, settings)
    if not quiet:
        terminal.say(f"{target}: the frame at {shown:.2f} s")
