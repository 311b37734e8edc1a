"""What --crf and --preset mean to the encoders of graphics chips. The names and ranges are those of FFmpeg's source."""

from collections.abc import Callable
from typing import NamedTuple

# AV1's quantiser index runs to 255, which is four steps for each one of a CRF.
_AV1_QINDEX_PER_CRF = 4
# FFmpeg's `global_quality` counts lambdas.
_FF_QP2LAMBDA = 118


class Gpu(NamedTuple):
    """Describes the API of one maker's chips."""

    needs: str
    #: The option that --preset sets, and its value for each of x264's presets.
    preset_option: str
    presets: str
    #: Returns the options for a constant quality, given the format, the CRF and the user's maxrate or 0.
    quality_options: Callable[[str, int, int], dict[str, str]]
    #: Whether it keeps to maxrate at a constant quality.
    caps_quality: bool = True
    highest_av1_crf: int = 63


def _nvenc_quality(standard: str, crf: int, maxrate: int) -> dict[str, str]:
    return {"rc": "vbr", "cq": str(crf), "b": "0"}


def _qsv_quality(standard: str, crf: int, maxrate: int) -> dict[str, str]:
    """Return QSV's options.

    Under a cap it needs a target bitrate too, which must be lower, or it would switch to CBR.
    """
    return {"global_quality": str(crf), "b": str(maxrate * 9 // 10)}


def _amf_quality(standard: str, crf: int, maxrate: int) -> dict[str, str]:
    qp = str(crf * (_AV1_QINDEX_PER_CRF if standard == "av1" else 1))
    return {"rc": "cqp", "qp_i": qp, "qp_p": qp} | ({} if standard == "hevc" else {"qp_b": qp})


def _videotoolbox_quality(standard: str, crf: int, maxrate: int) -> dict[str, str]:
    """Return VideoToolbox's options. Its quality is in per cent, and rises as the CRF falls."""
    return {"flags": "+qscale", "global_quality": str(max(round(100 * (1 - crf / 51)), 1) * _FF_QP2LAMBDA)}


#: By the suffix of FFmpeg's encoder names.
GPUS = {
    "nvenc": Gpu("an NVIDIA GPU and its driver", "preset", "p1 p1 p2 p3 p3 p4 p5 p6 p7 p7", _nvenc_quality),
    "qsv": Gpu(
        "an Intel GPU and its media driver",
        "preset",
        "veryfast veryfast veryfast faster fast medium slow slower veryslow veryslow",
        _qsv_quality,
        highest_av1_crf=51,
    ),
    "amf": Gpu(
        "an AMD GPU and its driver", "quality", "speed " * 5 + "balanced " + "quality " * 4, _amf_quality, False
    ),
    "videotoolbox": Gpu(
        "a Mac that encodes this format", "prio_speed", "1 " * 5 + "0 " * 5, _videotoolbox_quality, False
    ),
}
