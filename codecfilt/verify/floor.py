"""Whether a result scores enough to replace its source. Noise that was removed does not count against it."""

import itertools
import statistics
from collections.abc import Iterator

from codecfilt.core import scratch
from codecfilt.core.settings import Settings
from codecfilt.media import scoring
from codecfilt.media.video import VideoInfo, to_picture
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.verify.findings import Findings
from codecfilt.verify.pairing import Pair
from codecfilt.verify.quality import Second
from codecfilt.verify.sides import Sides

#: The least VMAF on average, and in the worst second.
LEAST_MEAN, LEAST_WORST = 90, 85
_WINDOW = 5  # frames of the source that are denoised together. The middle one is scored
_SKIPPED = 3  # frames at a second's start, where a keyframe often is and scores better than the rest
_MOST_GAIN = 40  # removing even heavy noise costs fewer points than this, so a lower score needs no second look
_MEAN_FROM = 30  # seconds, evenly spread, from which the mean gain is taken


def _gain(window: list[Pair], info: VideoInfo, sides: Sides) -> float:
    """Return the points by which the result scores more against the denoised source than against the source."""
    sources = [pair.source.frame for pair in window]
    with Pipeline(Settings(threads=sides.settings.threads), control=sides.control) as pipeline:
        denoised = list(pipeline.filter(iter(sources), info.pixels.depth))
    first = max(len(window) // 2 - 1, 0)
    group = [min(place, len(window) - 1) for place in range(first, first + 3)]  # VMAF needs both neighbours
    with scratch.folder() as folder:
        scorer = scoring.VmafScorer(info, folder, len(group), 1)
        # It scores the first of every three pairs, so two more go in front.
        for references, places in ((sources, group[:1] * 2), (sources, group), (denoised, group)):
            for place in places:
                scorer.add(to_picture(window[place].result.frame, info), to_picture(references[place], info))
        *_, noisy, clean = scorer.finish()["vmaf"]
    return max(clean - noisy, 0)


def _gains(sides: Sides, wanted: set[float]) -> Iterator[tuple[float, float]]:
    """Yield the time and the gain of each of the `wanted` seconds."""
    with sides.readers() as readers, sides.opened(*readers, min(wanted)) as opened:
        for time, pairs in itertools.groupby(sides.pairs(opened), lambda pair: max(float(pair.time // 1), 0)):
            if time in wanted:
                yield time, _gain(list(itertools.islice(pairs, _SKIPPED + _WINDOW))[-_WINDOW:], opened.info, sides)
            if time >= max(wanted):
                return


def _without_noise(sides: Sides, scores: dict[float, float], mean: float) -> tuple[float, float]:
    """Return the mean and the worst score with their gains. It stops at the first second that stays too low."""
    low = {time for time, score in scores.items() if score < LEAST_WORST}
    spread = set(list(scores)[:: -(-len(scores) // _MEAN_FROM)]) if mean < LEAST_MEAN else set()
    raised = {}
    for time, gain in _gains(sides, low | spread):
        raised[time] = min(scores[time] + gain, 100)
        if raised[time] < LEAST_WORST:
            return mean, raised[time]
    gains = [raised[time] - scores[time] for time in spread & set(raised)]
    return mean + statistics.fmean(gains or [0]), min((scores | raised).values())


def check_floor(sides: Sides, seconds: list[Second], findings: Findings) -> None:
    """Note if the result scores too little. Its second look is taken only if nothing else has decided against it."""
    scores = {each.time: each.vmaf for each in seconds if each.vmaf is not None}
    if not scores:
        findings.lesser("low_vmaf", "its quality cannot be scored")
        return
    mean, worst = statistics.fmean(score for each in seconds for score in each.scores), min(scores.values())
    if (mean < LEAST_MEAN or worst < LEAST_WORST) and worst > LEAST_WORST - _MOST_GAIN:
        if findings.reasons:
            return
        mean, worst = _without_noise(sides, scores, mean)
    if worst < LEAST_WORST:
        findings.lesser("low_vmaf", f"it scores VMAF {worst:.1f} in one second, and needs {LEAST_WORST} in each")
    elif mean < LEAST_MEAN:
        findings.lesser("low_vmaf", f"it scores VMAF {mean:.1f} on average, and needs {LEAST_MEAN}")
