"""A plan that is being run."""

from dataclasses import dataclass, field, replace
from typing import Any

from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.frame_data.dynamic_hdr import DolbyVision
from codecfilt.media.frame_data.registry import KINDS
from codecfilt.media.input.reader import Reader
from codecfilt.media.metadata.sample_entries import Changes
from codecfilt.media.output.losses import warn_of_encoding
from codecfilt.media.output.muxer import Muxer
from codecfilt.pipeline.wiring import wants_codec_vectors
from codecfilt.plan.plan import OutputPlan, Plan


@dataclass(frozen=True)
class Job:
    plan: Plan
    notices: Notices = field(default_factory=lambda: Notices(silent=True))
    control: Control = UNCONTROLLED
    #: Whether film grain is estimated for --grain-table, even if none is written into the video.
    wants_grain_table: bool = False

    @property
    def settings(self) -> Settings:
        return self.plan.settings

    @property
    def source(self) -> str:
        return self.plan.source.name

    @property
    def output(self) -> OutputPlan:
        return self.plan.output

    def with_plan(self, plan: Plan) -> "Job":
        return replace(self, plan=plan)

    def with_rate(self, **changes: Any) -> "Job":
        return replace(self, plan=self.plan.with_rate(**changes))

    def quiet(self) -> "Job":
        """Return the job for a trial, whose warnings would only repeat those of the real run."""
        return replace(self, notices=Notices(silent=True))

    def reader(self, all_streams: bool = False, vectors: bool = True) -> Reader:
        vectors, programme = vectors and wants_codec_vectors(self.settings), self.plan.source.programme
        return Reader(
            self.source,
            self.settings,
            self.notices,
            vectors,
            programme,
            all_streams,
            self.control,
            scan=self.plan.input.scan,
        )

    def muxer(self, output: OutputPlan, reader: Reader) -> Muxer:
        """Return the muxer of an output. From now on, the reader passes it the packets of the other streams."""
        keeps_colour = not output.finishing.maps_to_sdr and output.info.is_hdr == self.plan.source.info.is_hdr
        changes = Changes(self.plan.keeps_layout(output), keeps_colour, output.encoding.dolby)
        return Muxer(output.target, output.container, reader, self.settings, self.notices, changes)

    def warn_of_plan(self, output: OutputPlan, muxer: Muxer) -> None:
        """Say what will be changed or lost of the video on its way into an output."""
        self.notices.repeat(self.plan.notices)
        source, codec = self.plan.source, output.config.encoder.bitstream
        dynamic_hdr = [KINDS[key] for key in source.frame_data if KINDS[key].is_hdr]
        is_hopeless = source.dolby and source.dolby.is_bound_to_encode  # then another codec would be false advice
        for kind in dynamic_hdr if not is_hopeless else ():
            if kind.key in output.encoding.withheld or codec not in kind.codecs:
                kind.warn_of_loss(output.target, self.notices, None)
        # Dolby Vision also needs its record in the header.
        is_unannounced = is_hopeless or output.encoding.dolby
        named = [kind.name for kind in dynamic_hdr if not (kind.key == DolbyVision.key and is_unannounced)]
        muxer.warn_of_side_data(source.side_data, named)
        warn_of_encoding(output.info, output.encoding, output.target, output.container, self.settings, self.notices)
