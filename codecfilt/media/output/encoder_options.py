"""What each encoder must be told, so that what was asked for comes out."""

import re
from dataclasses import replace

import av

from codecfilt.core import parsing, system
from codecfilt.core.encoder_target import CALIBRATIONS
from codecfilt.core.errors import UsageError, unknown
from codecfilt.core.settings import Settings
from codecfilt.media.output import hardware
from codecfilt.media.output.hardware import X264_PRESETS
from codecfilt.media.output.rates import cap_of
from codecfilt.media.video import VideoInfo

X26X = ("libx264", "libx265")
_PARAMETER_OPTIONS = {"libx264": "x264-params", "libx265": "x265-params", "libsvtav1": "svtav1-params"}
# FFmpeg's own encoders default to 200 kb/s at any size. They get this quantiser instead, which looks clean.
_OLD_CODECS, _OLD_QUANTISER = ("mpeg1video", "mpeg2video", "mpeg4", "flv", "mjpeg"), "3"
_HARDWARE_RATES = {"b", "rc", "cq", "qp", "qp_i", "qp_p", "global_quality"}
_CAPPABLE = (*CALIBRATIONS, "libvpx", "mpeg1video", "mpeg2video", "mpeg4", "flv")


def check(codec: str, settings: Settings) -> None:
    given = settings.encoder_options or {}
    if settings.preset and codec in X26X and settings.preset not in X264_PRESETS:
        raise unknown(f"{codec} preset", settings.preset, X264_PRESETS)
    if settings.crf is not None and not (hardware.crf_range(codec) or _has_crf(codec)):
        raise UsageError(f"{codec} has no constant quality for --crf; leave that out, or give --bitrate")
    if settings.crf is not None and settings.bitrate and codec != "libvpx-vp9":
        raise UsageError(
            "--crf and --bitrate both set the rate; leave one out, or cap it with --encoder-option maxrate=..."
        )
    crf = parsing.number(given["crf"], "crf", -1) if "crf" in given else settings.crf
    low, high = CALIBRATIONS[codec].crfs if codec in CALIBRATIONS else hardware.crf_range(codec) or (0, 63)
    if crf is not None and not (low <= crf <= high and (codec in X26X or crf == int(crf))):
        kind = "number" if codec in X26X else "whole number"
        raise UsageError(
            f"{codec} has no CRF {crf:g}; give a {kind} from {low} to {high}, or --codec ffv1 for lossless"
        )
    if settings.vmaf and codec not in CALIBRATIONS:
        raise UsageError(
            f"--vmaf cannot search the CRF of {codec}; give --crf or --bitrate, or use {', '.join(CALIBRATIONS)}"
        )
    cappable = codec in _CAPPABLE or hardware.family_of(codec)
    if (settings.size or settings.two_pass) and not cappable:
        raise UsageError(f"{codec} cannot aim at a rate, as --size and --two-pass need; use --codec libx264")
    if "maxrate" in given and not cappable:
        raise UsageError(f"{codec} ignores maxrate; leave it out, or use --codec libx264")
    _hardware_options(codec, settings)


def _has_crf(codec: str) -> bool:
    return any(option.name == "crf" for option in av.CodecContext.create(codec, "w").supported_options.private)


def _hardware_options(codec: str, settings: Settings) -> dict[str, str] | None:
    """For the preset and the rate. None for other encoders."""
    family, given = hardware.family_of(codec), settings.encoder_options or {}
    if family is None:
        return None
    options = hardware.preset_options(codec, family, settings.preset) if settings.preset else {}
    rate_given = settings.bitrate or settings.size or _HARDWARE_RATES & set(given)
    if hardware.crf_range(codec) and (settings.crf is not None or not rate_given):
        options |= hardware.quality_options(codec, settings.crf or hardware.default_crf(codec), cap_of(settings))
    return options | ({"bufsize": str(cap)} if (cap := cap_of(settings)) else {})


def with_parameters(codec: str, settings: Settings, parameters: str) -> Settings:
    """With more in x264-params or its kin. The user's own go last, and so have the last word."""
    given, key = dict(settings.encoder_options or {}), _PARAMETER_OPTIONS[codec]
    return replace(settings, encoder_options=given | {key: ":".join(filter(None, (parameters, given.get(key))))})


def _all_given(codec: str, settings: Settings) -> dict[str, str]:
    """The user's options, with those inside x264-params and its kin."""
    given = dict(settings.encoder_options or {})
    inner = (part.partition("=") for part in given.get(_PARAMETER_OPTIONS.get(codec, ""), "").split(":"))
    return given | {key.strip(): value.strip() for key, _, value in inner if key}


def crf_of(codec: str, settings: Settings) -> float | None:
    """Of one of the CALIBRATIONS. A fixed quantiser counts as that CRF. None if the job has a bitrate instead."""
    given = _all_given(codec, settings)
    for key in ("qp", "crf"):
        if re.fullmatch(r"\d+\.?\d*", given.get(key, "")):
            return min(float(given[key]), CALIBRATIONS[codec].crfs[1])
    if settings.crf is not None:
        return settings.crf
    return None if settings.bitrate or {"b", "bitrate", "tbr"} & set(given) else CALIBRATIONS[codec].default_crf


def is_lossless(codec: str, settings: Settings) -> bool:
    asked = _all_given(codec, settings).get("lossless", "0") not in ("0", "false")
    return asked or (codec == "libx264" and crf_of(codec, settings) == 0)


def is_live(settings: Settings) -> bool:
    """Whether the encoder was told to hold no frame back."""
    given = settings.encoder_options or {}
    return "zerolatency" in given.get("tune", "").replace("-", "") or given.get("deadline") == "realtime"


def for_encoder(codec: str, info: VideoInfo, settings: Settings) -> dict[str, str]:
    options = {"chroma_sample_location": info.siting} if info.siting else {}
    own_way = _hardware_options(codec, settings)
    options |= _software_options(codec, settings) if own_way is None else own_way
    if info.field_order and codec in ("libx264", "mpeg2video", "mpeg4", "prores_ks"):
        options["flags"] = "+ildct+ilme"
    if codec == "ffv1" and any(
        size % (1 << shift) for size, shift in zip((info.height, info.width), info.pixels.subsampling, strict=True)
    ):
        options["level"] = "1"  # the slices of later versions can miss the last row or column of chroma
    if codec == "libvpx-vp9":
        options["row-mt"] = "1"
    given = dict(settings.encoder_options or {})
    given |= {key: str(parsing.bitrate(given[key], key)) for key in ("maxrate", "bufsize") if key in given}
    if "flags" in options and "flags" in given:
        given["flags"] = options["flags"] + "+" * (given["flags"][:1] not in "+-") + given["flags"]
    if key := _PARAMETER_OPTIONS.get(codec):
        own = given.pop(key, "")
        if (cap := re.search(r"vbv[-_]maxrate=(\d+)", own)) and "bufsize" not in own + " ".join(given):
            own += f":vbv-bufsize={cap[1]}"
        if parameters := _parameters(codec, info, settings) + [own] * bool(own):
            options[key] = ":".join(parameters)
    return options | given


def _software_options(codec: str, settings: Settings) -> dict[str, str]:
    """For the preset and the rate."""
    options, cap = {"preset": settings.preset} if settings.preset else {}, cap_of(settings)
    if settings.crf is not None or (codec == "libvpx-vp9" and not settings.bitrate):
        options["crf"] = f"{CALIBRATIONS[codec].default_crf if settings.crf is None else settings.crf:g}"
    if cap and codec != "libsvtav1":
        options["bufsize"] = str(cap)  # a second's worth. Without one, the cap is ignored
    if cap and not settings.bitrate and codec not in _PARAMETER_OPTIONS:
        options["b"] = str(cap)  # these encoders keep a cap only on the way to a target
    if codec in _OLD_CODECS and not (
        settings.bitrate or cap or {"b", "qmin", "qmax"} & set(settings.encoder_options or ())
    ):
        options["qmin"] = options["qmax"] = _OLD_QUANTISER
    return options


def _parameters(codec: str, info: VideoInfo, settings: Settings) -> list[str]:
    parameters, threads = _hdr_parameters(codec, info), settings.codec_threads
    if codec == "libx265":
        parameters += ["log-level=error", *([f"pools={threads}"] if threads else [])]
    if codec == "libsvtav1":
        grain = 0 if settings.grain_share else settings.grain
        system.default_variable("SVT_LOG", "1")  # errors only; it prints past FFmpeg's log
        parameters += [f"lp={min(threads, 6)}"] if threads else []
        parameters += [f"film-grain={grain}", "film-grain-denoise=0"] if grain else []
    return parameters


def _hdr_parameters(codec: str, info: VideoInfo) -> list[str]:
    found = []
    if info.mastering:
        rx, ry, gx, gy, bx, by, wx, wy, least, most = info.mastering
        if codec == "libsvtav1":
            values = [f"{value:.5f}" for value in (gx, gy, bx, by, rx, ry, wx, wy, most, least)]
        else:
            values = [str(round(value * 50000)) for value in (gx, gy, bx, by, rx, ry, wx, wy)]
            values += [str(round(most * 10000)), str(round(least * 10000))]
        key = "master-display" if codec == "libx265" else "mastering-display"
        found.append(key + "=G({},{})B({},{})R({},{})WP({},{})L({},{})".format(*values))
    if info.light_level:
        key = {"libx264": "cll", "libx265": "max-cll", "libsvtav1": "content-light"}[codec]
        found.append(key + "={},{}".format(*info.light_level))
    return found
