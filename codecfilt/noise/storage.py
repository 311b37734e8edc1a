"""Noise profiles on disk. docs/formats.md describes the format."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.files import PathLike
from codecfilt.core.noise_profile import BANDS, BINS, FORMAT, PLANE_NAMES, VERSION, NoiseProfile, PlaneNoise

# A profile is about two kilobytes. This limit stops a video that was named by mistake from being read.
_MAX_BYTES = 1 << 20
_AGAIN = "make a new one with `codecfilt noise IN --save-profile FILE`"


def load_profile(path: PathLike) -> NoiseProfile:
    try:
        with Path(path).open("rb") as file:
            data = json.loads(file.read(_MAX_BYTES))  # given bytes, it copes with a byte-order mark and UTF-16
    except OSError as error:
        raise CodecfiltError(f"{path}: cannot read the noise profile: {error.strerror}; check the name") from error
    except (ValueError, RecursionError) as error:
        raise CodecfiltError(f"{path}: this is not valid JSON ({error}); {_AGAIN}") from error
    return from_dict(data, str(path))


def as_profile(given: Any) -> NoiseProfile | None:
    """Return a profile from a path, a profile, or what a profile's `to_dict` returned."""
    if given is None or isinstance(given, NoiseProfile):
        return given
    if isinstance(given, str):
        return load_profile(given)
    if isinstance(given, Mapping):
        return from_dict(given, "profile")
    raise UsageError(f"profile cannot be a {type(given).__name__}; give a path or a NoiseProfile")


def from_dict(data: Any, name: str) -> NoiseProfile:
    if not isinstance(data, Mapping) or data.get("format") != FORMAT:
        raise CodecfiltError(f"{name}: this is not a codecfilt noise profile; {_AGAIN}")
    if data.get("version") != VERSION:
        raise CodecfiltError(
            f"{name}: profile version {data.get('version')!r} is not known here; upgrade codecfilt, or {_AGAIN}"
        )
    more = data.get("decorrelated")
    planes = _planes(data, PLANE_NAMES if "u" in data or "v" in data or more is not None else PLANE_NAMES[:1], name)
    if more is None:
        return NoiseProfile(planes)
    return NoiseProfile(planes, NoiseProfile(_planes(more if isinstance(more, Mapping) else {}, PLANE_NAMES, name)))


def _planes(data: Mapping[str, Any], names: tuple[str, ...], name: str) -> tuple[PlaneNoise, ...]:
    planes = []
    for plane in names:
        sigmas = _numbers(data, plane, "bands", BANDS, (0, 4096), name)
        factors = _numbers(data, plane, "brightness", BINS, (0.01, 100), name)
        planes.append(PlaneNoise(sigmas**2, factors**2))
    return tuple(planes)


def _numbers(data: Mapping[str, Any], plane: str, key: str, count: int, span: tuple[float, float], name: str) -> Array:
    values = data[plane].get(key) if isinstance(data.get(plane), Mapping) else None
    if not (
        isinstance(values, list)
        and len(values) == count
        and all(type(value) in (int, float) and span[0] <= value <= span[1] for value in values)
    ):
        raise CodecfiltError(
            f"{name}: the profile is damaged: {plane}.{key} must be {count} "
            f"numbers from {span[0]} to {span[1]}; {_AGAIN}"
        )
    return np.array(values, float)
