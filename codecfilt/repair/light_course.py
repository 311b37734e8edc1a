"""Tells flicker from the course of the light, given the changes from frame to frame.

Those add up to the course, and flicker is what a straight line through that leaves. So fades stay. A change that is far
greater than those around it, such as lightning or a lamp, is left out of the course, and so stays too.
"""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.repair.groups import LENGTH, SIGMAS_PER_MEDIAN, median

FEWEST_FRAMES = 6  # the fewest frames in which flicker can be told from a steady change
# Most of the picture must swing alike: by this correlation between its halves.
LEAST_AGREEMENT = 0.7
_EVENT = 5.0  # a change beyond this many sigmas of the others is an event, such as a lamp
_GREATEST = 0.5  # A change whose logarithm exceeds this is an event too, whatever the other changes are.
_SLOW_AGAINST_QUICK = 3.0  # a long line that lies this many times further off the light than a short one has met a fade
_SHORT_REACH = 3  # the short line runs through this many frames each way


def swings_of(changes: Array) -> Array:
    """Return how the changes go to and fro. Those of a fade are steady, or grow steadily."""
    swings = np.diff(changes, axis=0) / 3**0.5
    return swings - np.median(swings, axis=0)  # type: ignore[no-any-return]


def both_halves_swing(halves: Array, least: float, agreement: float = LEAST_AGREEMENT) -> bool:
    """`halves` is (frames, ..., 2). Medians see only what most frames and most rows have."""
    swings = swings_of(halves)
    together, apart = (median(np.abs(swings[..., 0] + sign * swings[..., 1])) ** 2 for sign in (1, -1))
    agreed = together - apart > agreement * (together + apart)
    return bool(agreed and SIGMAS_PER_MEDIAN * together**0.5 / 2 > least)


def _without_events(changes: Array) -> Array:
    usual = np.median(changes, axis=0)
    spread = SIGMAS_PER_MEDIAN * np.median(np.abs(changes - usual), axis=0)
    limit = np.minimum(_EVENT * np.maximum(spread, np.median(spread)), _GREATEST)
    return np.where(np.abs(changes - usual) > limit, usual, changes)


def _off_line(course: Array, reach: int) -> Array:
    """Return for each frame what a straight line through the course within `reach` of it leaves."""
    times = np.arange(len(course))
    middles = np.clip(times, reach, len(course) - 1 - reach) if len(course) > 2 * reach else 0 * times + times.mean()
    near = np.abs(times - middles[:, None]) <= reach
    offsets = np.where(near, times - middles[:, None], 0)
    lines = near / near.sum(axis=1, keepdims=True) + offsets * ((times - middles) / (offsets**2).sum(axis=1))[:, None]
    return course - np.einsum("ts,s...->t...", lines, course)  # type: ignore[no-any-return]


def excess_of(changes: Array) -> Array:
    """Return each frame's excess light. Where a fade begins, a long line lies far off, and a short one serves."""
    course, whole = (
        np.cumsum(np.concatenate([0 * changes[:1], each]), axis=0) for each in (_without_events(changes), changes)
    )
    # Leaving out a jump that was only flicker would make the course rougher, and not smoother.
    roughness, of_whole = (np.square(_off_line(each, LENGTH)).sum(axis=0) for each in (course, whole))
    course = np.where(roughness < of_whole, course, whole)
    quick = _off_line(course, _SHORT_REACH)
    slow = _off_line(course, LENGTH) - quick
    usual = _SLOW_AGAINST_QUICK * SIGMAS_PER_MEDIAN * np.median(np.abs(quick)) + 1e-9
    return quick + slow / (1 + (np.abs(slow).max(axis=0) / usual) ** 6)  # type: ignore[no-any-return]
