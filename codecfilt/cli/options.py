"""Groups of options that several commands share. The library checks their values."""

from collections.abc import Callable
from typing import Any

import click

from codecfilt.settings import EFFORTS, ESTIMATORS, MOTION_MODES

Decorator = Callable[[Any], Any]


def _group(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _value(*names: str, metavar: str, help: str, **more: Any) -> Decorator:
    return click.option(*names, metavar=metavar, help=help, **more)


analysis_options = _group(
    _value("--motion", metavar="|".join(MOTION_MODES), help="Where motion comes from. Default: auto."),
    _value("--estimator", metavar="|".join(ESTIMATORS), help="How noise is measured. Default: profile."),
    _value("--threads", metavar="N", help="Default: one for each core."),
)
filter_options = _group(
    _value(
        "--filter", metavar="CHAIN", help="name[=key=value:...][,name...]; see `codecfilt filters`. Default: mcwave."
    ),
    _value("--effort", metavar="|".join(EFFORTS), help="Speed against quality. Default: normal."),
    _value("--strength", metavar="X", help="Scales the noise level; or light, medium, strong. Default: 1."),
    _value("--chroma-strength", metavar="X", help="The same for chroma; 0 leaves it bit-exact. Default: --strength."),
    _value("--sigma", metavar="auto|N[,U,V]", help="White noise level in 8-bit units. Default: auto."),
    _value("--profile", metavar="FILE", help="Use a profile saved by `codecfilt noise --save-profile`."),
    _value("--limit", metavar="X", help="Change no sample by more than X 8-bit levels."),
    _value(
        "--tune-for",
        metavar="auto|none|CODEC:CRF",
        help="Also remove what this encoder would pay for and not show. Default: the job's own.",
    ),
    analysis_options,
)
input_options = _group(
    _value("--start", "-ss", metavar="TIME", help="Skip to this time: seconds or [HH:]MM:SS."),
    _value("--duration", "-t", metavar="TIME", help="Read only this much."),
    _value("--video-stream", metavar="N", help="Which video stream to filter, from 0."),
    _value("--input-size", metavar="WxH", help="Read raw video of this size."),
    _value("--input-pix-fmt", metavar="NAME", help="Pixel format of raw video. Default: yuv420p."),
    _value("--input-rate", metavar="FPS", help="Frame rate of raw video or pictures. Default: 25."),
    _value("--pre-vf", metavar="FILTERS", help="libavfilter chain to run before ours, such as yadif."),
)
encoder_options = _group(
    _value(
        "--codec",
        "-c:v",
        "-vcodec",
        "codec",
        metavar="NAME",
        help="libx264, libx265, libsvtav1, libvpx-vp9, ffv1 and others.",
    ),
    _value("--preset", "-preset", metavar="NAME", help="The encoder's preset."),
    _value("--pix-fmt", "-pix_fmt", "pix_fmt", metavar="NAME", help="Output pixel format. Default: the source's."),
    _value(
        "--encoder-option",
        "encoder_options",
        metavar="KEY=VALUE",
        multiple=True,
        help="Any other option of the encoder. Repeatable.",
    ),
    _value("--grain", metavar="N|auto", help="With SVT-AV1, have the decoder put grain back: 1 to 50."),
)
output_options = _group(
    _value("--crf", "-crf", metavar="N", help="Constant quality. Default: the encoder's."),
    _value("--bitrate", "-b:v", "bitrate", metavar="RATE", help="Mean bitrate, such as 2500k."),
    _value(
        "--format", "-f", metavar="NAME", help="mkv, mp4, mov, webm, nut, ts, y4m and others. Default: by extension."
    ),
    _value("--post-vf", metavar="FILTERS", help="libavfilter chain to run after ours, such as scale=1280:-2."),
    _value(
        "--audio-codec",
        "-c:a",
        "-acodec",
        "audio_codec",
        metavar="NAME",
        help="aac, opus, flac and others. Default: a copy.",
    ),
    _value(
        "--audio-bitrate", "-b:a", "audio_bitrate", metavar="RATE", help="Convert the sound, at a rate such as 128k."
    ),
    click.option(
        "--copy-ts", "-copyts", "copy_ts", is_flag=True, help="Keep the source's clock instead of starting at zero."
    ),
    click.option("--no-audio", "audio", flag_value=False, default=True, help="Leave the sound out."),
    click.option("--no-subtitles", "subtitles", flag_value=False, default=True, help="Leave the subtitles out."),
    click.option("--strict", is_flag=True, help="Fail rather than lose anything that the source has."),
)
overwrite_option = click.option("-y", "--overwrite", is_flag=True, help="Replace existing files.")
quiet_option = click.option("--quiet", "-q", is_flag=True, help="No progress or summary; warnings and errors only.")
report_options = _group(
    _value("--json", "json_path", metavar="PATH|-", help="Write the result as JSON."), quiet_option, overwrite_option
)
