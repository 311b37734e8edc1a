"""What --deinterlace comes to for one input: FFmpeg's filters before and after ours."""

import itertools
import logging
from collections import Counter
from fractions import Fraction
from typing import Any

from codecfilt.core.scan import FIELD_MATCHING, FRAME_PER_FIELD, INTERLACED, PROGRESSIVE, SHIFTED, TELECINED, Scan
from codecfilt.encode.chains import prepared
from codecfilt.encode.job import Job
from codecfilt.media.video import Video, VideoInfo
from codecfilt.pipeline.scan import scan_of, votes_of
from codecfilt.search.excerpts import Excerpts, Sampling

_log = logging.getLogger("codecfilt")

# Each excerpt shows two cycles of a pulldown, and there are enough of them to meet some motion.
_SAMPLING = Sampling(16, 12)
_OPENING_FRAMES = 50  # a pipe is judged by this many, which delays it by two seconds
_FILM_SHARE = Fraction(4, 5)  # film has this share of the rate that pulldown makes of it
_SAME_RATE = 0.02  # a mean rate within this share of that is film's, whose frames are only flagged to repeat fields


def is_undecided(job: Job) -> bool:
    return job.settings.deinterlace != "none" and job.settings.scan is None


def votes_of_file(job: Job) -> tuple[Counter[Scan], VideoInfo]:
    """Return how the frames that reach the filter look, and their description."""
    job = job.with_settings(post_vf=None)
    votes = Counter[Scan]()
    for video in Excerpts(job).sampled(_SAMPLING, job.settings):
        votes += votes_of(video.frames)
    with job.quiet().reader() as reader:
        return votes, prepared(reader.video(), job.settings).info


def decided_on_opening(job: Job, video: Video) -> tuple[Job, Video]:
    """Return the job as a pipe's first frames decide it, and the video with all its frames."""
    held = list(itertools.islice(video.frames, _OPENING_FRAMES))
    opening = prepared(Video(video.info, iter(held)), job.settings)
    options = options_for(job, votes_of(opening.frames), opening.info)
    return job.with_settings(**options), Video(video.info, itertools.chain(iter(held), video.frames))


def options_for(job: Job, votes: Counter[Scan], info: VideoInfo) -> dict[str, Any]:
    """Return the settings that stand in for --deinterlace. The flag counts only where the picture says nothing."""
    settings, found = job.settings, scan_of(votes)
    order = found.field_order or info.field_order or "tff"
    kind = found.kind or (INTERLACED if info.field_order else PROGRESSIVE)
    is_flagged_film = bool(info.mean_rate and abs(info.mean_rate / info.rate / _FILM_SHARE - 1) < _SAME_RATE)
    if settings.deinterlace == "fields":
        kind = INTERLACED
    elif settings.deinterlace == "film" and kind != SHIFTED:
        kind = PROGRESSIVE if is_flagged_film else TELECINED
    before, after, options = [], [], dict[str, Any]()
    if kind == INTERLACED:  # after the repairs, or a dropout would be copied into a second frame
        before, after = [f"setfield={order}"] * (order != info.field_order), [FRAME_PER_FIELD]
    elif kind != PROGRESSIVE or (info.field_order and not is_flagged_film and set(votes) - {Scan(PROGRESSIVE)}):
        before = [f"setfield={order}", FIELD_MATCHING]
        before += ["decimate"] * (kind == TELECINED) + ["setfield=prog"]
        if info.pixels.depth > 8:
            job.notices.lost(
                "pixel_format",
                f"{job.source}: FFmpeg matches fields at 8 bits; --deinterlace fields would keep the rest",
            )
    else:
        before = ["setfield=prog"] * bool(info.field_order)
        if is_flagged_film and not settings.fps:
            options["fps"] = str(info.rate * _FILM_SHARE)
    scan = str(Scan(kind, order * (kind != PROGRESSIVE)))
    _log.info(f"{job.source}: taken as {scan}")
    pre_vf, post_vf = (
        ",".join(filter(None, each)) for each in ([settings.pre_vf, *before], [*after, settings.post_vf])
    )
    return options | {"scan": scan, "pre_vf": pre_vf or None, "post_vf": post_vf or None}
