"""Groups of options that several commands share. The library checks their values."""

import functools
from collections.abc import Callable
from typing import Any

import click

from codecfilt.cli import ffmpeg_line
from codecfilt.core import memory
from codecfilt.core.settings import (
    DEINTERLACE_MODES,
    DITHER_MODES,
    EFFORTS,
    ESTIMATORS,
    METADATA_CHOICES,
    MOTION_MODES,
    PURPOSES,
)

Decorator = Callable[[Any], Any]


# The headings of --help, with what most users need first.
_HEADINGS = (
    "Options",
    "Quality or size",
    "Batch",
    "Output",
    "Encoder",
    "Audio and subtitles",
    "Input",
    "Reporting",
    "Filtering",
)


class _Command(click.Command):
    """A command that lists its options under their headings, and reports a lack of memory in one line."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        own = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        names, flags = (
            [n for o in some for n in (*o.opts, *o.secondary_opts)] for some in (own, [o for o in own if o.is_flag])
        )
        return super().parse_args(ctx, ffmpeg_line.translated(args, names, flags))

    def invoke(self, ctx: click.Context) -> Any:
        with memory.explained_failures(ctx.params.get("source") or ctx.command_path):
            return super().invoke(ctx)

    def format_help_text(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Put the examples right below the description, where click would put them last."""
        super().format_help_text(ctx, formatter)
        super().format_epilog(ctx, formatter)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        pass

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in _HEADINGS}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                usual = "Reporting" if parameter.name == "help" else "Options"
                sections[getattr(parameter, "heading", usual)].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


class Group(click.Group):
    """The list of commands, with the examples above it."""

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for part in self.format_usage, self.format_help_text, self.format_epilog, self.format_options:
            part(ctx, formatter)


class _Option(click.Option):
    def __init__(self, *arguments: Any, heading: str, **more: Any) -> None:
        super().__init__(*arguments, **more)
        self.heading = heading


def examples(*commands: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  codecfilt {command}" for command in commands)


def command(summary: str, *commands: str) -> Callable[[Any], click.Command]:
    return click.command(cls=_Command, short_help=summary, epilog=examples(*commands))


def option(heading: str, *names: str, **more: Any) -> Decorator:
    return click.option(*names, cls=_Option, heading=heading, **more)


def _group(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for each in reversed(options):
            command = each(command)
        return command

    return decorate


_filtering, _input, _encoding, _rate, _output, _audio, _reporting = (
    functools.partial(option, heading)
    for heading in ("Filtering", "Input", "Encoder", "Quality or size", "Output", "Audio and subtitles", "Reporting")
)

analysis_options = _group(
    _filtering("--motion", metavar="|".join(MOTION_MODES), help="Where motion vectors come from. Default: auto."),
    _filtering("--estimator", metavar="|".join(ESTIMATORS), help="How noise is measured. Default: profile."),
    _filtering("--threads", metavar="N", help="Threads to use. Default: one for each core."),
)
filter_options = _group(
    _filtering(
        "--filter",
        metavar="CHAIN",
        help="Denoisers to run, as name[=key=value:...][,name...]; see `codecfilt filters`. Default: mcwave.",
    ),
    _filtering("--effort", metavar="|".join(EFFORTS), help="Speed against quality. Default: normal."),
    _filtering(
        "--strength", metavar="X", help="Denoise more or less: a factor, or light, medium or strong. Default: 1."
    ),
    _filtering(
        "--chroma-strength", metavar="X", help="The same for chroma; 0 leaves it bit-exact. Default: --strength."
    ),
    _filtering(
        "--sigma",
        metavar="auto|N[,U,V]",
        help="Assume white noise of this sigma, in 8-bit levels. Default: auto, which measures it.",
    ),
    _filtering("--profile", metavar="FILE", help="Use a profile saved by `codecfilt noise --save-profile`."),
    _filtering("--keep-noise", metavar="SHARE", help="Put this share of what was removed back, such as 0.3 or 30%."),
    _filtering("--limit", metavar="X", help="Change no pixel by more than X 8-bit levels."),
    _filtering(
        "--tune-for",
        metavar="auto|none|CODEC:CRF",
        help="Also remove what would cost this encoder bits and not show. Default: auto, the output's encoder.",
    ),
    _filtering(
        "--repair",
        metavar="none|auto|NAME,...",
        help="Also mend flicker, dust, scratches, pixels, stripes or blocking; auto mends those that a scene shows.",
    ),
    _filtering(
        "--dither",
        metavar="|".join(DITHER_MODES),
        help="Keep smooth areas from banding once their noise is gone. Default: auto, where an encoder is tuned for.",
    ),
    analysis_options,
)
excerpt_options = _group(
    _input("--start", "-ss", metavar="TIME", help="Skip to this time: seconds or [HH:]MM:SS."),
    _input("--duration", "-t", metavar="TIME", help="Read only this much."),
)
input_options = _group(
    excerpt_options,
    _input("--video-stream", metavar="N", help="Which video stream to filter, from 0."),
    _input("--input-size", metavar="WxH", help="Read raw video of this size."),
    _input("--input-pix-fmt", metavar="NAME", help="Pixel format of raw video. Default: yuv420p."),
    _input("--input-rate", metavar="FPS", help="Frame rate of raw video or pictures. Default: 25."),
    _input(
        "--input-option",
        "input_options",
        metavar="KEY=VALUE",
        multiple=True,
        help="An option of FFmpeg's demuxer or protocol, such as rtsp_transport=tcp. Repeatable.",
    ),
    _input("--pre-vf", metavar="FILTERS", help="FFmpeg filters to run before denoising, such as hflip."),
)
encoder_options = _group(
    _encoding(
        "--codec",
        "-c:v",
        "-vcodec",
        "codec",
        metavar="NAME",
        help="libx264, libx265, libsvtav1, libvpx-vp9, ffv1 and others.",
    ),
    _encoding(
        "--frame-types",
        metavar="auto|encoder",
        help="Who chooses x264's P- and B-frames. Default: auto, which is codecfilt whenever it tunes for x264.",
    ),
    _encoding("--preset", "-preset", metavar="NAME", help="The encoder's preset."),
    _encoding(
        "--pix-fmt",
        "-pix_fmt",
        "pix_fmt",
        metavar="NAME",
        help="Output pixel format, or source. Default: the source's; in MP4, the nearest that phones play.",
    ),
    _encoding(
        "--encoder-option",
        "encoder_options",
        metavar="KEY=VALUE",
        multiple=True,
        help="Any other option of the encoder. Repeatable.",
    ),
    _encoding(
        "--grain",
        metavar="auto|N%|N",
        help="Have the player put the removed noise back, or N% of it. A plain N, 1 to 50, is SVT-AV1's own grain.",
    ),
    _encoding(
        "--deinterlace",
        metavar="|".join(DEINTERLACE_MODES),
        help="Make a frame of each field, or get film's frames back; auto goes by the picture. Default: none.",
    ),
)
output_options = _group(
    _rate(
        "--purpose",
        metavar="|".join(PURPOSES),
        help="Defaults for a file that plays everywhere, the smallest that keeps everything, or the least delay.",
    ),
    _rate("--crf", "-crf", metavar="N", help="Constant quality; lower is better and larger. Default: the encoder's."),
    _rate("--vmaf", metavar="N", help="Make the smallest file whose mean VMAF reaches N, such as 95."),
    _rate("--min-vmaf", metavar="N", help="Give each scene the highest CRF at which it reaches VMAF N, such as 93."),
    _rate("--vmaf-scale", metavar="auto|WxH", help="Score as on a screen of this size; auto is 1080p."),
    _rate("--size", metavar="BYTES", help="Fit the whole file into this, such as 700M."),
    _rate("--bitrate", "-b:v", "bitrate", metavar="RATE", help="Mean bitrate, such as 2500k."),
    _rate("--two-pass", is_flag=True, help="Encode twice, to hit --bitrate more closely."),
    _audio(
        "--audio-codec", "-c:a", "-acodec", "audio_codec", metavar="NAME", help="aac, opus, flac... Default: a copy."
    ),
    _audio(
        "--audio-bitrate", "-b:a", "audio_bitrate", metavar="RATE", help="Convert the audio, at a bitrate such as 128k."
    ),
    _audio("--audio-channels", metavar="N", help="Convert the audio to this many channels."),
    _audio("--audio-rate", metavar="HZ", help="Convert the audio to this sample rate."),
    _audio("--no-audio", "audio", flag_value=False, default=True, help="Leave the audio out."),
    _audio("--no-subtitles", "subtitles", flag_value=False, default=True, help="Leave the subtitles out."),
    _output(
        "--format", "-f", metavar="NAME", help="mkv, mp4, mov, webm, nut, ts, y4m and others. Default: by extension."
    ),
    _output(
        "--format-option",
        "format_options",
        metavar="KEY=VALUE",
        multiple=True,
        help="An option of the muxer. Repeatable.",
    ),
    _output(
        "--map",
        metavar="STREAMS",
        multiple=True,
        help="Keep these streams, such as 0:a:1, or with -0:s not. Default: all.",
    ),
    _output(
        "--tag",
        "tags",
        metavar="KEY=VALUE",
        multiple=True,
        help="Set a tag, or as s:a:0:KEY that of a stream. Repeatable.",
    ),
    _output("--height", metavar="N", help="Scale down so that the shorter side has at most N pixels."),
    _output(
        "--ladder", metavar="N[:RATE],...", help="A rendition for each height, into .m3u8, .mpd or a name with %v."
    ),
    _output(
        "--segment-seconds", metavar="S", help="The time between the keyframes of a ladder, HLS or DASH. Default: 4."
    ),
    _output("--force-key-frames", metavar="TIMES|expr:...", help="Put keyframes there, as ffmpeg does."),
    _output("--autorotate", is_flag=True, help="Turn the pixels upright, and do not leave that to players."),
    _output("--crop", metavar="auto|W:H:X:Y", help="Keep only this part; auto cuts black bars off."),
    _output("--fps", "-r", "fps", metavar="RATE", help="A constant frame rate, by repeating and dropping frames."),
    _output("--post-vf", metavar="FILTERS", help="FFmpeg filters to run after denoising, such as scale=1280:-2."),
    _output(
        "--copy-ts",
        "-copyts",
        "copy_ts",
        is_flag=True,
        help="Keep the source's timestamps instead of starting at zero.",
    ),
    _output("--keep-time/--no-keep-time", default=None, help="Give the output the input's modification time."),
    _output(
        "--metadata",
        metavar="|".join(METADATA_CHOICES),
        help="public drops the place, telemetry and serial numbers. Default: all; public with --purpose web.",
    ),
    _output("--strict/--no-strict", default=None, help="Fail rather than lose anything that the source has."),
    _output("--verify/--no-verify", default=None, help="Read the result back, and fail unless it is whole."),
)
overwrite_option = _reporting("-y", "--overwrite", is_flag=True, help="Replace existing files.")
page_option = _reporting("--report", metavar="PAGE.html", help="Write a page on which to judge the result by eye.")
quiet_option = _reporting("--quiet", "-q", is_flag=True, help="No progress or summary; warnings and errors only.")
report_options = _group(
    _reporting("--json", "json_path", metavar="PATH|-", help="Write the result as JSON."),
    quiet_option,
    overwrite_option,
)
