"""codecfilt preview"""

import shlex
from typing import Any

import click

from codecfilt.cli import options, terminal
from codecfilt.core.errors import UsageError


@options.command(
    "Draw one frame, or try options on a few seconds.",
    "preview in.mp4 look.png --at 1:30 --crop 480:270",
    'preview in.mp4 page.html --at 1:30 --try "--crf 20" --try "--crf 24 --grain auto"',
)
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT.png|PAGE.html")
@click.option("--at", metavar="TIME", help="Which moment. Default: the middle.")
@click.option(
    "--try", "tries", metavar='"OPTIONS"', multiple=True, help="Options of denoise to show on the page. Repeatable."
)
@click.option("--crop", metavar="W:H[:X:Y]", help="Show only this part, as in ffmpeg's crop; WxH+X+Y works too.")
@click.option("--grain", metavar="auto|N%", help="Show the result with the grain that a player would put back.")
@options.filter_options
@options.input_options
@options.quiet_option
@options.overwrite_option
def preview(
    source: str,
    target: str,
    at: str | None,
    tries: tuple[str, ...],
    crop: str | None,
    quiet: bool,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Draw a frame of IN, its result, what was removed, the motion field and the noise map.

    Or write a page that plays a few seconds through the real encoder: the source, a plain encode, and each --try.
    """
    if is_page := target.lower().endswith((".html", ".htm")):
        from codecfilt.api.tries import Try, write_tries

        tried = [Try(*_parsed([*_words(settings), *_split(text)])) for text in tries or [""]]
    elif tries:
        raise UsageError(f"{target}: --try is shown on a page; end the name in .html")
    terminal.check_paths(
        [source, settings["profile"], *(each.options["profile"] for each in (tried if is_page else ()))],
        [target],
        overwrite,
    )
    with terminal.progress_bar(quiet) as progress:
        if is_page:
            shown = write_tries(source, target, at, crop, tried, terminal.by_phase(progress))
        else:
            from codecfilt.api.preview import write_preview

            shown = write_preview(source, target, at, crop, settings)
    if not quiet:
        terminal.say(f"{target}: the {'seconds from' if is_page else 'frame at'} {shown:.2f} s")


def _words(settings: dict[str, Any]) -> list[str]:
    """Return the options that all tries share, as they would be typed."""
    flags = {parameter.name: parameter.opts[0] for parameter in preview.params}
    given = ((name, value if isinstance(value, tuple) else [value]) for name, value in settings.items() if value)
    return [word for name, values in given for value in values for word in (flags[name], value)]


def _split(text: str) -> list[str]:
    """Split as a shell does, but keep the backslashes of Windows' paths."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""
    try:
        return list(words)
    except ValueError:
        raise UsageError(f"--try {text!r} ends inside a quote; close it") from None


@click.command(add_help_option=False)
@options.filter_options
@options.input_options
@options.encoder_options
@options.output_options
def _one_try() -> None:
    """Holds the options that a try takes."""


def _parsed(words: list[str]) -> tuple[dict[str, Any], list[str]]:
    try:
        return _one_try.make_context("--try", list(words)).params, words
    except click.UsageError as error:
        raise UsageError(
            f"--try {shlex.join(words)!r}: {error.format_message()} See 'codecfilt denoise --help'."
        ) from None
