"""The options that make an encoder do what was asked for."""

import re
from dataclasses import replace

import av

from codecfilt.core import parsing
from codecfilt.core.encoders import X264_PRESETS, Encoder, Params, names_with
from codecfilt.core.errors import UsageError, unknown
from codecfilt.core.gpu import Gpu
from codecfilt.core.settings import Settings
from codecfilt.media.output.rates import maxrate_of
from codecfilt.media.video import VideoInfo

# The options, and the keys in x264-params and its kin, that decide or limit a software encoder's rate.
_RATE_KEYS = {"crf", "qp", "b", "bitrate", "tbr", "maxrate", "vbv-maxrate", "mbr"}
# With any of these options, the user has set a GPU's rate control up.
_GPU_RATE_OPTIONS = {"b", "rc", "cq", "qp", "qp_i", "qp_p", "global_quality"}


def check(encoder: Encoder, settings: Settings) -> None:
    codec, given = encoder.name, settings.encoder_options or {}
    if settings.preset and encoder.presets and settings.preset not in encoder.presets:
        raise unknown(f"{codec} preset", settings.preset, encoder.presets)
    if settings.crf is not None and not (encoder.crf_range or _has_crf_option(codec)):
        raise UsageError(f"{codec} has no constant quality for --crf; leave that out, or give --bitrate")
    if settings.crf is not None and settings.bitrate and not encoder.constrained_quality:
        raise UsageError(
            "--crf and --bitrate both set the rate; leave one out, or cap it with --encoder-option maxrate=..."
        )
    crf = parsing.number(given["crf"], "crf", -1) if "crf" in given else settings.crf
    low, high = encoder.crf_range or (0, 63)
    if crf is not None and not (low <= crf <= high and (encoder.fractional_crf or crf == int(crf))):
        kind = "number" if encoder.fractional_crf else "whole number"
        raise UsageError(
            f"{codec} has no CRF {crf:g}; give a {kind} from {low} to {high}, or --codec ffv1 for lossless"
        )
    if settings.vmaf and not encoder.rate_model:
        others = ", ".join(names_with("rate_model"))
        raise UsageError(f"--vmaf cannot search the CRF of {codec}; give --crf or --bitrate, or use {others}")
    if (settings.size or settings.two_pass) and not encoder.rate_control:
        raise UsageError(f"{codec} cannot aim at a rate, as --size and --two-pass need; use --codec libx264")
    if "maxrate" in given and not encoder.rate_control:
        raise UsageError(f"{codec} ignores maxrate; leave it out, or use --codec libx264")
    if encoder.gpu:
        _gpu_options(encoder, encoder.gpu, settings)


def _has_crf_option(codec: str) -> bool:
    return any(option.name == "crf" for option in av.CodecContext.create(codec, "w").supported_options.private)


def with_params(encoder: Encoder, settings: Settings, params: str) -> Settings:
    """Return `settings` with more in x264-params or its kin. The user's own go last, and so have the last word."""
    assert encoder.params
    given, key = dict(settings.encoder_options or {}), encoder.params.option
    return replace(settings, encoder_options=given | {key: ":".join(filter(None, (params, given.get(key))))})


def _all_given(encoder: Encoder, settings: Settings) -> dict[str, str]:
    """Return the user's options, with those inside x264-params and its kin."""
    given = dict(settings.encoder_options or {})
    inner = (part.partition("=") for part in given.get(encoder.params.option if encoder.params else "", "").split(":"))
    return given | {key.strip(): value.strip() for key, _, value in inner if key}


def crf_of(encoder: Encoder, settings: Settings) -> float | None:
    """Return the job's CRF, or None if it has a bitrate instead. A fixed quantiser counts as that CRF."""
    given = _all_given(encoder, settings)
    for key in ("qp", "crf"):
        if re.fullmatch(r"\d+\.?\d*", given.get(key, "")) and encoder.crf_range:
            return min(float(given[key]), encoder.crf_range[1])
    if settings.crf is not None:
        return settings.crf
    return None if settings.bitrate or {"b", "bitrate", "tbr"} & set(given) else encoder.default_crf


def sets_rate(encoder: Encoder, settings: Settings) -> bool:
    """Return whether the user has asked for any quality, size, bitrate or cap."""
    is_set = settings.crf is not None or settings.bitrate or settings.size or settings.vmaf
    return bool(is_set or _RATE_KEYS & set(_all_given(encoder, settings)) or asks_for_lossless(encoder, settings))


def asks_for_lossless(encoder: Encoder, settings: Settings) -> bool:
    return _all_given(encoder, settings).get("lossless", "0") not in ("0", "false")


def is_low_latency(settings: Settings) -> bool:
    """Return whether the encoder was told to hold no frame back."""
    given = settings.encoder_options or {}
    return "zerolatency" in given.get("tune", "").replace("-", "") or given.get("deadline") == "realtime"


def for_encoder(encoder: Encoder, info: VideoInfo, settings: Settings) -> dict[str, str]:
    options = dict(encoder.options) | ({"chroma_sample_location": info.siting} if info.siting else {})
    options |= _gpu_options(encoder, encoder.gpu, settings) if encoder.gpu else _software_options(encoder, settings)
    if info.field_order and encoder.interlaced:
        options["flags"] = "+ildct+ilme"
    if info.height % (1 << info.pixels.subsampling[0]) or info.width % (1 << info.pixels.subsampling[1]):
        options |= encoder.odd_size_options or {}
    given = dict(settings.encoder_options or {})
    given |= {key: str(parsing.bitrate(given[key], key)) for key in ("maxrate", "bufsize") if key in given}
    if "flags" in options and "flags" in given:
        given["flags"] = options["flags"] + "+" * (given["flags"][:1] not in "+-") + given["flags"]
    if encoder.params:
        own = given.pop(encoder.params.option, "")
        if (maxrate := re.search(r"vbv[-_]maxrate=(\d+)", own)) and "bufsize" not in own + " ".join(given):
            own += f":vbv-bufsize={maxrate[1]}"
        if params := _params(encoder.params, info, settings) + [own] * bool(own):
            options[encoder.params.option] = ":".join(params)
    return options | given


def _gpu_options(encoder: Encoder, gpu: Gpu, settings: Settings) -> dict[str, str]:
    """Return the options for the preset and the rate. Left alone, a GPU aims at one bitrate whatever the size."""
    codec, maxrate = encoder.name, maxrate_of(settings)
    options = {"bufsize": str(maxrate)} if maxrate else {}
    if settings.preset:
        by_name = dict(zip(X264_PRESETS, gpu.presets.split(), strict=True))
        by_name |= {own: own for own in by_name.values() if not own.isdigit()}
        if settings.preset not in by_name:
            raise unknown(f"{codec} preset", settings.preset, by_name)
        options[gpu.preset_option] = by_name[settings.preset]
    rate_given = settings.bitrate or settings.size or _GPU_RATE_OPTIONS & set(settings.encoder_options or ())
    if encoder.crf_range and (settings.crf is not None or not rate_given):
        if maxrate and not gpu.caps_quality:
            raise UsageError(f"{codec} ignores maxrate at a constant quality; give --bitrate instead of --crf")
        options |= gpu.quality_options(codec.partition("_")[0], round(settings.crf or encoder.default_crf), maxrate)
    return options


def _software_options(encoder: Encoder, settings: Settings) -> dict[str, str]:
    """Return the options for the preset and the rate."""
    options, maxrate = {"preset": settings.preset} if settings.preset else {}, maxrate_of(settings)
    if settings.crf is not None or (encoder.constrained_quality and not settings.bitrate):
        options["crf"] = f"{encoder.default_crf if settings.crf is None else settings.crf:g}"
    if maxrate and encoder.takes_bufsize:
        options["bufsize"] = str(maxrate)  # a second's worth. Without one, maxrate is ignored
    if maxrate and not settings.bitrate and not encoder.params:
        options["b"] = str(maxrate)  # these encoders keep to maxrate only on the way to a bitrate
    rate_given = settings.bitrate or maxrate or {"b", "qmin", "qmax"} & set(settings.encoder_options or ())
    if encoder.default_quantiser and not rate_given:
        options["qmin"] = options["qmax"] = str(encoder.default_quantiser)
    return options


def _params(keys: Params, info: VideoInfo, settings: Settings) -> list[str]:
    params = []
    if info.mastering:
        rx, ry, gx, gy, bx, by, wx, wy, least, most = info.mastering
        primaries = gx, gy, bx, by, rx, ry, wx, wy
        values = [*(round(value * 50000) for value in primaries), round(most * 10000), round(least * 10000)]
        texts = [f"{value:.5f}" for value in (*primaries, most, least)] if keys.plain_mastering else values
        params.append(keys.mastering_key + "=G({},{})B({},{})R({},{})WP({},{})L({},{})".format(*texts))
    if info.light_level:
        params.append(keys.light_level_key + "={},{}".format(*info.light_level))
    params += keys.always
    if keys.takes_field_order and info.field_order:
        params.append(f"{info.field_order}=1")
    if keys.threads_key and settings.codec_threads:
        params.append(f"{keys.threads_key}={min(settings.codec_threads, keys.most_threads)}")
    if settings.grain and not settings.grain_share:
        params += f"film-grain={settings.grain}", "film-grain-denoise=0"
    return params
