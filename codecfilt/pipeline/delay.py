"""How many frames the filter holds back at most."""

from codecfilt.core import repairs
from codecfilt.core.settings import Settings
from codecfilt.grain.scenes import FRAMES as GRAIN_FRAMES
from codecfilt.noise.network import AHEAD
from codecfilt.noise.tracker import MOST_READ_AHEAD
from codecfilt.plan.plan import FilterPlan
from codecfilt.repair.chain import PRE_ROLL_FRAMES
from codecfilt.stages.mcwave import frames_held
from codecfilt.stages.registry import parse_chain
from codecfilt.steering.frame_types import HORIZON
from codecfilt.steering.residuals import LONGEST_MINI_GOP

_OTHER_STAGE_FRAMES = 16  # no other built-in stage reads as many ahead


def most_delay(settings: Settings, plan: FilterPlan, is_steered: bool = False) -> int:
    """Return a bound on the frames that have gone in and not yet come out. An encoder's own come on top."""
    stages = len(parse_chain(plan.stages)) * any(settings.strengths)
    for_noise = AHEAD if plan.is_low_latency else MOST_READ_AHEAD
    held = max(for_noise, AHEAD + frames_held(settings.effort, bool(plan.target), plan.is_low_latency)) if stages else 0
    if stages and plan.stages != "mcwave":
        held += stages * _OTHER_STAGE_FRAMES
    # The filter may see only a mini-GOP's two references. Its windows count the other frames in part, and so span
    # less than twice their length.
    if plan.keyframes:
        held = max(for_noise * LONGEST_MINI_GOP // 2, 2 * held) + LONGEST_MINI_GOP
    held += PRE_ROLL_FRAMES * 2 * (plan.repair != repairs.NONE)
    held += GRAIN_FRAMES * bool(settings.grain_share and not plan.is_low_latency)
    return held + HORIZON * is_steered
