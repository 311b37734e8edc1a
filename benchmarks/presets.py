"""Size at equal quality against time, for x264's presets with and without the filter."""

import itertools
import logging
from pathlib import Path

import encodes
import numpy as np
from common import SAMPLES, clips_in, header, row, run
from matplotlib.figure import Figure

import codecfilt

PRESETS, CRFS = ("veryfast", "faster", "fast", "medium", "slow"), (20, 25, 30)
FILTERS = {"plain": "none", "codecfilt": "mcwave"}
ALL_OF_IT = (1 << 16, 1 << 16)


def ladder(path, source, target, preset, way):
    """The seconds of all its runs, and their points. Only PSNR is scored."""
    seconds, points = 0, []
    for crf in CRFS:
        result = codecfilt.transcode(path, target, filter=FILTERS[way], preset=preset, crf=crf, overwrite=True)
        seconds += result.timings["total"]
        points.append(
            encodes.Point(result.video_bytes, encodes.psnr(encodes.middle_of(target, ALL_OF_IT), source), 0, 0)
        )
    return seconds, points


def presets(options, folder):
    """Both are against plain medium, as means over the clips."""
    found = {each: [] for each in itertools.product(PRESETS, FILTERS)}
    for path in clips_in(options.footage):
        source = encodes.middle_of(path, ALL_OF_IT)
        codecfilt.transcode(path, folder / "out.mkv", overwrite=True)  # this loads the kernels
        ladders = {each: ladder(path, source, folder / "out.mkv", *each) for each in found}
        usual_seconds, usual_points = ladders["medium", "plain"]
        for each, (seconds, points) in ladders.items():
            found[each].append((seconds / usual_seconds, encodes.bd_rate(usual_points, points, "psnr")))
    means = {each: np.mean(rows, axis=0) for each, rows in found.items()}
    header("preset", "way", "time", "size at equal PSNR")
    for each, (time, size) in means.items():
        row(*each, time, f"{size:+.1%}")
    draw(means, options.plot)


def draw(means, path):
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    for way, colour in zip(FILTERS, ("#777777", "#0072b2"), strict=True):
        points = [means[preset, way] * (1, 100) for preset in PRESETS]
        axes.plot(*zip(*points, strict=True), "o-", color=colour, label=way)
        for preset, point in zip(PRESETS, points, strict=True):
            axes.annotate(preset, point, (6, 5), textcoords="offset points", color=colour)
    axes.set(xlabel="time, against plain medium", ylabel="size at equal PSNR against plain medium, %")
    axes.margins(0.12, 0.1)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    logging.getLogger("codecfilt").disabled = True
    run(
        __doc__,
        {"presets": presets},
        footage=(SAMPLES / "noisy.mp4", "a folder of video files"),
        plot=(Path("presets.png"), "where to draw the result"),
    )
