"""The options that make an encoder do what was asked for."""

import re

import av

from codecfilt.core import parsing
from codecfilt.core.encoders import NARROW, X264_PRESETS, Params, names_with
from codecfilt.core.errors import UsageError, unknown
from codecfilt.core.gpu import Gpu
from codecfilt.media.output.encoder_config import EncoderConfig
from codecfilt.media.video import VideoInfo

# With any of these options, the user has set a GPU's rate control up.
_GPU_RATE_OPTIONS = {"b", "rc", "cq", "qp", "qp_i", "qp_p", "global_quality"}


def check(config: EncoderConfig) -> None:
    """Refuse a preset, a rate or a goal that the encoder does not have."""
    encoder, codec, given, rate = config.encoder, config.encoder.name, config.options, config.rate
    if config.preset and encoder.presets and config.preset not in encoder.presets:
        raise unknown(f"{codec} preset", config.preset, encoder.presets)
    if rate.crf is not None and not (encoder.crf_range or _has_crf_option(codec)):
        raise UsageError(f"{codec} has no constant quality for --crf; leave that out, or give --bitrate")
    if rate.crf is not None and rate.bitrate and not encoder.constrained_quality:
        raise UsageError(
            "--crf and --bitrate both set the rate; leave one out, or cap it with --encoder-option maxrate=..."
        )
    crf = parsing.number(given["crf"], "crf", -1) if "crf" in given else rate.crf
    low, high = encoder.crf_range or (0, 63)
    if crf is not None and not (low <= crf <= high and (encoder.fractional_crf or crf == int(crf))):
        kind = "number" if encoder.fractional_crf else "whole number"
        raise UsageError(
            f"{codec} has no CRF {crf:g}; give a {kind} from {low} to {high}"
            + ", or --codec ffv1 for lossless" * (crf < low)
        )
    if rate.score and not encoder.rate_model:
        others = ", ".join(names_with("rate_model"))
        raise UsageError(f"a VMAF cannot be searched with {codec}; give --crf or --bitrate, or use {others}")
    if (rate.size or rate.two_pass) and not encoder.rate_control:
        raise UsageError(f"{codec} cannot aim at a rate, as --size and --two-pass need; use --codec libx264")
    if "maxrate" in given and not encoder.rate_control:
        raise UsageError(f"{codec} ignores maxrate; leave it out, or use --codec libx264")
    if encoder.gpu:
        _gpu_options(config, encoder.gpu)


def _has_crf_option(codec: str) -> bool:
    return any(option.name == "crf" for option in av.CodecContext.create(codec, "w").supported_options.private)


def for_encoder(config: EncoderConfig, info: VideoInfo, threads: int) -> dict[str, str]:
    """Return all of FFmpeg's options for this video. With 0 `threads`, the encoder chooses their number."""
    encoder = config.encoder
    options = dict(encoder.options) | ({"chroma_sample_location": info.siting} if info.siting else {})
    options |= _gpu_options(config, encoder.gpu) if encoder.gpu else _software_options(config)
    if info.field_order and encoder.interlaced:
        options["flags"] = "+ildct+ilme"
    if info.height % (1 << info.pixels.subsampling[0]) or info.width % (1 << info.pixels.subsampling[1]):
        options |= encoder.odd_size_options or {}
    given = dict(config.options)
    given |= {key: str(parsing.bitrate(given[key], key)) for key in ("maxrate", "bufsize") if key in given}
    if "flags" in options and "flags" in given:
        given["flags"] = options["flags"] + "+" * (given["flags"][:1] not in "+-") + given["flags"]
    if encoder.params:
        own = given.pop(encoder.params.option, "")
        if (maxrate := re.search(r"vbv[-_]maxrate=(\d+)", own)) and "bufsize" not in own + " ".join(given):
            own += f":vbv-bufsize={maxrate[1]}"
        if params := _params(encoder.params, info, config.grain_level, threads) + [own] * bool(own):
            options[encoder.params.option] = ":".join(params)
    return options | given


def _gpu_options(config: EncoderConfig, gpu: Gpu) -> dict[str, str]:
    """Return the options for the preset and the rate. Left alone, a GPU aims at one bitrate whatever the size."""
    encoder, codec, rate, maxrate = config.encoder, config.encoder.name, config.rate, config.maxrate
    options = {"bufsize": str(maxrate)} if maxrate else {}
    if config.preset:
        by_name = dict(zip(X264_PRESETS, gpu.presets.split(), strict=True))
        by_name |= {own: own for own in by_name.values() if not own.isdigit()}
        if config.preset not in by_name:
            raise unknown(f"{codec} preset", config.preset, by_name)
        options[gpu.preset_option] = by_name[config.preset]
    rate_given = rate.bitrate or rate.size or _GPU_RATE_OPTIONS & set(config.options)
    if encoder.crf_range and (rate.crf is not None or not rate_given):
        if maxrate and not gpu.caps_quality:
            raise UsageError(f"{codec} ignores maxrate at a constant quality; give --bitrate instead of --crf")
        options |= gpu.quality_options(codec.partition("_")[0], round(rate.crf or encoder.default_crf), maxrate)
    return options


def _software_options(config: EncoderConfig) -> dict[str, str]:
    """Return the options for the preset and the rate."""
    encoder, rate, maxrate = config.encoder, config.rate, config.maxrate
    options = {"preset": config.preset} if config.preset else {}
    if rate.crf is not None or (encoder.constrained_quality and not rate.bitrate):
        options["crf"] = f"{encoder.default_crf if rate.crf is None else rate.crf:g}"
    if maxrate and encoder.takes_bufsize:
        options["bufsize"] = str(maxrate)  # one second of buffer; without a buffer, maxrate is ignored
    if maxrate and not rate.bitrate and not encoder.params:
        options["b"] = str(maxrate)  # these encoders obey maxrate only if they also have a target bitrate
    rate_given = rate.bitrate or maxrate or {"b", "qmin", "qmax"} & set(config.options)
    if encoder.default_quantiser and not rate_given:
        options["qmin"] = options["qmax"] = str(encoder.default_quantiser)
    return options


def _params(keys: Params, info: VideoInfo, grain_level: int, threads: int) -> list[str]:
    params = []
    if info.mastering:
        rx, ry, gx, gy, bx, by, wx, wy, least, most = info.mastering
        primaries = gx, gy, bx, by, rx, ry, wx, wy
        values = [*(round(value * 50000) for value in primaries), round(most * 10000), round(least * 10000)]
        texts = [f"{value:.5f}" for value in (*primaries, most, least)] if keys.plain_mastering else values
        params.append(keys.mastering_key + "=G({},{})B({},{})R({},{})WP({},{})L({},{})".format(*texts))
    if info.light_level:
        params.append(keys.light_level_key + "={},{}".format(*info.light_level))
    params += keys.always + keys.if_narrow * (info.width <= NARROW)
    if keys.takes_field_order and info.field_order:
        params.append(f"{info.field_order}=1")
    if keys.threads_key and threads:
        params.append(f"{keys.threads_key}={min(threads, keys.most_threads)}")
    if grain_level:
        params += f"film-grain={grain_level}", "film-grain-denoise=0"
    return params
