"""Lets frames go past the filter if no other frame refers to them, and the encoder would erase their noise anyway.

Such a B-frame is predicted from filtered references, and its own noise is too faint to be coded. The filter sees the
other frames as a video with a lower rate, so it also remembers further back.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from codecfilt.core.frame import Frame, bare
from codecfilt.steering.frame_types import Typed


class Limits(NamedTuple):
    """A frame is bypassed if its `Typed.residual` and its `Typed.speed` are both under these."""

    residual: float
    speed: float


#: By effort. `normal` bypasses only in still scenes with faint noise, where that costs no saving. `fast` also does
#: where it costs about a fifth of the saving. Beyond its limit, the encoder starts to code the noise.
LIMITS = {"fast": Limits(2.0, math.inf), "normal": Limits(0.5, 0.35)}


def filtered_where_needed(
    frames: Iterator[Typed],
    limits: Limits,
    run: Callable[[Iterator[Frame]], Iterator[Frame]],
    unchanged: Callable[[Frame], Frame],
) -> Iterator[Frame]:
    """Yield all frames in their order: through `run`, which may read them on another thread, or through `unchanged`."""
    order: deque[Frame | None] = deque()  # None stands for a frame that is in the filter

    def needed() -> Iterator[Frame]:
        stride = 1
        for frame, residual, speed, is_repeat in frames:
            follows_its_original = is_repeat and stride == 1  # it costs the filter nothing, and must stay a repeat
            if (
                residual is not None
                and residual < limits.residual
                and speed < limits.speed
                and not follows_its_original
            ):
                order.append(bare(frame))
                stride += 1
            else:
                order.append(None)
                yield replace(frame, stride=stride)
                stride = 1

    for filtered in run(needed()):
        while (bypassed := order.popleft()) is not None:
            yield unchanged(bypassed)
        yield filtered
