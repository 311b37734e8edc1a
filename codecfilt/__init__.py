"""Takes the noise out of video before it is encoded. docs/python.md describes these names; all others are private."""

import importlib
from typing import TYPE_CHECKING, Any

from codecfilt.errors import CodecfiltError, UsageError

if TYPE_CHECKING:
    from codecfilt.arrays import denoise, denoise_frames
    from codecfilt.frame import Frame
    from codecfilt.measure.findings import Measurement
    from codecfilt.measure.savings import measure_savings
    from codecfilt.noise.profile import NoiseProfile
    from codecfilt.stages.base import Context
    from codecfilt.survey import estimate_noise
    from codecfilt.transcoding import TranscodeResult, transcode

__version__ = "0.1.0"
__all__ = [
    "CodecfiltError",
    "Context",
    "Frame",
    "Measurement",
    "NoiseProfile",
    "TranscodeResult",
    "UsageError",
    "denoise",
    "denoise_frames",
    "estimate_noise",
    "measure_savings",
    "transcode",
]

# Imported on first use, so that `codecfilt --help` does not wait for NumPy, numba and PyAV.
_HOMES = {
    "Context": "stages.base",
    "Frame": "frame",
    "Measurement": "measure.findings",
    "NoiseProfile": "noise.profile",
    "TranscodeResult": "transcoding",
    "denoise": "arrays",
    "denoise_frames": "arrays",
    "estimate_noise": "survey",
    "measure_savings": "measure.savings",
    "transcode": "transcoding",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'codecfilt' has no attribute {name!r}")
    return getattr(importlib.import_module(f"codecfilt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
