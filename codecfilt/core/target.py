"""The encoder and CRF that the filter is tuned for."""

from typing import Any, NamedTuple

from codecfilt.core import parsing
from codecfilt.core.encoders import encoder_named, names_with
from codecfilt.core.errors import UsageError, unknown

AUTO = "auto"
NONE = "none"


class Target(NamedTuple):
    codec: str
    crf: float

    def __str__(self) -> str:
        return f"{self.codec}:{self.crf:g}"

    @property
    def quantisation_error(self) -> float:
        """Return the change between frames that the encoder usually pays for and fails to deliver, in 8-bit levels."""
        encoder = encoder_named(self.codec)
        assert encoder.rate_model
        model = encoder.rate_model
        return float(model.error * 2 ** ((self.crf - encoder.default_crf) / model.error_doubling))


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
