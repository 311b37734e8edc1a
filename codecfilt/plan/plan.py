"""The plan of a job. `resolve` makes it, and all that encodes, searches or verifies reads it."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from codecfilt.core import repairs
from codecfilt.core.keyframes import KeyframeRule
from codecfilt.core.notices import Notice
from codecfilt.core.scan import Scan
from codecfilt.core.settings import Settings
from codecfilt.core.target import AUTO, Target, target_of
from codecfilt.media import graph
from codecfilt.media.cropping import Rectangle
from codecfilt.media.graph import Filters
from codecfilt.media.output.containers import Container
from codecfilt.media.output.encoder_config import EncoderConfig, Rate
from codecfilt.media.output.encoder_plan import EncoderPlan
from codecfilt.media.video import VideoInfo
from codecfilt.plan.source import Source
from codecfilt.stages.registry import NONE as NO_FILTER


@dataclass(frozen=True)
class InputPlan:
    """Says what is done to the source's frames before the filter."""

    crop: Rectangle | None = None
    #: With --crop auto: anything outside the crop that is brighter than this, in 8-bit levels above black, is reported
    #: as lost picture.
    bar_limit: float | None = None
    #: What --deinterlace has taken the video for; None without that option.
    scan: Scan | None = None
    #: The user's filters, and then those of --deinterlace that go before ours.
    chain: Filters = ()


@dataclass(frozen=True)
class FilterPlan:
    """Says which filter runs and what it works for. Its strength and its estimate of noise are as the settings say."""

    #: The stages and the repairs, written as --filter and --repair take them.
    stages: str
    repair: str
    #: The encoder and CRF that the filter is tuned for. `timed_target` adds the frame rate and the time base.
    target: Target | None = None
    #: Whether the target changes with the first output's CRF.
    follows_crf: bool = False
    #: The least bit depth of the filter's output. A depth above the source's keeps the precision that filtering gains.
    depth: int = 8
    #: True if the filter may not delay frames in order to filter from both sides.
    is_low_latency: bool = False
    #: How many frames the encoder gets for each one that is filtered: 2 where each field becomes a frame.
    frames_per_frame: int = 1
    #: The constant frame rate that the encoder gets, if the video is brought to one.
    constant_rate: Fraction | None = None
    #: Whether the encoder is told each frame's time, and does not just count frames.
    is_timed: bool = True
    #: The encoder's rule, if the frame types are chosen before the filter so that it can use them. Otherwise they are
    #: chosen after an output's finishing, or by the encoder.
    keyframes: KeyframeRule | None = None

    @classmethod
    def of(cls, settings: Settings) -> "FilterPlan":
        """Return the plan for frames that go to no encoder of ours."""
        return cls(settings.filter, settings.repair, target_of(settings.tune_for))

    def plain(self) -> "FilterPlan":
        """Return the plan that changes no pixel."""
        return replace(self, stages=NO_FILTER, repair=repairs.NONE, keyframes=None)

    def untuned(self) -> "FilterPlan":
        """Return the plan that removes the noise alone."""
        return replace(self, target=None, follows_crf=False, keyframes=None)

    def filtered(self, info: VideoInfo) -> VideoInfo:
        """Return what a video is like after the filter, which may deepen it but keeps its chroma's size."""
        deeper = info.pixels.at_least(max(self.depth, info.pixels.depth))
        return replace(info, pixels=deeper) if deeper.subsampling == info.pixels.subsampling else info

    def timed_target(self, info: VideoInfo) -> Target | None:
        """Return the target with the frame rate and the clock that its encoder will see of this video."""
        if self.target is None:
            return None
        rate = self.constant_rate or (info.mean_rate or info.rate) * self.frames_per_frame
        tick = info.time_base / self.frames_per_frame if self.is_timed and not self.constant_rate else 0
        return self.target._replace(rate=float(rate), tick=float(tick))


@dataclass(frozen=True)
class Finishing:
    """Says what is done to the filtered frames for one output, in this order."""

    #: The deinterlacer, the user's filters, and those that a purpose adds.
    chain: Filters = ()
    maps_to_sdr: bool = False
    fps: Fraction | None = None
    #: Whether the picture is turned as players would turn it. That comes before all else.
    turns_upright: bool = False

    @property
    def may_change_count(self) -> bool:
        return bool(self.chain or self.fps)


@dataclass(frozen=True)
class OutputPlan:
    #: Its name in messages. Sinks say where its packets really go.
    target: str
    container: Container
    finishing: Finishing
    #: The video after the finishing.
    info: VideoInfo
    encoding: EncoderPlan
    #: Where keyframes are forced, as -force_key_frames says it.
    forced_keyframes: str | None = None
    #: Its height as --ladder names it.
    rung: int | None = None

    @property
    def config(self) -> EncoderConfig:
        return self.encoding.config

    @property
    def rate(self) -> Rate:
        return self.config.rate

    @property
    def is_steered(self) -> bool:
        return bool(self.encoding.steered_b_frames)

    def unsteered(self) -> "OutputPlan":
        return replace(self, encoding=replace(self.encoding, steered_b_frames=0))

    def with_config(self, config: EncoderConfig) -> "OutputPlan":
        return replace(self, encoding=replace(self.encoding, config=config))


@dataclass(frozen=True)
class Plan:
    settings: Settings
    source: Source
    input: InputPlan
    filter: FilterPlan
    #: All outputs take the same filtered frames. The filter is tuned for the first.
    outputs: tuple[OutputPlan, ...]
    #: Warnings that were found while planning. They are issued when an output is written.
    notices: tuple[Notice, ...] = ()

    @property
    def output(self) -> OutputPlan:
        return self.outputs[0]

    @property
    def has_stateless_chains(self) -> bool:
        """Return whether a run that starts in the middle of the source gives the frames of a run from its start."""
        return graph.is_stateless(self.input.chain) and all(
            graph.is_stateless(each.finishing.chain) for each in self.outputs
        )

    def keeps_layout(self, output: OutputPlan) -> bool:
        """Return whether a stereo or 360-degree layout of the source still holds in this output."""
        return not (
            self.input.crop
            or output.finishing.turns_upright
            or graph.rearranges(self.input.chain + output.finishing.chain)
        )

    def with_config(self, config: EncoderConfig) -> "Plan":
        """Return the plan with another rate or other options for its first output, and the filter tuned to suit."""
        tuning = replace(self.filter, target=config.tuning_target) if self.filter.follows_crf else self.filter
        return replace(self, filter=tuning, outputs=(self.output.with_config(config), *self.outputs[1:]))

    def with_rate(self, **changes: Any) -> "Plan":
        """Return the plan with these fields of its first output's `Rate` changed."""
        return self.with_config(replace(self.output.config, rate=replace(self.output.rate, **changes)))

    def tuned_for(self, target: Target) -> "Plan":
        """Return the plan with a fixed target, for an output whose bitrate or cap leaves no CRF to follow."""
        return replace(self, filter=replace(self.filter, target=target, follows_crf=False))

    def unsteered(self) -> "Plan":
        """Return the plan that leaves all frame types to the encoders."""
        outputs = tuple(each.unsteered() for each in self.outputs)
        return replace(self, filter=replace(self.filter, keyframes=None), outputs=outputs)

    def after_chains(self) -> "Plan":
        """Return the plan for frames that have been through the first output's chain already."""
        output = replace(self.output, finishing=replace(self.output.finishing, chain=()))
        return replace(self, filter=replace(self.filter, frames_per_frame=1), outputs=(output,))

    def settings_used(self, output: OutputPlan) -> dict[str, Any]:
        """Return the settings as a result reports them, with what was decided in place of what was left open."""
        used = self.settings.to_dict() | vars(output.rate) | {"fps": output.finishing.fps and str(output.finishing.fps)}
        if self.settings.crop == AUTO:
            used["crop"] = self.input.crop and ":".join(map(str, self.input.crop))
        if self.filter.target and not self.filter.follows_crf:
            used["tune_for"] = str(self.filter.target)
        return used
