"""The largest repairs by time and place, so that a user can look at them."""

import itertools
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.core.repairs import DUST
from codecfilt.kernels.jit import kernel

MOST_LISTED = 24  # This many repairs fit on one page, and show what the repairs do at their worst.
_TILE = 16  # a tile of this side holds a usual speck
_MOST_IN_A_FRAME = 4  # more from one frame would crowd the others out


def largest(repairs: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the largest first. A fault that stays at one place, as a hot pixel does, is listed once."""
    kept: dict[tuple[Any, ...], dict[str, Any]] = {}
    for each in sorted(repairs, key=lambda each: (-each["energy"], each["time"])):
        kept.setdefault((each["y"] // _TILE, each["x"] // _TILE, DUST in each["faults"] and each["time"]), each)
    return list(itertools.islice(kept.values(), MOST_LISTED))


def with_those_of(frame: Frame, time_base: Fraction, listed: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return `listed`, with any of this frame's repairs that belong among them."""
    if not frame.repairs or frame.repeated:
        return listed
    before, after = frame.repairs.before[0], frame.repairs.after[0]
    level = 1 << (frame.repairs.depth - 8)
    tiles = np.zeros([-(-side // _TILE) for side in before.shape], np.float32)
    _add_squares(before, after, np.zeros(before.shape[1], np.float32), tiles)
    least, found = listed[-1]["energy"] if len(listed) == MOST_LISTED else 0, []
    for _ in range(_MOST_IN_A_FRAME):
        row, column = divmod(int(tiles.argmax()), tiles.shape[1])
        if (energy := round(float(tiles[row, column]) / level**2)) <= least:
            break
        tiles[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2] = 0
        tile = np.s_[_TILE * row : _TILE * (row + 1), _TILE * column : _TILE * (column + 1)]
        change = np.abs(after[tile].astype(int) - before[tile])
        y, x = divmod(int(change.argmax()), change.shape[1])
        place = {"time": round(float(frame.props.pts * time_base), 6), "x": _TILE * column + x, "y": _TILE * row + y}
        found.append(
            place | {"change": round(change.max() / level), "energy": energy, "faults": [*frame.repairs.faults]}
        )
    return largest(listed + found) if found else listed


@kernel
def _add_squares(before: Array, after: Array, columns: Array, tiles: Array) -> None:
    """Add each tile's squared changes to `tiles`. `columns` is scratch, and starts at zero."""
    for y in range(len(before)):
        old, new = before[y], after[y]
        for x in range(old.size):
            change = np.float32(new[x]) - np.float32(old[x])
            columns[x] += change * change
        if y % _TILE == _TILE - 1 or y == len(before) - 1:
            for x in range(old.size):
                tiles[y // _TILE, x // _TILE] += columns[x]
                columns[x] = 0
