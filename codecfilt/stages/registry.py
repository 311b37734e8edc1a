"""The stages by name, and the parser of filter chains."""

import dataclasses
import functools
from typing import Any

from codecfilt.core import memory, parsing
from codecfilt.core.errors import CodecfiltError, UsageError, unknown
from codecfilt.stages.base import Stage

NONE = "none"
ENTRY_POINTS = "codecfilt.stages"

# Imported on use: most runs need one stage, and the others bring SciPy and PyWavelets with them.
_BUILT_IN = {
    "mcwave": "codecfilt.stages.mcwave:McWave",
    "mc-recursive": "codecfilt.stages.published.mc_recursive:McRecursive",
    "fuzzy-shrink": "codecfilt.stages.published.fuzzy_shrink:FuzzyShrink",
    "dwt-dct": "codecfilt.stages.published.dwt_dct:DwtDct",
    "selective-recursive": "codecfilt.stages.published.selective_recursive:SelectiveRecursive",
    "patch-svd": "codecfilt.stages.published.patch_svd:PatchSvd",
    "multires-bilateral": "codecfilt.stages.published.multires_bilateral:MultiresBilateral",
    "adaptive-median": "codecfilt.stages.published.adaptive_median:AdaptiveMedian",
    "low-rank": "codecfilt.stages.published.low_rank:LowRank",
}


@functools.cache
def _from_other_packages() -> dict[str, str]:
    from importlib.metadata import entry_points

    return {point.name: point.value for point in entry_points(group=ENTRY_POINTS)}


def stage_names() -> list[str]:
    return list(_BUILT_IN | _from_other_packages())


def stage_class(name: str) -> type:
    place = _BUILT_IN.get(name) or _from_other_packages().get(name)
    if place is None:
        raise unknown("filter", name, [*stage_names(), NONE])
    module, _, attribute = place.partition(":")
    try:
        found = getattr(memory.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise CodecfiltError(
            f"the filter {name!r} cannot be loaded: {error}; reinstall the package that has it"
        ) from error
    if not (isinstance(found, type) and dataclasses.is_dataclass(found) and hasattr(found, "run")):
        raise CodecfiltError(f"the filter {name!r} is not a dataclass with a run method; tell the authors of {module}")
    return found


def options_of(stage: type) -> dict[str, dataclasses.Field[Any]]:
    return {field.name.replace("_", "-"): field for field in dataclasses.fields(stage)}


def tunable(text: str) -> int | None:
    """Return the place, from 1, of the stage of a chain that filters for the encoder: its last mcwave."""
    places = [place for place, stage in enumerate(parse_chain(text), 1) if type(stage) is stage_class("mcwave")]
    return places[-1] if places else None


def parse_chain(text: str) -> list[Stage]:
    """Parse `name[=key=value:key=value][,name...]`."""
    stages = []
    for part in text.split(","):
        name, _, arguments = (piece.strip() for piece in part.partition("="))
        name = name.lower() if name.lower() in (NONE, *_BUILT_IN) else name  # other packages' names are theirs
        if name == NONE and not arguments:
            continue
        if name == NONE:
            raise UsageError(f"the filter {NONE!r} takes no options; leave out {arguments!r}")
        stage = stage_class(name)
        options, values = options_of(stage), {}
        for key, value in parsing.assignments(
            arguments.split(":") if arguments else [], f"an option of {name}"
        ).items():
            field = options.get(spelled := key.strip().replace("_", "-")) or options.get(spelled.lower())
            if field is None:
                raise unknown(f"option of {name}", key, options)
            values[field.name] = _parse_value(field, value.strip(), f"{name}'s {key}")
        stages.append(stage(**values))
    return stages


def _parse_value(field: dataclasses.Field[Any], text: str, name: str) -> Any:
    """Parse it by the type of the default."""
    default = field.default
    choices = ("true", "false", "1", "0") if isinstance(default, bool) else field.metadata.get("choices")
    text = text.lower() if choices and text not in choices else text
    if choices and text not in choices:
        raise unknown(f"value of {name}", text, choices)
    if isinstance(default, bool):
        return text in ("true", "1")
    if isinstance(default, int | float):
        low, high = field.metadata.get("range", (-1e18, 1e18))
        return (parsing.integer if isinstance(default, int) else parsing.number)(text, name, low, high)
    return text
