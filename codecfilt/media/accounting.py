"""The count of a job's frames at each step, so that none is doubled or dropped unnoticed."""

from collections.abc import Iterator
from dataclasses import replace

from codecfilt.core.errors import miscounted
from codecfilt.core.frame import Frame
from codecfilt.core.settings import Settings
from codecfilt.media.video import Video

#: The places at which frames are counted, in their order.
DECODED, FILTER_INPUT, FILTER_OUTPUT, ENCODER_INPUT = "decoded", "filter input", "filter output", "encoder input"


class FrameCounts:
    """Counts the frames that pass each place. The reader accounts for packets itself, and so does the encoder."""

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}

    def at(self, place: str, video: Video) -> Video:
        """Return `video`, whose frames are counted anew for this place."""
        self._counts[place] = 0

        def frames() -> Iterator[Frame]:
            for frame in video.frames:
                self._counts[place] += 1
                yield frame

        return replace(video, frames=frames())

    def check(self, name: str, settings: Settings, written: int) -> None:
        """Raise if the count changed in a step that was not asked to change it."""
        counts = self._counts
        steps = (
            ("cropping", counts[DECODED], counts[FILTER_INPUT], settings.pre_vf),
            ("filtering", counts[FILTER_INPUT], counts[FILTER_OUTPUT], None),
            ("adding grain", counts[FILTER_OUTPUT], counts[ENCODER_INPUT], settings.post_vf or settings.fps),
            ("writing", counts[ENCODER_INPUT], written, None),
        )
        for step, before, after, asked in steps:
            if before != after and not asked:
                raise miscounted(name, f"{before} frames became {after} in {step}")
