"""codecfilt denoise"""

from typing import TYPE_CHECKING, Any

import click

import codecfilt
from codecfilt.cli import options, signals, terminal
from codecfilt.core.errors import UsageError
from codecfilt.core.settings import Settings

if TYPE_CHECKING:
    from codecfilt.encode.file import TranscodeResult


@options.command(
    "Denoise a video and encode it.",
    "denoise in.mp4                              # writes in-clean.mp4: x264 at CRF 23, with audio and subtitles",
    "denoise in.mov out.mp4 -c:v x265 --vmaf 95  # the smallest file that looks this good",
    "denoise in.ts out.mkv --crop auto --size 700M",
)
@click.argument("source", metavar="IN")
@click.argument("target", metavar="[OUT]", required=False)
@options.filter_options
@options.input_options
@options.encoder_options
@options.output_options
@options.option("Output", "--grain-table", metavar="FILE", help="Write the removed noise as an AV1 film grain table.")
@options.page_option
@options.report_options
def denoise(
    source: str, target: str | None, json_path: str | None, quiet: bool, overwrite: bool, **settings: Any
) -> int:
    """Denoise IN and encode it to OUT, with its audio, subtitles and metadata. Either may be - for a pipe.

    Without OUT, the result is written beside IN. A line of ffmpeg's works too: denoise -i in.mp4 -vf scale=-2:720
    out.mp4
    """
    target = target or _beside(source, settings)
    terminal.check_paths(
        [source, settings["profile"]], [target, json_path, settings["grain_table"], settings["report"]], overwrite
    )
    from codecfilt.media.input.live import is_live

    with terminal.progress_bar(quiet) as progress, signals.finishing(is_live(source)) as stop:
        result = codecfilt.transcode(
            source, target, overwrite=overwrite, on_phase=terminal.by_phase(progress), stop=stop, **settings
        )
    terminal.write_json(json_path, result.to_dict())
    if not quiet:
        for line in _summary(result):
            terminal.say(line)
    return signals.INTERRUPTED if stop.is_set() else 0


def _beside(source: str, options: dict[str, Any]) -> str:
    from codecfilt.batching.inputs import name_beside
    from codecfilt.media import names

    source = names.as_path(source)
    if names.is_stream(source) or names.is_sequence(source) or options["ladder"]:
        raise UsageError(f"{source}: no name follows from it for the output; give one after it")
    own = {name: options[name] for name in ("format", "purpose", "codec")}
    terminal.say(f"codecfilt: writing {(target := name_beside(source, Settings.of(own)))}")
    return target


def _summary(result: "TranscodeResult") -> list[str]:
    settings = result.settings
    is_excerpt = settings["start"] or settings["duration"]
    before = result.excerpt_bytes if is_excerpt else result.source_bytes
    sizes = terminal.size_text(result.bytes)
    if before or not is_excerpt:
        sizes = f"{terminal.size_text(before)}{' in the excerpt' if is_excerpt else ''} -> {sizes}"
    if before and result.bytes:
        sizes += f" ({result.bytes / before - 1:+.0%})"
    rate = "".join(f", {name} {settings[name]:g}" for name in ("crf", "bitrate") if settings[name] is not None)
    lines = [
        f"{result.target}: {result.frames} frames in {result.timings['total']:.1f} s ({result.fps:.1f} fps)",
        f"  size     {sizes}",
        f"  encoder  {result.codec}, {result.width}x{result.height} {result.pix_fmt}{rate}",
        f"  filter   {settings['filter']}, effort {settings['effort']}, strength {settings['strength']:g}",
    ]
    if predicted := result.predicted:
        lines.append(
            f"  search   CRF {predicted['crf']:g} for VMAF {settings['vmaf']:g}: "
            f"predicted {predicted['vmaf']:.1f} and {terminal.size_text(predicted['bytes'])}"
        )
    for rung in result.renditions:
        lines.append(f"  rung     {rung['width']}x{rung['height']}, {terminal.size_text(rung['video_bytes'])} of video")
    if result.scenes:
        crfs, scores = ([scene[name] for scene in result.scenes] for name in ("crf", "vmaf"))
        lines.append(
            f"  scenes   {len(crfs)}, at CRF {min(crfs):g} to {max(crfs):g}; the lowest scores VMAF {min(scores):.1f}"
        )
    if result.verdict:
        answer, *details = terminal.verdict_lines(result.verdict)
        lines[1:1] = [f"  verdict  {answer}", *(f"           {line}" for line in details)]
    if result.scan:
        lines.append(f"  scan     {result.scan}")
    if settings["crop"]:
        lines.append(f"  crop     {settings['crop']}")
    if settings["repair"] != "none":
        mended = ", ".join(f"{fault} in {share:.0%}" for fault, share in result.repaired.items())
        lines.append(f"  repair   {f'{mended} of the frames' if mended else 'nothing was found'}")
        if places := [f"{each['time']:.2f} s ({each['x']}, {each['y']})" for each in result.largest_repairs[:3]]:
            lines.append(f"           the largest at {', '.join(places)}")
    if result.noise:
        tuning = "noise only" if result.tuned_for == "none" else f"for {result.tuned_for}"
        lines.append(f"  tuning   {tuning}; {result.filtered_share:.0%} of the frames were filtered")
        sigmas = ", ".join(f"{name} {plane.sigma:.2f}" for name, plane in zip("YUV", result.noise.planes, strict=False))
        lines.append(f"  noise    {result.noise.verdict}: sigma {sigmas}")
        lines.append(f"  motion   {settings['motion']}: {result.codec_vector_share:.0%} of blocks took a codec vector")
    return lines
