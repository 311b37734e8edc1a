"""A plan that is being run."""

from dataclasses import dataclass, field, replace
from typing import Any

from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.input.reader import Reader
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

    def reader(self, all_streams: bool = False) -> Reader:
        vectors, programme = wants_codec_vectors(self.settings), self.plan.source.programme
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
        return Muxer(
            output.target, output.container, reader, self.settings, self.notices, self.plan.keeps_layout(output)
        )

    def warn_of_plan(self, output: OutputPlan, muxer: Muxer) -> None:
        """Say what will be changed or lost of the video on its way into an output."""
        self.notices.repeat(self.plan.notices)
        muxer.warn_of_side_data(self.plan.source.uncarried)
        warn_of_encoding(output.info, output.encoding, output.target, output.container, self.settings, self.notices)
