"""The default filter. docs/architecture.md describes the method."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

from codecfilt.frame import Frame
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave.engine import Engine, State
from codecfilt.stages.mcwave.tuning import EFFORTS, Effort


@dataclass(frozen=True)
class McWave:
    """Any footage: a motion-compensated temporal filter, then a wavelet spatial filter. Fast, and the default."""

    def run(self, frames: Iterator[Frame], context: Context) -> Iterator[Frame]:
        first = next(frames, None)
        if first is None:
            return
        effort = EFFORTS[context.effort]
        engine = Engine(first, effort, context)
        estimates = _two_way if effort.window else _forward
        for frame, state in estimates(chain([first], frames), engine, effort):
            yield replace(frame, planes=engine.finish(frame, state), depth=context.depth)


def _backward(frames: Sequence[Frame], engine: Engine, keep: int) -> dict[int, State]:
    """Run from the last of `frames` to the second. Returns the estimates of frames 1 to `keep`."""
    kept: dict[int, State] = {}
    state = None
    for index in range(len(frames) - 1, 0, -1):
        motion = frames[index + 1].motion if index + 1 < len(frames) else None
        later, state = state, engine.advance(frames[index], state, motion and motion.reversed())
        if index >= keep:
            engine.recycle(later)
        if index <= keep:
            kept[index] = state
    return kept


def _forward(frames: Iterator[Frame], engine: Engine, effort: Effort) -> Iterator[tuple[Frame, State]]:
    opening = list(islice(frames, effort.prime + 1))
    state = _backward(opening, engine, 1).get(1)
    motion = opening[1].motion if state else None
    opening[0] = replace(opening[0], motion=motion and motion.reversed())
    for frame in chain(opening, frames):
        before, state = state, engine.advance(frame, state, frame.motion)
        engine.recycle(before)
        yield frame, state


def _two_way(frames: Iterator[Frame], engine: Engine, effort: Effort) -> Iterator[tuple[Frame, State]]:
    ahead: deque[Frame] = deque()
    state = None
    while True:
        ahead.extend(islice(frames, effort.window + effort.prime - len(ahead)))
        if not ahead:
            return
        count = min(effort.window, len(ahead))
        future = _backward(ahead, engine, count)
        for index in range(1, count + 1):
            frame = ahead.popleft()
            before, state = state, engine.advance(frame, state, frame.motion)
            engine.recycle(before)
            later = future.pop(index, None)
            if later is None or ahead[0].motion is None:
                yield frame, state
            else:
                fused = engine.fuse(frame, state, later, ahead[0].motion.reversed())
                yield frame, fused
                engine.recycle(fused)
            engine.recycle(later)
