"""What a stage is."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.target import Target
from codecfilt.core.workers import Workers


@dataclass(frozen=True)
class Context:
    """Holds what a stage is given besides its frames."""

    workers: Workers
    #: The bit depth to produce. Between stages it is 16, so that nothing is rounded away.
    depth: int
    effort: str = "normal"
    #: False for the last stage, which need not work out how much noise it left.
    followed: bool = False
    #: Finds motion and noise anew, for a stage that removes something which misled both (such as dead pixels).
    analyse: Callable[[Iterator[AnalysedFrame]], Iterator[AnalysedFrame]] = iter
    #: Runs an iterator ahead on a thread of its own, where the job allows that.
    ahead: Callable[[Iterator[Any]], Iterator[Any]] = iter
    #: The encoder and CRF to filter for. None unless this is the stage that is tuned.
    target: Target | None = None
    #: The user's strengths for luma and chroma. The frames' noise holds them already.
    strengths: tuple[float, float] = (1, 1)
    #: True if frames may not be held back for the encoder's sake.
    low_latency: bool = False


class Stage(Protocol):
    """This is a filter. It is a dataclass whose fields are its options; its docstring says what it is good for.

    `run` yields one frame for each that it takes, in order, and may take any bounded number ahead. It keeps its
    state in local variables, since one stage may run on several streams (the two fields of interlaced video).
    It sets `noise` to what it left, for the next stage.
    """

    def run(self, frames: Iterator[AnalysedFrame], context: Context) -> Iterator[AnalysedFrame]: ...


def option(default: Any, meaning: str, low: float = 0, high: float = 1e6, choices: tuple[str, ...] = ()) -> Any:
    """Declare a field of a stage, as `codecfilt filters` lists it and the chain parser checks it."""
    return field(default=default, metadata={"help": meaning, "range": (low, high), "choices": choices})
