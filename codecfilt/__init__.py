"""Takes the noise out of video before it is encoded. docs/python.md describes these names; all others are private."""

from typing import TYPE_CHECKING, Any

from codecfilt.core import memory as _memory
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.kernels import snapshot as _snapshot

if TYPE_CHECKING:
    from codecfilt.api.arrays import denoise, denoise_frames
    from codecfilt.api.batch import batch
    from codecfilt.api.compare import compare
    from codecfilt.api.measure import measure_savings
    from codecfilt.api.noise_estimate import estimate_noise
    from codecfilt.api.pushing import Denoiser, Encoder
    from codecfilt.api.transcode import transcode
    from codecfilt.batching.audit import Audit
    from codecfilt.core.frame import Frame
    from codecfilt.core.noise_profile import NoiseProfile
    from codecfilt.encode.file import TranscodeResult
    from codecfilt.measure.corpus import Corpus
    from codecfilt.measure.findings import Measurement
    from codecfilt.stages.base import Context
    from codecfilt.verify.comparison import Comparison

__version__ = "0.5.0"
__all__ = [
    "Audit",
    "CodecfiltError",
    "Comparison",
    "Context",
    "Corpus",
    "Denoiser",
    "Encoder",
    "Frame",
    "Measurement",
    "NoiseProfile",
    "TranscodeResult",
    "UsageError",
    "batch",
    "compare",
    "denoise",
    "denoise_frames",
    "estimate_noise",
    "measure_savings",
    "transcode",
]

# Imported on first use, so that `codecfilt --help` does not wait for NumPy, numba and PyAV.
_HOMES = {
    "Audit": "batching.audit",
    "Comparison": "verify.comparison",
    "Context": "stages.base",
    "Corpus": "measure.corpus",
    "Denoiser": "api.pushing",
    "Encoder": "api.pushing",
    "Frame": "core.frame",
    "Measurement": "measure.findings",
    "NoiseProfile": "core.noise_profile",
    "TranscodeResult": "encode.file",
    "batch": "api.batch",
    "compare": "api.compare",
    "denoise": "api.arrays",
    "denoise_frames": "api.arrays",
    "estimate_noise": "api.noise_estimate",
    "measure_savings": "api.measure",
    "transcode": "api.transcode",
}

_snapshot.take()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'codecfilt' has no attribute {name!r}")
    return getattr(_memory.import_module(f"codecfilt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
