"""codecfilt preview"""

from typing import Any

import click

from codecfilt.cli import options, terminal


@options.command(
    "Draw one frame before and after.",
    "preview in.mp4 look.png",
    "preview in.mp4 look.png --at 1:30 --crop 480:270",
    "preview in.mp4 look.png --tune-for x264:23",
)
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT.png")
@click.option("--at", metavar="TIME", help="Which moment. Default: the middle.")
@click.option("--crop", metavar="W:H[:X:Y]", help="Show only this part, as in ffmpeg's crop; WxH+X+Y works too.")
@click.option("--grain", metavar="auto|N%", help="Show the result with the grain that a player would put back.")
@options.filter_options
@options.input_options
@options.quiet_option
@options.overwrite_option
def preview(
    source: str, target: str, at: str | None, crop: str | None, quiet: bool, overwrite: bool, **settings: Any
) -> None:
    """Draw a frame of IN, its result, what was removed, the motion field and the noise map."""
    from codecfilt.api.preview import write_preview

    terminal.check_paths([source, settings["profile"]], [target], overwrite)
    terminal.explain_first_run(quiet)
    shown = write_preview(source, target, at, crop, settings)
    if not quiet:
        terminal.say(f"{target}: the frame at {shown:.2f} s")
