"""A job, and the checks of its settings that need no input."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.errors import UsageError
from codecfilt.core.notices import Notices
from codecfilt.core.settings import ARCHIVE, WEB, Settings
from codecfilt.media import graph, names
from codecfilt.media.input.programme import Programme
from codecfilt.media.input.reader import Reader
from codecfilt.media.output import rates
from codecfilt.media.output.audio import check_audio_settings
from codecfilt.media.output.containers import Container, container_for
from codecfilt.media.output.encoder_plan import choose_encoder
from codecfilt.pipeline.wiring import wants_codec_vectors
from codecfilt.stages.registry import parse_chain

# A pipe has no extension to go by.
_PIPED: dict[str | None, str] = {WEB: "mp4", ARCHIVE: "mkv"}


@dataclass(frozen=True)
class Job:
    """Describes one input on its way into one output, with paths and settings that have been checked."""

    source: str
    #: The output's name in messages. Sinks say where packets really go.
    target: str
    container: Container
    settings: Settings
    programme: Programme = field(default_factory=Programme)
    notices: Notices = field(default_factory=lambda: Notices(silent=True))
    #: Whether the grain is wanted for a table, even if none is signalled.
    wants_grain_table: bool = False
    control: Control = UNCONTROLLED

    def with_settings(self, **changes: Any) -> "Job":
        if isinstance(changes.get("fps"), str):  # as a batch stores it
            changes["fps"] = Fraction(changes["fps"])
        return replace(self, settings=replace(self.settings, **changes))

    def quiet(self) -> "Job":
        """Return the job for a look ahead, whose warnings would only repeat those of the real run."""
        return replace(self, notices=Notices(silent=True))

    def reader(self, all_streams: bool = False) -> Reader:
        vectors = wants_codec_vectors(self.settings)
        return Reader(self.source, self.settings, self.notices, vectors, self.programme, all_streams, self.control)


def checked_container(target: str, settings: Settings, grain_table: bool) -> Container:
    """Return the target's container, after all the checks of the settings that need no input."""
    container = container_for(
        target, settings.format or (_PIPED.get(settings.purpose) if target == names.PIPE else None)
    )
    rates.check_typed(choose_encoder(container, settings), settings)
    check_audio_settings(container, settings)
    for chain in filter(None, (settings.pre_vf, settings.post_vf)):
        graph.split_chain(chain)
    check_grain(settings, grain_table)
    return container


def check_grain(settings: Settings, table: bool) -> None:
    flag = "--grain-table" if table else f"--grain {settings.grain}"
    if (table or settings.grain_share) and not (parse_chain(settings.filter) and any(settings.strengths)):
        raise UsageError(f"{flag} describes the noise that is removed, and these settings remove none; leave it out")
