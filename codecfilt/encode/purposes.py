"""The defaults of --purpose that depend on the input."""

from typing import Any

from codecfilt.core.settings import ARCHIVE
from codecfilt.encode.chains import probed_output
from codecfilt.encode.job import Job
from codecfilt.media import scoring
from codecfilt.media.input.live import is_live
from codecfilt.media.output import encoder_options
from codecfilt.media.output.encoder_plan import choose_encoder

# At this mean VMAF, few viewers can tell an encode from its source.
_ARCHIVE_VMAF = 95.0
# The CRF for video that cannot be searched. x264 and x265 are commonly taken to be transparent there.
_ARCHIVE_CRF = 18.0


def archive_rate(job: Job) -> dict[str, Any]:
    """Return the setting that keeps an archive from smearing, unless the user has given a rate."""
    settings = job.settings
    if settings.purpose != ARCHIVE:
        return {}
    encoder = choose_encoder(job.container, settings)
    if not encoder.rate_model or encoder_options.sets_rate(encoder, settings):
        return {}
    if is_live(job.source):
        return {"crf": _ARCHIVE_CRF}
    info = probed_output(job.with_settings(crop=None) if settings.crop == "auto" else job)
    cannot_score = scoring.why_no_vmaf(scoring.on_screen(info, settings.vmaf_scale))
    return {"crf": _ARCHIVE_CRF} if cannot_score else {"vmaf": _ARCHIVE_VMAF}
