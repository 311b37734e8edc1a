"""What the user asked for, checked once and never rewritten. The names are those of the command line's flags.

What follows from these and from the source is in `plan.Plan`.
"""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from fractions import Fraction
from typing import Any

from codecfilt.core import keyframes, parsing, repairs, target
from codecfilt.core.errors import UsageError, unknown
from codecfilt.core.passwords import hidden_options
from codecfilt.core.system import available_cores, visible_cores

EFFORTS = ("fast", "normal", "best")
MOTION_MODES = ("auto", "codec", "search", "encoder", "zero")
DEINTERLACE_MODES = ("none", "auto", "fields", "film")
DITHER_MODES = ("auto", "none")
WEB, ARCHIVE, LIVE = PURPOSES = ("web", "archive", "live")
METADATA_CHOICES = ("all", "public")
#: The value of --pix-fmt that keeps the source's pixel format, even where few players take it.
SOURCE_FORMAT = "source"
# The defaults of each purpose that do not depend on the input. Its codec, container and rate do.
_PURPOSE_DEFAULTS: dict[Any, dict[str, Any]] = {
    WEB: {"pix_fmt": "yuv420p", "deinterlace": "auto", "metadata": "public"},
    ARCHIVE: {"deinterlace": "auto", "strict": True},
    LIVE: {"pix_fmt": "yuv420p", "metadata": "public"},
}
ESTIMATORS = ("profile", "pca", "median")

FILTER, INPUT, ENCODER, OUTPUT = "filter", "input", "encoder", "output"


def _setting(group: str, default: Any = None, parse: Callable[[Any, str], Any] = lambda value, _: str(value)) -> Any:
    return field(default=default, metadata={"group": group, "parse": parse})


def _one_of(choices: tuple[str, ...]) -> Callable[[Any, str], str]:
    def parse(value: Any, name: str) -> str:
        if parsing.word(value) not in choices:
            raise unknown(f"{name} value", value, choices)
        return parsing.word(value)

    return parse


def _grain(value: Any, name: str) -> int | str:
    if (text := parsing.word(value)).endswith("%"):
        percent = parsing.number(text[:-1].strip(), f"the per cent in {name}", 0, 200)
        return f"{percent:g}%" if percent else 0
    return "auto" if text == "auto" else parsing.integer(value, name, 0, 50)


def _crop(value: Any, name: str) -> str:
    if parsing.word(value) == "auto":
        return "auto"
    return ":".join(str(part) for part in parsing.rectangle(value, name) if part is not None)


def _screen(value: Any, name: str) -> str:
    return "auto" if parsing.word(value) == "auto" else "{}x{}".format(*parsing.size(value, name))


def _ladder(value: Any, name: str) -> tuple[tuple[int, int | None], ...]:
    """Parse HEIGHT[:MAXRATE],..., or a list of such texts, heights or pairs."""
    rungs: dict[int, int | None] = {}
    for rung in value if isinstance(value, list | tuple) else str(value).split(","):
        height, *rate = rung if isinstance(rung, list | tuple) else str(rung).split(":", 1)
        height = parsing.integer(str(height).strip().removesuffix("p"), f"a height in {name}", 16)
        if height in rungs:
            raise UsageError(f"{name} has the height {height} twice; give each once")
        rungs[height] = parsing.bitrate(rate[0], f"a rate in {name}") if rate and rate[0] is not None else None
    return tuple(sorted(rungs.items(), reverse=True))


def _texts(value: Any, name: str) -> tuple[str, ...] | None:
    return tuple(map(str, [value] if isinstance(value, str | int) else value)) or None


def _positive_time(value: Any, name: str) -> float:
    return parsing.number(parsing.seconds(value, name), name, 1e-6)


@dataclass(frozen=True)
class Settings:
    filter: str = _setting(FILTER, "mcwave")
    effort: str = _setting(FILTER, "normal", _one_of(EFFORTS))
    sigma: tuple[float, ...] | None = _setting(FILTER, None, parsing.sigma)
    strength: float = _setting(FILTER, 1.0, parsing.strength)
    chroma_strength: float | None = _setting(FILTER, None, parsing.strength)
    motion: str = _setting(FILTER, "auto", _one_of(MOTION_MODES))
    estimator: str = _setting(FILTER, "profile", _one_of(ESTIMATORS))
    #: The path of a saved profile, or a NoiseProfile.
    profile: Any = _setting(
        FILTER, None, lambda value, _: os.fspath(value) if isinstance(value, os.PathLike) else value
    )
    limit: float | None = _setting(FILTER, None, lambda value, name: parsing.number(value, name, 0, 255))
    keep_noise: float = _setting(FILTER, 0.0, parsing.share)
    tune_for: str = _setting(FILTER, target.AUTO, target.parse)
    repair: str = _setting(FILTER, repairs.NONE, repairs.parse)
    dither: str = _setting(FILTER, "auto", _one_of(DITHER_MODES))
    #: 0 for every core.
    threads: int = _setting(FILTER, 0, lambda value, name: parsing.integer(value, name, 0, 1024))

    start: float = _setting(INPUT, 0.0, parsing.seconds)
    duration: float | None = _setting(INPUT, None, _positive_time)
    video_stream: int | None = _setting(INPUT, None, parsing.integer)
    input_size: tuple[int, int] | None = _setting(INPUT, None, parsing.size)
    input_pix_fmt: str | None = _setting(INPUT, None, parsing.pixel_format)
    input_rate: Fraction | None = _setting(INPUT, None, parsing.rate)
    input_options: Mapping[str, str] | None = _setting(INPUT, None, parsing.assignments)
    pre_vf: str | None = _setting(INPUT)

    codec: str | None = _setting(ENCODER, None, parsing.word)
    frame_types: str = _setting(ENCODER, target.AUTO, _one_of((target.AUTO, "encoder")))
    preset: str | None = _setting(ENCODER, None, parsing.word)
    pix_fmt: str | None = _setting(ENCODER, None, parsing.pixel_format)
    encoder_options: Mapping[str, str] | None = _setting(ENCODER, None, parsing.assignments)
    grain: int | str = _setting(ENCODER, 0, _grain)
    deinterlace: str = _setting(ENCODER, "none", _one_of(DEINTERLACE_MODES))

    purpose: str | None = _setting(OUTPUT, None, _one_of(PURPOSES))
    crf: float | None = _setting(OUTPUT, None, lambda value, name: parsing.number(value, name, 0, 63))
    bitrate: int | None = _setting(OUTPUT, None, parsing.bitrate)
    vmaf: float | None = _setting(OUTPUT, None, lambda value, name: parsing.number(value, name, 1, 100))
    min_vmaf: float | None = _setting(OUTPUT, None, lambda value, name: parsing.number(value, name, 1, 100))
    #: "auto", or WIDTHxHEIGHT.
    vmaf_scale: str | None = _setting(OUTPUT, None, _screen)
    size: int | None = _setting(OUTPUT, None, parsing.file_size)
    two_pass: bool = _setting(OUTPUT, False, parsing.flag)
    #: "auto", or a rectangle as it was typed.
    crop: str | None = _setting(OUTPUT, None, _crop)
    fps: Fraction | None = _setting(OUTPUT, None, parsing.rate)
    height: int | None = _setting(OUTPUT, None, lambda value, name: parsing.integer(value, name, 16))
    #: Each rung's height and its maxrate, from the highest down.
    ladder: tuple[tuple[int, int | None], ...] | None = _setting(OUTPUT, None, _ladder)
    segment_seconds: float | None = _setting(OUTPUT, None, _positive_time)
    force_key_frames: str | None = _setting(OUTPUT, None, keyframes.checked)
    autorotate: bool = _setting(OUTPUT, False, parsing.flag)
    #: FFmpeg's stream specifiers.
    map: tuple[str, ...] | None = _setting(OUTPUT, None, _texts)
    #: By name; that of a stream's tag has its specifier in front, as in s:a:0:language.
    tags: Mapping[str, str] | None = _setting(OUTPUT, None, parsing.assignments)
    format_options: Mapping[str, str] | None = _setting(OUTPUT, None, parsing.assignments)
    keep_time: bool | None = _setting(OUTPUT, None, parsing.flag)
    metadata: str = _setting(OUTPUT, "all", _one_of(METADATA_CHOICES))
    format: str | None = _setting(OUTPUT, None, parsing.word)
    post_vf: str | None = _setting(OUTPUT)
    audio: bool = _setting(OUTPUT, True, parsing.flag)
    audio_codec: str | None = _setting(OUTPUT, None, parsing.word)
    audio_bitrate: int | None = _setting(OUTPUT, None, parsing.bitrate)
    audio_channels: int | None = _setting(OUTPUT, None, lambda value, name: parsing.integer(value, name, 1, 8))
    audio_rate: int | None = _setting(OUTPUT, None, lambda value, name: parsing.integer(value, name, 1000, 768_000))
    copy_ts: bool = _setting(OUTPUT, False, parsing.flag)
    subtitles: bool = _setting(OUTPUT, True, parsing.flag)
    strict: bool = _setting(OUTPUT, False, parsing.flag)
    verify: bool | None = _setting(OUTPUT, None, parsing.flag)

    @classmethod
    def of(cls, options: Mapping[str, Any], groups: Collection[str] = (FILTER, INPUT, ENCODER, OUTPUT)) -> "Settings":
        """Parse keyword arguments, which must belong to `groups`. None stands for the default."""
        parsers = {item.name: item.metadata["parse"] for item in fields(cls) if item.metadata["group"] in groups}
        for name in options.keys() - parsers.keys():
            raise unknown("option", name, parsers)
        given = {name: value for name, value in options.items() if value is not None}
        parsed = {name: parsers[name](value, "--" + name.replace("_", "-")) for name, value in given.items()}
        settings = cls(**_PURPOSE_DEFAULTS.get(parsed.get("purpose"), {}) | parsed)
        settings._check_together()
        return settings

    def _check_together(self) -> None:
        if self.sigma and self.profile is not None:
            raise UsageError("--sigma and --profile both give the noise; leave one out")
        rates = {
            "--min-vmaf": self.min_vmaf,
            "--vmaf": self.vmaf,
            "--size": self.size,
            "--crf": self.crf,
            "--bitrate": self.bitrate,
        }
        given = [flag for flag, value in rates.items() if value is not None]
        given += [f"the encoder's {key}" for key in ("crf", "qp", "b") if key in (self.encoder_options or {})]
        if (self.vmaf or self.min_vmaf or self.size) and len(given) > 1:
            raise UsageError(f"{given[0]} and {given[1]} both set the rate; leave one out")
        if self.vmaf_scale and not (self.vmaf or self.min_vmaf) and (given or self.purpose != ARCHIVE):
            raise UsageError("--vmaf-scale says how --vmaf is scored; give --vmaf too, or leave it out")
        if self.two_pass and (self.crf is not None or not (self.bitrate or self.size)):
            raise UsageError("--two-pass serves to hit a rate; give --bitrate or --size, and no --crf or --vmaf")
        if (self.audio_codec or self.audio_bitrate) and not self.audio:
            raise UsageError("--no-audio leaves no audio for --audio-codec or --audio-bitrate; leave one out")
        if self.audio_codec == "copy" and (self.audio_channels or self.audio_rate):
            raise UsageError("audio that is copied keeps its channels and rate; leave out -ac and -ar, or name a codec")
        if self.ladder and (others := [flag for flag in given if flag != "--crf"] + ["--height"] * bool(self.height)):
            raise UsageError(f"{others[0]} does not go with --ladder; give --crf, and a rung's rate as in 360:600k")
        waiting = {"--repair": self.repair != repairs.NONE, "--two-pass": self.two_pass}
        waiting |= {flag: flag not in ("--crf", "--bitrate") for flag in rates if flag in given}
        waiting |= {"--deinterlace auto": self.deinterlace == "auto"}
        if self.purpose == LIVE and (flags := [flag for flag, is_given in waiting.items() if is_given]):
            raise UsageError(f"{flags[0]} must look ahead, which --purpose live does not allow; leave one out")
        if self.audio_codec == "copy" and self.audio_bitrate:
            raise UsageError("audio that is copied keeps its bitrate; leave out --audio-bitrate, or name a codec")

    @property
    def strengths(self) -> tuple[float, float]:
        """Return the strengths for luma and for chroma."""
        return self.strength, self.strength if self.chroma_strength is None else self.chroma_strength

    @property
    def converts_audio(self) -> bool:
        return bool(self.audio_bitrate or self.audio_channels or self.audio_rate)

    @property
    def verifies(self) -> bool:
        return self.purpose == ARCHIVE if self.verify is None else self.verify

    @property
    def keeps_time(self) -> bool:
        return self.purpose == ARCHIVE if self.keep_time is None else self.keep_time

    @property
    def named_pix_fmt(self) -> str | None:
        """Return the pixel format that --pix-fmt names, or None if the format is left to follow the source."""
        return None if self.pix_fmt == SOURCE_FORMAT else self.pix_fmt

    @property
    def grain_share(self) -> float | None:
        """Return the share of the removed noise that players put back: None without --grain or with a level."""
        return None if isinstance(self.grain, int) else 1.0 if self.grain == "auto" else float(self.grain[:-1]) / 100

    @property
    def thread_count(self) -> int:
        return self.threads or available_cores()

    @property
    def codec_threads(self) -> int:
        """Return the codecs' thread count. 0 lets them count the cores, which is right unless a CPU quota applies."""
        return self.threads or (self.thread_count if self.thread_count < visible_cores() else 0)

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as JSON values that `of` takes back, but for passwords."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        values["input_options"] = self.input_options and hidden_options(self.input_options)
        if self.profile is not None and not isinstance(self.profile, str):
            values["profile"] = self.profile.to_dict()
        rates = {name: values[name] and str(values[name]) for name in ("input_rate", "fps")}
        return values | {"sigma": self.sigma or "auto"} | rates
