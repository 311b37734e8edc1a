"""The bitrate and the cap that an encoder is given, which are not always those that were asked for."""

import re
from dataclasses import replace

from codecfilt.core import parsing
from codecfilt.core.errors import UsageError
from codecfilt.media.output.encoder_config import EncoderConfig

# In bits a second. Encoders count in kilobits, and take 0 to mean that no bitrate was given.
_LEAST_BITRATE = 1000
# Rates inside x264-params and its kin, which count kilobits.
_PARAMETER_RATE = re.compile(r"(?<![^:])(vbv[-_]maxrate|bitrate|tbr|mbr)=([1-9]\d*)(?![^:])")


def check_typed(config: EncoderConfig) -> None:
    """Refuse a --bitrate that cannot be kept. Those that we work out ourselves are bounded instead."""
    encoder, bitrate = config.encoder, config.rate.bitrate or 0
    if 0 < config.maxrate < bitrate:
        raise UsageError("maxrate lies below --bitrate; raise the one, or lower the other")
    if encoder.rate_model and bitrate > encoder.most_bitrate:
        raise UsageError(f"{encoder.name} takes a --bitrate of at most {encoder.most_bitrate // 10**6}M; give less")


def for_encoder(config: EncoderConfig, grain_bitrate: int, target: str) -> EncoderConfig:
    """Return `config` with rates that the encoder takes, less the bits a second that grain adds to its packets."""

    def less_grain(rate: int) -> int:
        if grain_bitrate and rate - grain_bitrate < _LEAST_BITRATE:
            raise UsageError(
                f"{target}: the grain alone takes {grain_bitrate / 1000:.0f} kb/s, which leaves the picture no room; "
                "give a higher rate or size, or use --codec av1, or leave --grain out"
            )
        return rate - grain_bitrate

    options, bitrate = dict(config.options), config.rate.bitrate
    for key, value in options.items() if grain_bitrate else ():
        if key in ("maxrate", "b") and (rate := parsing.bitrate(value, key)):
            options[key] = str(less_grain(rate))
        elif key.endswith("-params"):
            options[key] = _PARAMETER_RATE.sub(lambda m: f"{m[1]}={less_grain(1000 * int(m[2])) // 1000}", value)
    if bitrate and config.rate.two_pass:
        most = min(config.maxrate or config.encoder.most_bitrate, config.encoder.most_bitrate)
        bitrate = min(max(bitrate, grain_bitrate + _LEAST_BITRATE), most)
    return replace(config, rate=replace(config.rate, bitrate=bitrate and less_grain(bitrate)), options=options)
