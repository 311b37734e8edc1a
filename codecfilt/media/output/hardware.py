"""What --crf and --preset mean to the encoders of graphics chips. The names and ranges are those of FFmpeg's source."""

from dataclasses import dataclass

from codecfilt.core.errors import UsageError, unknown

#: From quickest to slowest. x264's names stand for the nearest of each encoder's own.
X264_PRESETS = (
    "ultrafast",
    "superfast",
    "veryfast",
    "faster",
    "fast",
    "medium",
    "slow",
    "slower",
    "veryslow",
    "placebo",
)
# Left to themselves they aim at a fixed bitrate, whatever the picture's size.
_DEFAULT_CRF, _DEFAULT_AV1_CRF = 23, 30
# Few chips or none encode these with more bits.
_8_BIT_STANDARDS = ("h264", "mpeg2", "mjpeg")
_AV1_STEPS = 4  # of AV1's quantiser index, for each one of a CRF
_LAMBDAS_PER_STEP = 118  # FFmpeg's FF_QP2LAMBDA


@dataclass(frozen=True)
class Family:
    needs: str
    #: The option that --preset sets, and its value for each of X264_PRESETS.
    preset_option: str
    presets: str


NVENC = Family("an NVIDIA GPU and its driver", "preset", "p1 p1 p2 p3 p3 p4 p5 p6 p7 p7")
QSV = Family(
    "an Intel GPU and its media driver",
    "preset",
    "veryfast veryfast veryfast faster fast medium slow slower veryslow veryslow",
)
AMF = Family("an AMD GPU and its driver", "quality", "speed " * 5 + "balanced " + "quality " * 4)
VIDEOTOOLBOX = Family("a Mac that encodes this format", "prio_speed", "1 " * 5 + "0 " * 5)
_FAMILIES = {"nvenc": NVENC, "qsv": QSV, "amf": AMF, "videotoolbox": VIDEOTOOLBOX}


def family_of(codec: str) -> Family | None:
    return _FAMILIES.get(codec.rpartition("_")[2])


def crf_range(codec: str) -> tuple[int, int] | None:
    """None unless it is a hardware encoder with a constant quality. To NVENC and QSV, 0 would mean none."""
    family, standard = family_of(codec), codec.partition("_")[0]
    if family is None or standard not in ("h264", "hevc", "av1"):
        return None
    return 1, 63 if standard == "av1" and family is not QSV else 51


def pixel_formats(codec: str, offered: list[str], depth: int) -> list[str]:
    """Return the formats to choose from. Chips convert others by themselves, at fewer bits or with other colours."""
    deep = depth > 8 and not codec.startswith(_8_BIT_STANDARDS) and "p010le" in offered
    return ["p010le"] if deep else ["nv12"] if "nv12" in offered else offered


def default_crf(codec: str) -> int:
    return _DEFAULT_AV1_CRF if codec.startswith("av1") else _DEFAULT_CRF


def quality_options(codec: str, crf: float, cap: int) -> dict[str, str]:
    """`cap` is the user's maxrate, or 0."""
    family, whole = family_of(codec), round(crf)
    if family is NVENC:
        return {"rc": "vbr", "cq": str(whole), "b": "0"}
    if family is QSV:  # with a cap it keeps the quality only on the way to a target, and one equal to the cap means CBR
        return {"global_quality": str(whole), "b": str(cap * 9 // 10)}
    if cap:
        raise UsageError(f"{codec} ignores maxrate at a constant quality; give --bitrate instead of --crf")
    if family is AMF:
        steps = str(whole * (_AV1_STEPS if codec.startswith("av1") else 1))
        return {"rc": "cqp", "qp_i": steps, "qp_p": steps} | ({} if codec.startswith("hevc") else {"qp_b": steps})
    percent = max(round(100 * (1 - crf / 51)), 1)  # Apple's scale runs the other way
    return {"flags": "+qscale", "global_quality": str(percent * _LAMBDAS_PER_STEP)}


def preset_options(codec: str, family: Family, preset: str) -> dict[str, str]:
    """The encoder's own names count too."""
    by_name = dict(zip(X264_PRESETS, family.presets.split(), strict=True))
    by_name |= {own: own for own in by_name.values() if not own.isdigit()}
    if preset not in by_name:
        raise unknown(f"{codec} preset", preset, by_name)
    return {family.preset_option: by_name[preset]}


def refusal(codec: str, family: Family, reason: str) -> str:
    if "qscale" in reason:
        return f"{codec} has a constant quality on Apple silicon only; give --bitrate"
    return f"{codec} did not start ({reason}); it needs {family.needs}, so check that, or use --codec libx264"
