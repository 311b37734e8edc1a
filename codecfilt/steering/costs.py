"""A small network that predicts what a mini-GOP costs x264, in bits and in error together.

A mini-GOP is a run of B-frames and the P-frame after it. Costs add up over a video, so the best frame types are a
shortest path. Only differences between costs mean anything. training/frame_types.py makes the weights.
"""

import functools
from collections import deque
from importlib import resources
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import TrackedFrame
from codecfilt.core.motion_field import SUBPEL, MotionField
from codecfilt.core.target import FITTED_RATE, Target
from codecfilt.steering import residuals
from codecfilt.steering.residuals import BAND_SHARES, LONGEST_MINI_GOP, b_row, p_row

LENGTHS = range(1, LONGEST_MINI_GOP + 1)
# x264's adaptive quantisation makes its squared error follow a block's variance by this power.
_AQ_POWER = 0.35
USUAL_VARIANCE = 60.0  # of a block that gets the usual quantiser, in squared 8-bit levels
_FLAT_VARIANCE = 1.0  # is added to each block's, since x264 does not lower the quantiser without limit
# Bits are estimated at these multiples of the usual squared error: about those of a reference and of a B-frame.
_ERROR_SCALES = np.array([1.0, 8.0], np.float32)
_ENERGY_FLOOR = 0.02  # keeps the logarithm of an exact match finite
_MEASURES = [*(f"bits {scale} in band {band}" for scale in range(2) for band in range(3)), "energy"]
_PREDICTIONS = ("P-frame", "P-frame's last step", "mean step", "reference B-frame", "other B-frames", "picture")
_TRAITS = ("sharpness", "source I", "source P", "source P among B", "source B", "speed", "roughness")
_FRAMES = ("P-frame", "P-frame before", "reference B-frame", "B-frames")
#: The network's inputs. Weight files hold these names, so that a change here cannot go unnoticed.
INPUTS = [
    *(f"{measure} of the {prediction}" for prediction in _PREDICTIONS for measure in _MEASURES),
    *(f"{trait} of the {frame}" for frame in _FRAMES for trait in _TRAITS),
    *(f"length {length}" for length in LENGTHS),
    "quantisation error",
    "frame rate",
    "is filtered",
]


def reference_b_frame(length: int) -> int | None:
    """Return the B-frame that x264's pyramid makes a reference, counted from the P-frame before; None if none is."""
    return length // 2 if length > 2 else None


def references_of(place: int, length: int) -> tuple[int, int]:
    """Return the nearest references of a B-frame that is none itself. All count from the P-frame before."""
    middle = reference_b_frame(length) or 0
    return (0, middle) if place < middle else (middle, length)


def _selections() -> tuple[Array, Array]:
    """Return the weights that pick and average each mini-GOP's rows of residuals, and its frames. Frames count back."""
    rows = np.zeros((LONGEST_MINI_GOP, len(_PREDICTIONS), LONGEST_MINI_GOP + 1, residuals.ROWS), np.float32)
    frames = np.zeros((LONGEST_MINI_GOP, len(_FRAMES), LONGEST_MINI_GOP + 1), np.float32)
    for length, (p_frame, last_step, mean_step, reference, others, picture), own in zip(
        LENGTHS, rows, frames, strict=True
    ):
        p_frame[0, p_row(length)] = last_step[0, p_row(1)] = picture[0, residuals.OWN] = 1
        mean_step[:length, p_row(1)] = 1 / length
        middle = reference_b_frame(length) or 0
        if middle:
            reference[0, b_row(middle, length - middle)] = own[2, length - middle] = 1
        for place in set(range(1, length)) - {middle}:
            before, after = references_of(place, length)
            others[length - after, b_row(place - before, after - place)] = 1 / (length - 1 - bool(middle))
        own[0, 0] = own[1, length] = 1
        own[3, 1:length] = 1 / max(length - 1, 1)
    return rows.reshape(LONGEST_MINI_GOP * len(_PREDICTIONS), -1), frames


_ROW_WEIGHTS, _FRAME_WEIGHTS = _selections()


class Measured(NamedTuple):
    """Holds what the network is told of one frame."""

    #: (residuals.ROWS, measures): each prediction's bits and energy, as means over the sampled blocks.
    predictions: Array
    #: As `_TRAITS` names them. Sharpness is the change since the frame before.
    traits: Array


def over_error(energies: Array, target: Target) -> Array:
    """Return `energies`, each as a multiple of the error that x264 is likely to make in that band of that block."""
    variance = energies[residuals.OWN].sum(axis=0) + _FLAT_VARIANCE
    errors = target.quantisation_error**2 * (variance / USUAL_VARIANCE) ** _AQ_POWER
    return energies / (BAND_SHARES[:, None] * errors)  # type: ignore[no-any-return]


def speed_of(motion: MotionField | None) -> float:
    """Return the mean of the vectors' components, in pixels a frame."""
    return float(np.abs(motion.vectors[::2, ::2]).mean()) / SUBPEL if motion else 0.0


def measured(frame: TrackedFrame, earlier_kinds: str, energies: Array, ratios: Array) -> Measured:
    """`ratios` are the `energies` as `over_error` gives them.

    `earlier_kinds` are the source's types of recent frames.
    """
    bits = np.log1p(ratios[:, None] / _ERROR_SCALES[:, None, None]).mean(axis=-1).reshape(len(energies), -1)
    energy = np.log(energies.sum(axis=1) + _ENERGY_FLOOR).mean(axis=-1, keepdims=True)
    own, matched = energies[[residuals.OWN, residuals.MATCHED], 0] + _ENERGY_FLOOR
    sharpening = roughness = 0.0
    if frame.motion:
        sharpening = np.log(own / matched).mean()
        roughness = np.abs(np.diff(frame.motion.vectors[::2, ::2], axis=1)).mean() / SUBPEL
    # In an intra-only source, no frame is better than its neighbours.
    is_keyframe = frame.kind == "I" and earlier_kinds[-1:] not in ("", "I")
    # An encoder that could have made a B-frame and did not has judged the frame, as one that makes none has not.
    kinds = is_keyframe, frame.kind == "P", frame.kind == "P" and "B" in earlier_kinds, frame.kind == "B"
    traits = np.array([sharpening, *kinds, np.log1p(speed_of(frame.motion)), np.log1p(roughness)], np.float32)
    return Measured(np.concatenate([bits, energy], axis=1), traits)


class MiniGopInputs:
    """Takes the frames of one video in their order. `is_filtered` says that their noise has been removed."""

    def __init__(self, target: Target, is_filtered: bool) -> None:
        self._recent: deque[Measured] = deque(maxlen=LONGEST_MINI_GOP + 1)
        context = np.log(target.quantisation_error), np.log(target.rate / FITTED_RATE), is_filtered
        self._fixed = np.hstack([np.eye(LONGEST_MINI_GOP), np.tile(context, (LONGEST_MINI_GOP, 1))])

    def ending_at(self, frame: Measured) -> Array:
        """Return (LENGTHS, INPUTS), for the mini-GOPs that end at the next frame. The first frame pads the past."""
        self._recent.extendleft([frame] * (1 if self._recent else LONGEST_MINI_GOP + 1))
        predictions, traits = map(np.array, zip(*self._recent, strict=True))
        traits[:, 0] = traits[:, 0] - np.cumsum(traits[:, 0])  # sharpness against that of the newest frame
        parts = (
            np.einsum("ar,rm->am", _ROW_WEIGHTS, predictions.reshape(-1, len(_MEASURES))),
            np.einsum("laf,ft->lat", _FRAME_WEIGHTS, traits),
            self._fixed,
        )
        return np.concatenate([part.reshape(LONGEST_MINI_GOP, -1) for part in parts], axis=1, dtype=np.float32)


@functools.cache
def shipped_weights() -> dict[str, Array]:
    with (resources.files(__package__) / "weights.npz").open("rb") as file:
        return dict(np.load(file))


def mini_gop_costs(inputs: Array, weights: dict[str, Array]) -> Array:
    """Return the cost of each of the `LENGTHS`. einsum is used since BLAS may sum in an order that varies."""
    clipped = np.clip(inputs, weights["lowest"], weights["highest"])
    hidden = np.tanh(np.einsum("li,ih->lh", clipped, weights["first"]) + weights["first_bias"])
    return np.einsum("lh,h->l", hidden, weights["second"]) * LENGTHS  # type: ignore[no-any-return]


def cheapest_path(costs: list[list[float]]) -> list[int]:
    """Return the lengths of the mini-GOPs that cover some frames at the least cost.

    `costs[n][k]` is that of the mini-GOP of k + 1 frames that ends at frame n. A P-frame comes before frame 0.
    """
    totals, last_lengths = [0.0], [0]
    for count, ending in enumerate(costs, 1):
        total, length = min((totals[count - length] + cost, length) for length, cost in enumerate(ending[:count], 1))
        totals.append(total)
        last_lengths.append(length)
    path, count = [], len(costs)
    while count:
        path.append(last_lengths[count])
        count -= path[-1]
    return path[::-1]
