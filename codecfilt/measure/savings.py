"""What denoising saves on one video, and what it costs."""

import contextlib
import itertools
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from codecfilt.core import memory, parsing, scratch
from codecfilt.core.control import UNCONTROLLED
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.files import PathLike
from codecfilt.core.notices import Notices, Progress, as_json
from codecfilt.core.passwords import hidden, without_password_of
from codecfilt.core.settings import ENCODER, FILTER, INPUT, Settings
from codecfilt.encode.job import Job
from codecfilt.encode.ranges import Span
from codecfilt.measure.findings import Measurement, summarise
from codecfilt.measure.ladder import FILTERED, LAVFI, PLAIN, Ladder
from codecfilt.media import graph, names, scoring
from codecfilt.media.input.index import FrameIndex, index_frames
from codecfilt.media.input.live import is_live
from codecfilt.media.input.reader import Reader
from codecfilt.media.video import Video
from codecfilt.noise.synthetic import SyntheticNoise
from codecfilt.pipeline.threads import branches
from codecfilt.plan.chains import prepared
from codecfilt.plan.plan import Plan
from codecfilt.plan.resolve import Deinterlacing, Framing, OutputRequest, checked_request, resolve
from codecfilt.plan.source import opened, probe_source
from codecfilt.search.excerpts import Excerpts, Sampling
from codecfilt.search.framing import framing_of_file
from codecfilt.search.planner import FOR_SIZE
from codecfilt.search.trials import try_spans
from codecfilt.stages.registry import parse_chain

DEFAULT_CRFS = (18, 23, 28, 33)
# The excerpts of a long file. They are those that predict a size elsewhere, but never fewer for a shorter file.
SAMPLING = Sampling(FOR_SIZE.most, FOR_SIZE.length)
_TIMED = Sampling(2, 120)  # long enough that starting the filter and the encoder costs little
_STILL_IF_LENGTH_UNKNOWN = 24  # the frame that the report shows


@dataclass(frozen=True)
class Request:
    """Holds what is to be measured of each file."""

    settings: Settings
    crfs: list[float]
    compared: list[str]
    add_noise: str | None
    seed: int
    full: bool
    split: bool

    @classmethod
    def of(
        cls,
        crf: Any,
        compare: Iterable[str],
        add_noise: str | None,
        seed: Any,
        full: Any,
        split: Any,
        options: dict[str, Any],
    ) -> "Request":
        """Check the arguments of `measure_savings`."""
        settings, split = Settings.of(options, [FILTER, INPUT, ENCODER]), parsing.flag(split, "--split")
        crfs = sorted(
            {
                int(v) if v.is_integer() else v
                for v in parsing.numbers(DEFAULT_CRFS if crf is None else crf, "--crf", 63)
            }
        )
        if not crfs:
            raise UsageError("--crf names no value; give one or more, such as 18,23")
        # Chains that are compared leave the frame types to the encoder, so the filter's own chain shows it alone.
        compared = list(
            dict.fromkeys([*([compare] if isinstance(compare, str) else compare), *[settings.filter] * split])
        )
        for chain in (settings.filter, *compared):
            graph.parse_filters(chain.removeprefix(LAVFI)) if chain.startswith(LAVFI) else parse_chain(chain)
        checked_request("any.mkv", settings)
        if add_noise:
            SyntheticNoise.parse(add_noise)
        return cls(
            settings, crfs, compared, add_noise, parsing.integer(seed, "--seed"), parsing.flag(full, "--full"), split
        )


def measure_file(
    source: PathLike,
    reference: PathLike | None,
    asked: Request,
    progress: Progress | None = None,
    is_timed: bool = False,
) -> Measurement:
    """With `is_timed`, a plain and a filtered run are timed afterwards, one after the other."""
    settings, crfs, add_noise = asked.settings, asked.crfs, asked.add_noise
    name, notices = names.as_path(os.fspath(source)), Notices()
    request = OutputRequest(name, checked_request("any.mkv", settings).container)  # Matroska holds every codec
    inputs = _Inputs(
        name,
        None if reference is None else os.fspath(reference),
        SyntheticNoise.parse(add_noise) if add_noise else None,
        asked.seed,
        settings,
        request,
        notices,
    )
    inputs.probe()
    spans: Sequence[Span | None] = (not asked.full and inputs.sample()) or [None]
    sampled = sum(span.length for span in spans if span)
    with memory.explained_failures(inputs.source), scratch.folder() as folder:
        ladder = Ladder(crfs, asked.compared, folder)
        for span in spans:
            with inputs.open(span) as (noisy, clean):
                shown = (span.length if span else inputs.expected_frames or 0) // 2 or _STILL_IF_LENGTH_UNKNOWN
                for _ in ladder.run(
                    inputs.planned, noisy, clean, not span, {0, shown} if span == spans[len(spans) // 2] else set()
                ):
                    if progress:
                        progress(ladder.frames_done, sampled or inputs.expected_frames)
    assert ladder.encoding is not None
    if reason := scoring.why_no_vmaf(ladder.encoding.info):
        notices.changed("vmaf", f"{inputs.source}: VMAF is left out: {reason}")
    described = {
        "source": hidden(inputs.source),
        "title": inputs.title and without_password_of(inputs.source, inputs.title),
        "reference": inputs.reference and hidden(inputs.reference),
        "added_noise": add_noise and f"{add_noise} (seed {inputs.seed})",
        "settings": settings.to_dict(),
        **as_json(notices.all),
    }
    found = summarise(ladder, crfs, sampled / len(inputs.indexes[0].pts) if sampled else None, described, asked.split)
    return replace(found, processor_time=_processor_time(inputs.planned, crfs[len(crfs) // 2])) if is_timed else found


def _processor_time(plan: Plan, crf: float) -> dict[str, float]:
    """Time decoding, filtering and encoding. In the ladder, all encoders run at once and cannot be told apart."""
    filtered = Job(plan.with_rate(crf=crf))
    plain = filtered.with_plan(replace(filtered.plan.unsteered(), filter=plan.filter.plain().untuned()))
    excerpts, seconds = Excerpts.of(filtered), {"crf": crf}
    for name, job in (PLAIN, plain), (FILTERED, filtered):
        start = time.process_time()
        try_spans(job, excerpts, _TIMED.spans(excerpts.all))
        seconds[name] = time.process_time() - start
    return seconds


@dataclass
class _Inputs:
    """Reads the source and its clean twin, an excerpt at a time."""

    source: str
    reference: str | None
    noise: SyntheticNoise | None
    seed: int
    settings: Settings
    request: OutputRequest
    notices: Notices
    #: Known after `probe` for a file, and after `open` for a pipe.
    plan: Plan | None = None
    indexes: tuple[FrameIndex, ...] = ()
    expected_frames: int | None = None
    title: str | None = None

    @property
    def _reference_settings(self) -> Settings:
        """The reference is cut to the same excerpt, and never filtered."""
        return Settings(start=self.settings.start, duration=self.settings.duration, threads=self.settings.threads)

    @property
    def planned(self) -> Plan:
        assert self.plan
        return self.plan

    def probe(self) -> None:
        """Plan a file. All of --deinterlace goes before the filter, so that the plain encode gets it too."""
        if is_live(self.source):
            if self.settings.deinterlace != "none":
                raise UsageError(
                    f"{self.source}: measure reads a file twice for --deinterlace; save the input to a file first"
                )
            return
        source = probe_source(self.source, self.settings)
        found = framing_of_file(self.settings, source, UNCONTROLLED).deinterlacing
        framing = Framing(deinterlacing=Deinterlacing(found.scan, found.before + found.after))
        self.plan = resolve(self.settings, source, [self.request], framing)
        self.notices.repeat(found.notices)

    def sample(self) -> list[Span]:
        """Return the excerpts to measure, or none if all frames are to be."""
        if not os.path.isfile(self.source):
            return []
        with Reader(self.source, self.settings, Notices(silent=True)) as reader:
            if reader.expected_frames and len(SAMPLING.spans(Span(0, reader.expected_frames))) == 1:
                return []
        found = [index_frames(self.source, self.settings)]
        if not graph.is_stateless(self.planned.input.chain):
            self.notices.changed(
                "not_sampled",
                f"{self.source}: --pre-vf may count or remember frames, so all are measured; --duration limits that",
            )
            return []
        if self.reference:  # --pre-vf may change the count, and then places in the two files do not correspond
            found.append(None if self.planned.input.chain else index_frames(self.reference, self._reference_settings))
        self.indexes = tuple(index for index in found if index is not None)
        if len(self.indexes) < len(found):
            self.notices.changed(
                "not_sampled",
                f"{self.source}: its frames cannot be found by time, so all are measured; --duration limits that",
            )
            return []
        count, paired = len(self.indexes[0].pts), len(self.indexes[-1].pts)
        if paired != count:
            raise CodecfiltError(
                f"{self.reference}: it has {paired} frames and the source {count}; trim both to the same frames"
            )
        spans = SAMPLING.spans(Span(0, count))
        return spans if len(spans) > 1 else []

    @contextlib.contextmanager
    def open(self, span: Span | None) -> Iterator[tuple[Video, Video | None]]:
        settings = self.settings
        with contextlib.ExitStack() as stack:
            reader = stack.enter_context(
                Reader(
                    self.source,
                    settings,
                    self.notices,
                    settings.motion in ("auto", "codec"),
                    self.plan.source.programme if self.plan else None,
                )
            )
            self.expected_frames = reader.expected_frames
            self.title = next(
                (value for key, value in reader.container.metadata.items() if key.lower() == "title"), None
            )
            if self.plan:
                video = self._excerpt(reader, 0, span)
            else:
                source, video = opened(reader, is_live=True)
                self.plan = resolve(settings, source, [self.request])
            video = prepared(video, self.plan.input, settings.threads, self.notices)
            if noise := self.noise:
                clean, to_spoil = branches(video.frames, 2)
                noisy = (
                    noise.added_to(frame, self.seed, index)
                    for index, frame in enumerate(to_spoil, span.first if span else 0)
                )
                yield Video(video.info, noisy), Video(video.info, clean)
            elif self.reference:
                twin = self._excerpt(
                    stack.enter_context(Reader(self.reference, self._reference_settings, self.notices)), 1, span
                )
                ours, theirs = (f"{info.width}x{info.height}" for info in (video.info, twin.info))
                if ours != theirs:
                    raise CodecfiltError(
                        f"{self.reference}: it is {theirs} and the source {ours}; give a reference of the same size"
                    )
                # An untagged reference is taken to be like the source, not converted by a guess.
                yield (
                    video,
                    Video(
                        replace(
                            twin.info, range=twin.info.range or video.info.range, field_order=video.info.field_order
                        ),
                        twin.frames,
                    ),
                )
            else:
                yield video, None

    def _excerpt(self, reader: Reader, which: int, span: Span | None) -> Video:
        video = reader.video(span and int(self.indexes[which].pts[span.first]))
        return Video(video.info, itertools.islice(video.frames, span and span.length))
