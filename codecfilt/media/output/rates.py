"""The bitrate and the cap that an encoder is given, which are not always those that were asked for."""

import re
from dataclasses import replace

from codecfilt.core import parsing
from codecfilt.core.encoders import Encoder
from codecfilt.core.errors import UsageError
from codecfilt.core.settings import Settings

# Encoders count whole kilobits, and take none for no bitrate at all.
_LEAST_BITRATE = 1000
# Rates inside x264-params and its kin, which count kilobits.
_PARAMETER_RATE = re.compile(r"(?<![^:])(vbv[-_]maxrate|bitrate|tbr|mbr)=([1-9]\d*)(?![^:])")


def maxrate_of(settings: Settings) -> int:
    """Return the user's maxrate in bits a second, or 0."""
    return parsing.bitrate((settings.encoder_options or {}).get("maxrate", 0), "maxrate")


def check_typed(encoder: Encoder, settings: Settings) -> None:
    """Refuse a --bitrate that cannot be kept. Those that we work out ourselves are bounded instead."""
    if 0 < maxrate_of(settings) < (settings.bitrate or 0):
        raise UsageError("maxrate lies below --bitrate; raise the one, or lower the other")
    if encoder.rate_model and (settings.bitrate or 0) > encoder.most_bitrate:
        raise UsageError(f"{encoder.name} takes a --bitrate of at most {encoder.most_bitrate // 10**6}M; give less")


def for_encoder(encoder: Encoder, settings: Settings, grain_bitrate: int, target: str) -> Settings:
    """Return `settings` with rates that the encoder takes, less what is added behind the back of its rate control."""

    def less_grain(rate: int) -> int:
        if grain_bitrate and rate - grain_bitrate < _LEAST_BITRATE:
            raise UsageError(
                f"{target}: the grain alone takes {grain_bitrate / 1000:.0f} kb/s, which leaves the picture no room; "
                "give a higher rate or size, or use --codec av1, or leave --grain out"
            )
        return rate - grain_bitrate

    options, bitrate = dict(settings.encoder_options or {}), settings.bitrate
    for key, value in options.items() if grain_bitrate else ():
        if key in ("maxrate", "b") and (rate := parsing.bitrate(value, key)):
            options[key] = str(less_grain(rate))
        elif key.endswith("-params"):
            options[key] = _PARAMETER_RATE.sub(lambda m: f"{m[1]}={less_grain(1000 * int(m[2])) // 1000}", value)
    if bitrate and settings.two_pass:
        most = min(maxrate_of(settings) or encoder.most_bitrate, encoder.most_bitrate)
        bitrate = min(max(bitrate, grain_bitrate + _LEAST_BITRATE), most)
    return replace(settings, bitrate=bitrate and less_grain(bitrate), encoder_options=options or None)
