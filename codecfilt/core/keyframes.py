"""Where an encoder puts its keyframes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class KeyframeRule:
    """Says where an encoder's options make it put keyframes. Whoever chooses the other frames' types must know."""

    #: The most frames from one keyframe to the next; None for no limit.
    interval: int | None
    #: The fewest frames from a keyframe to one at a cut; None if cuts get no keyframes.
    least_interval_at_cuts: int | None
