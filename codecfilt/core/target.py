"""The encoder and CRF that the filter is tuned for."""

import math
from typing import Any, NamedTuple

from codecfilt.core import parsing
from codecfilt.core.encoders import encoder_named, names_with
from codecfilt.core.errors import UsageError, unknown

AUTO = "auto"
NONE = "none"
#: The frame rate at which each `RateModel` was fitted. Arrays are taken to have this rate.
FITTED_RATE = 30.0
_RATES = (1.0, 100.0)  # x264 and x265 clamp each frame's duration to these rates, in frames a second.


class Target(NamedTuple):
    codec: str
    crf: float
    #: The frames a second that the encoder gets.
    rate: float = FITTED_RATE
    #: Seconds for each tick of the frames' timestamps, as the encoder sees them; 0 if it does not go by timestamps.
    tick: float = 0

    def __str__(self) -> str:
        return f"{self.codec}:{self.crf:g}"

    @property
    def quantisation_error(self) -> float:
        """Return the encoder's usual RMS quantisation error at this CRF and frame rate, in 8-bit levels."""
        encoder = encoder_named(self.codec)
        assert encoder.rate_model
        model = encoder.rate_model
        crf = self.crf - model.rate_halving * math.log2(FITTED_RATE / min(max(self.rate, _RATES[0]), _RATES[1]))
        return float(model.error * 2 ** ((crf - encoder.default_crf) / model.error_doubling))


def target_of(tune_for: str) -> Target | None:
    """Return the target for a value that `parse` has passed. Auto, none and a lossless CRF have none."""
    codec, _, crf = tune_for.partition(":")
    return Target(codec, float(crf)) if crf and float(crf) != encoder_named(codec).lossless_crf else None


def parse(value: Any, name: str) -> str:
    """Parse auto, none, CODEC:CRF, or CODEC alone for its default CRF."""
    text = parsing.word(value)
    if text in (AUTO, NONE):
        return text
    codec, colon, crf = (part.strip() for part in text.partition(":"))
    encoder, known = encoder_named(codec), names_with("rate_model")
    if not (encoder.rate_model and encoder.crf_range):
        if colon:
            raise UsageError(f"{name} knows no encoder {encoder.name!r}; give one of {', '.join(known)}, or none")
        raise unknown(f"{name} value", text, [AUTO, NONE, *(f"{each}:CRF" for each in known)])
    number = parsing.number(crf, f"the CRF in {name}", *encoder.crf_range) if colon else encoder.default_crf
    return str(Target(encoder.name, number))
