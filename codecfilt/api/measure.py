"""`measure_savings`: what denoising saves and costs, on one video or on many."""

import contextlib
import os
import threading
from collections.abc import Iterable, Sequence
from typing import Any

from codecfilt.batching.measuring import measure_files
from codecfilt.batching.runners import ClusterRunner, LocalRunner, Runner, worker_count
from codecfilt.core.control import Control
from codecfilt.core.errors import UsageError
from codecfilt.core.files import PathLike
from codecfilt.core.notices import Notices, Progress
from codecfilt.measure.savings import Request, measure_file


def measure_savings(
    source: PathLike | Iterable[PathLike],
    *,
    reference: PathLike | None = None,
    crf: float | Sequence[float] | str | None = None,
    add_noise: str | None = None,
    seed: int = 0,
    compare: Iterable[str] = (),
    full: bool = False,
    split: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
    **options: Any,
) -> Any:
    """Encode `source` plain and filtered at each CRF, and compare sizes and quality.

    One file gives a `Measurement`. A folder or a list gives a `Corpus`, and `progress` then counts files.
    Scores are taken against the clean `reference`; or against `source` itself, to which `add_noise` (such as
    "white:10") is then added first; or, with neither, against both the source and the filtered video.
    `compare` adds other chains, or libavfilter's as "lavfi:nlmeans=s=4". A long file is sampled unless `full`.
    `split` says how much of the saving is the filter's, and how much the frame types'.

    >>> measure_savings("noisy.mp4", crf=[18, 23]).points[0]["saving"]  # doctest: +SKIP
    """
    request, count = Request.of(crf, compare, add_noise, seed, full, split, options), worker_count(workers, scheduler)
    if reference is not None and add_noise:
        raise UsageError("--add-noise makes the source its own reference; leave out --reference")
    control = Control("measure", stop)
    needs_corpus = scheduler or (reference is not None and os.path.isdir(reference))
    if isinstance(source, str | os.PathLike) and not (os.path.isdir(source) or needs_corpus):

        def report(done: int, expected: int | None) -> None:
            control.check()
            if progress:
                progress(done, expected)

        return measure_file(source, reference, request, report)
    inputs = [os.fspath(each) for each in ([source] if isinstance(source, str | os.PathLike) else source)]
    threads = request.settings.threads
    runner: Runner = ClusterRunner(scheduler, threads) if scheduler else LocalRunner(count, threads, Notices())
    with contextlib.closing(runner):
        return measure_files(inputs, reference and os.fspath(reference) or None, request, runner, control, progress)
