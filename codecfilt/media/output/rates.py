"""The bitrate and the cap that an encoder is given, which are not always those that were asked for."""

import re
from dataclasses import replace
from fractions import Fraction

from codecfilt.core import parsing
from codecfilt.core.errors import UsageError
from codecfilt.core.settings import Settings

#: What grain adds to a frame, in bytes, when all three planes have some.
GRAIN_BYTES = {"libsvtav1": 8, "libx264": 50, "libx265": 110}
# Bits a second beyond which an encoder refuses to start. --size may leave room for far more than a short clip can use.
_MOST_BITRATES = {"libsvtav1": 100_000_000}
_USUAL_MOST_BITRATE = 800_000_000
# Encoders count whole kilobits, and take none for no bitrate at all.
_LEAST_BITRATE = 1000
# Rates inside x264-params and its kin, which count kilobits.
_PARAMETER_RATE = re.compile(r"(?<![^:])(vbv[-_]maxrate|bitrate|tbr|mbr)=([1-9]\d*)(?![^:])")


def cap_of(settings: Settings) -> int:
    """Return the user's maxrate in bits a second, or 0."""
    return parsing.bitrate((settings.encoder_options or {}).get("maxrate", 0), "maxrate")


def check_typed(codec: str, settings: Settings) -> None:
    """Refuse a --bitrate that cannot be kept. Those that we work out ourselves are bounded instead."""
    if 0 < cap_of(settings) < (settings.bitrate or 0):
        raise UsageError("maxrate lies below --bitrate; raise the one, or lower the other")
    if (settings.bitrate or 0) > _MOST_BITRATES.get(codec, float("inf")):
        raise UsageError(f"{codec} takes a --bitrate of at most {_MOST_BITRATES[codec] // 10**6}M; give less, or --crf")


def grain_bitrate(codec: str, frame_rate: Fraction) -> int:
    return round(8 * GRAIN_BYTES[codec] * frame_rate)


def for_encoder(codec: str, settings: Settings, grain_bitrate: int, target: str) -> Settings:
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
        most = min(cap_of(settings) or _USUAL_MOST_BITRATE, _MOST_BITRATES.get(codec, _USUAL_MOST_BITRATE))
        bitrate = min(max(bitrate, grain_bitrate + _LEAST_BITRATE), most)
    return replace(settings, bitrate=bitrate and less_grain(bitrate), encoder_options=options or None)
