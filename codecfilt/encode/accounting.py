"""The count of a job's frames after each step, so that none is doubled or dropped unnoticed."""

import itertools
from collections.abc import Collection
from dataclasses import replace

from codecfilt.core.errors import miscounted
from codecfilt.media.video import Extent, Video

#: The steps after which frames are counted, as messages name them.
DECODING, CROPPING, FILTERING, FINISHING = "decoding", "cropping", "filtering", "adding grain"


class FrameCounts(dict[str, Extent]):
    """Counts the frames that have passed each step. The reader and the encoder check their own counts of packets."""

    def after(self, step: str, video: Video) -> Video:
        self[step] = Extent()
        return replace(video, frames=map(self[step].add, video.frames))

    def check(self, name: str, asked_to_change: Collection[str], written: int) -> None:
        """Raise if the count changed in any step but those that were `asked_to_change` it."""
        counts = [(step, extent.count) for step, extent in self.items()] + [("writing", written)]
        for (_, before), (step, after) in itertools.pairwise(counts):
            if before != after and step not in asked_to_change:
                raise miscounted(name, f"{before} frames became {after} in {step}")
