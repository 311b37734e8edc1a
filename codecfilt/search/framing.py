"""Plans for files and for live input, with what a look at the picture says for --crop auto and --deinterlace."""

from collections.abc import Sequence
from dataclasses import replace

from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.errors import UsageError
from codecfilt.core.settings import Settings
from codecfilt.core.target import AUTO
from codecfilt.encode.opening import Opening
from codecfilt.media import names
from codecfilt.plan.plan import Plan
from codecfilt.plan.resolve import Framing, OutputRequest, resolve
from codecfilt.plan.source import Source, probe_source
from codecfilt.search.crop import find_crop
from codecfilt.search.deinterlace import deinterlacing_of_file, deinterlacing_of_opening


def check_source(name: str, settings: Settings) -> None:
    """Refuse, before any work, what needs to read an input again that can be read only once."""
    again = {
        "--vmaf": settings.vmaf,
        "--min-vmaf": settings.min_vmaf,
        "--size": settings.size,
        "--two-pass": settings.two_pass,
    }
    again |= {"--crop auto": settings.crop == AUTO, "--keep-time": settings.keep_time}
    flags = [flag for flag, given in again.items() if given]
    if flags and names.is_stream(name):
        raise UsageError(f"{name}: {flags[0]} needs a file, not a pipe or URL; save the input to a file first")


def framing_of_file(settings: Settings, source: Source, control: Control, known: Framing | None = None) -> Framing:
    """Return the `known` framing with whatever the settings leave to the picture."""
    framing = known or Framing()
    if settings.deinterlace != "none":
        framing = replace(framing, deinterlacing=deinterlacing_of_file(settings, source, control))
    if settings.crop == AUTO:
        crop, bar_limit = find_crop(settings, source, control)
        framing = replace(framing, crop=crop, bar_limit=bar_limit)
    return framing


def plan_for_file(
    name: str, settings: Settings, requests: Sequence[OutputRequest], control: Control = UNCONTROLLED
) -> Plan:
    """Return the plan as it is before any trial encode."""
    needs_mean_rate = any("timestamps" not in each.container.keeps for each in requests)
    source = probe_source(name, settings, needs_mean_rate, control)
    return resolve(settings, source, requests, framing_of_file(settings, source, control))


def plan_for_opening(opening: Opening, settings: Settings, requests: Sequence[OutputRequest]) -> Plan:
    """Return the plan for live input, whose first frames stand in for excerpts."""
    framing = Framing()
    if settings.deinterlace != "none":
        framing = Framing(deinterlacing=deinterlacing_of_opening(settings, opening))
    return resolve(settings, opening.source, requests, framing)
