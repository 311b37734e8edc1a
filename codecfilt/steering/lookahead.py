"""A quick look at every frame, from which its type is chosen."""

import itertools
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.core.target import Target
from codecfilt.motion.tracker import MotionTracker
from codecfilt.steering import costs, residuals

# From this many pixels on, the coarse motion is found at a quarter of the size. Below, it is found at half the size.
_QUARTER_SIZE_FROM = 640 * 360
# x264 may see a cut where we see none. That is possible if a frame's match error jumps by this factor over that of
# recent frames, and its prediction leaves more than this share of the picture's variance.
_ERROR_JUMP, _LEAST_UNPREDICTED = 1.8, 0.2
_ERROR_DECAY = 0.8  # of the highest recent match error, per frame
_KINDS_REMEMBERED = 60  # frames; a source that has had no B-frame for so long is taken to make none
# A camera leaves at least this variance, in squared 8-bit levels, in the finest band of the residual. Video with less
# has been through an encoder, whose good and poor frames x264's own lookahead finds again better than our network does.
_LEAST_NOISE = 0.6
_NOISE_DECAY = 0.9  # of its running mean, per frame
_ENERGY_FLOOR = 0.1  # in squared 8-bit levels; flat blocks below it say nothing of a cut


class Look(NamedTuple):
    """Holds a frame as it came, and what the lookahead has found."""

    frame: Frame
    #: The network's inputs for the mini-GOPs that would end at it.
    inputs: Array
    #: As `ResidualMeter.measure` gives them, each divided by the energy that x264's error has in that band and block.
    over_error: Array
    #: The mean length of its vectors, in pixels.
    speed: float
    is_cut: bool
    may_be_cut: bool
    is_repeat: bool
    #: True if it seems to have been compressed with frame types that the source does not tell, as in a pipe.
    hides_its_types: bool


def _is_poorly_predicted(energies: Array) -> bool:
    own, residual = energies[[residuals.OWN, residuals.p_row(1)]].sum(axis=1) + _ENERGY_FLOOR
    return bool(np.log(residual / own).mean() > np.log(_LEAST_UNPREDICTED))


def looked_at(frames: Iterator[Frame], target: Target, is_filtered: bool) -> Iterator[Look]:
    """Yield a look at each frame, without delay. `is_filtered` says that the frames' noise has been removed."""
    sources: deque[Frame] = deque(itertools.islice(frames, 1))
    if not sources:
        return
    height, width = sources[0].planes[0].shape
    tracker = MotionTracker("search", level=1 + (height * width >= _QUARTER_SIZE_FROM))
    meter, mini_gops = residuals.ResidualMeter(height, width), costs.MiniGopInputs(target, is_filtered)

    def pixels_and_kinds() -> Iterator[Frame]:
        while sources:
            yield Frame(sources[0].planes, sources[0].depth, sources[0].kind)
            sources.extend(itertools.islice(frames, 1))

    earlier_kinds, recent_error, noise = "", 0.0, None
    for tracked in tracker.track(pixels_and_kinds()):
        energies, motion = meter.measure(tracked), tracked.motion
        over_error = costs.over_error(energies, target)
        inputs = mini_gops.ending_at(costs.measured(tracked, earlier_kinds, energies, over_error))
        may_be_cut = not motion or (0 < _ERROR_JUMP * recent_error < motion.error and _is_poorly_predicted(energies))
        earlier_kinds = (earlier_kinds + tracked.kind)[-_KINDS_REMEMBERED:]
        if motion and not tracked.repeated:
            finest = float(np.median(over_error[residuals.p_row(1), 0])) * target.quantisation_error**2
            noise = finest if noise is None else _NOISE_DECAY * noise + (1 - _NOISE_DECAY) * finest
        hides = noise is not None and noise < _LEAST_NOISE and not (earlier_kinds.strip("I") or is_filtered)
        yield Look(
            sources.popleft(),
            inputs,
            over_error,
            costs.speed_of(motion),
            not motion,
            may_be_cut,
            tracked.repeated,
            hides,
        )
        if not tracked.repeated:
            recent_error = max(motion.error, _ERROR_DECAY * recent_error) if motion else 0.0
