"""What a finished output lacks of its source, going by the inventories of both."""

import os
from collections.abc import Iterable

from codecfilt.core.errors import NoFrames
from codecfilt.core.settings import LIVE, WEB, Settings
from codecfilt.encode.job import Job
from codecfilt.media.inventory import items
from codecfilt.media.inventory.contents import contents_of
from codecfilt.media.inventory.items import Item
from codecfilt.media.output.containers import Container
from codecfilt.plan.plan import OutputPlan, Plan


def is_bare(container: Container) -> bool:
    """Return whether whoever chose this format wants the picture alone."""
    return not container.audio_codec


def given_up(plan: Plan, output: OutputPlan) -> set[str]:
    """Return the groups and codes of the items that the user has asked to leave out or to change."""
    settings, has_filters = plan.settings, bool(plan.settings.pre_vf or plan.settings.post_vf)
    is_asked = {
        items.AUDIO: not settings.audio,
        items.SUBTITLES: not settings.subtitles or settings.metadata == "public",  # a drone's tell its route
        items.PRIVATE: settings.metadata == "public",
        "mixdown": settings.audio_channels,
        items.CHAPTERS: settings.start or settings.duration,
        items.COLOUR: output.finishing.maps_to_sdr or (has_filters and output.info.is_hdr != plan.source.info.is_hdr),
        items.FORMAT: settings.named_pix_fmt
        or settings.purpose in (WEB, LIVE)
        or (has_filters and output.info.pixels != plan.source.info.pixels),
    }
    return {group for group, asked in is_asked.items() if asked}


def without(losses: Iterable[Item], groups: set[str]) -> list[Item]:
    """Return the losses outside these groups. Any tag may be private."""
    return [
        item
        for item in losses
        if not {item.group, item.code} & groups and not (item.is_tag and items.PRIVATE in groups)
    ]


def warn_of_foreseen_losses(job: Job) -> None:
    """Name what the output will lose, as far as the plan and the source's inventory show that."""
    output = job.output
    with job.reader(all_streams=True) as reader:
        job.warn_of_plan(output, job.muxer(output, reader))
    inventory = contents_of(job.source, job.settings, job.plan.source.programme, job.control).inventory
    for item in without(items.foreseen_losses(inventory, output.container, True), given_up(job.plan, output)):
        job.notices.lost(item.code, f"{output.target}: {item.message(output.container)}")


def warn_of_losses(job: Job, output: OutputPlan, path: str) -> None:
    """Name what the file at `path` lacks, as far as no warning has foreseen it. Only files have an inventory."""
    if is_bare(output.container) or not (os.path.isfile(job.source) and os.path.isfile(path)):
        return
    source = contents_of(job.source, job.settings, job.plan.source.programme, job.control)
    try:
        losses = source.lacking_in(contents_of(path, Settings(threads=job.settings.threads), control=job.control))
    except NoFrames:
        job.notices.lost(
            "undecodable", f"{output.target}: it cannot be read back; keep the source, or try another --codec"
        )
        return
    # The warnings before the encode know the cause, and so give better advice. Those of boxes are these very ones.
    warned = {notice.code for notice in job.notices.all if notice.lost} - {"metadata"}
    for item in without(losses, given_up(job.plan, output)):
        if item.code not in warned:
            job.notices.lost(item.code, f"{output.target}: {item.message(output.container)}")
