"""--verify: the comparison of a job's own output, which knows what was asked for."""

from dataclasses import replace

from codecfilt.core.errors import NotWhole, UsageError
from codecfilt.core.notices import Notices
from codecfilt.encode.job import Job
from codecfilt.encode.losses import given_up, is_bare
from codecfilt.media import names
from codecfilt.media.cropping import Rectangle
from codecfilt.media.input.live import is_live
from codecfilt.media.output.containers import Container
from codecfilt.plan.plan import OutputPlan
from codecfilt.verify.comparison import QUICKLY, Comparison, Expected, compare_sides
from codecfilt.verify.sides import Sides


def can_read_back(source: str, target: str, container: Container, is_asked: bool, notices: Notices) -> bool:
    """Refuse what `is_asked` for and cannot be done. What a purpose only implies is left out, with a warning."""
    if not (
        is_live(source)
        or names.is_stream(target)
        or not container.describes_itself
        or container.is_pictures
        or container.packager
    ):
        return True
    why = f"{target}: only a video file that was made of a file can be read back"
    if is_asked:
        raise UsageError(f"{why}; leave out --verify and --report")
    notices.changed("not_verified", f"{why}, so it is not verified")
    return False


def compare_output(job: Job, output: OutputPlan, path: str, frames: int | None, every: int = QUICKLY) -> Comparison:
    """Compare the file at `path`, into which the job has written `frames` of this `output`."""
    plan, settings, container, made = job.plan, job.settings, output.container, output.info
    sides = Sides(job.source, path, settings, job.control, plan.source.programme, plan.input, output.finishing)
    unpadded = Rectangle(made.width, made.height, 0, 0)
    sides = replace(sides, in_result=unpadded, by_order="timestamps" not in container.keeps)
    expected = Expected(given_up(plan, output), container, is_bare(container), frames, tuple(job.notices.all))
    return compare_sides(sides, output.target, expected, every)


def refuse_unless_whole(found: Comparison) -> None:
    if not found.whole:
        reasons = (text for _, text in found._findings.ruins)
        error = NotWhole(
            f"{found.result}: the result is not whole: {'; '.join(reasons)}. Keep the source, or give --no-verify"
        )
        error.verdict = found.verdict
        raise error
