"""What a job does once, however often it tries its output."""

import collections
import shutil
from fractions import Fraction

import numpy as np
import pytest

from codecfilt import transcode
from codecfilt.core.frame import Frame
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.encode import cache
from codecfilt.encode.file import OutputFile
from codecfilt.media.pixels import planar_form
from codecfilt.media.video import Video, VideoInfo
from codecfilt.motion.tracker import MotionTracker
from codecfilt.search import crf as search
from codecfilt.stages.mcwave import McWave
from tests.support import make, packets, planes, same, shell, times

SOUND = "-f lavfi -i sine=d=2"
STEADY = {"preset": "veryfast", "threads": 1, "encoder_options": {"x264-params": "no-asm=1"}}


@pytest.fixture
def work(monkeypatch):
    """Counts the runs of the motion search, of the filter, and of writing the output."""
    counts = collections.Counter()

    def counted(method):
        return lambda *given, **named: counts.update([method.__name__]) or method(*given, **named)

    for owner, name in (MotionTracker, "track"), (McWave, "run"), (OutputFile, "write"):
        monkeypatch.setattr(owner, name, counted(getattr(owner, name)))
    return counts


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"start": 0.6, "duration": 1, "fps": 50},
        {"repair": "auto", "grain": "auto", "codec": "x264", "post_vf": "scale=64:48"},
    ],
    ids=["whole", "excerpt", "grain"],
)
def test_two_passes_filter_once_and_give_the_same_file(work, monkeypatch, options):
    source, options = make("in.mkv", "-g 10 -c:a aac", SOUND, seconds=2), STEADY | options
    options |= {"bitrate": "150k", "two_pass": True, "tune_for": "x264:23"}
    kept = transcode(source, "kept.mkv", **options)
    once = work["run"]
    monkeypatch.setattr(cache, "MOST_BYTES", 0)
    anew = transcode(source, "anew.mkv", **options)
    assert (
        work["run"] > 2 * once
        and same(planes("kept.mkv"), planes("anew.mkv"))
        and times("kept.mkv") == times("anew.mkv")
    )
    assert packets("kept.mkv", "audio") == packets("anew.mkv", "audio") != []
    assert kept.noise.to_dict() == anew.noise.to_dict() and kept.filtered_share == anew.filtered_share


def test_two_passes_over_chunks_filter_less_and_give_the_same_file(work, run, monkeypatch):
    words = "--chunk-seconds=1", "--bitrate=150k", "--two-pass", "--tune-for=x264:23", "--preset=ultrafast"
    words += ("--encoder-option=x264-params=no-asm=1",)
    row = run(make("in.mkv", "-g 25", seconds=2), *words)[0]
    assert row["chunks"] == 2 and len(times("out/in.mkv")) == 50
    once, kept = work["run"], planes("out/in.mkv")
    shutil.rmtree("out")
    monkeypatch.setattr(cache, "MOST_BYTES", 0)
    run("in.mkv", *words)
    assert work["run"] > 2 * once and same(kept, planes("out/in.mkv"))


def test_a_trial_that_hits_is_the_output(work, monkeypatch):
    monkeypatch.setattr(search, "_HIT", 50)
    result = transcode(make("in.mkv", "-c:a aac", SOUND, seconds=2), "a.mkv", vmaf=60, **STEADY)
    assert work["write"] == 1 and result.predicted["crf"] == result.settings["crf"] == 23
    assert packets("a.mkv", "audio") == packets("in.mkv", "audio")


@pytest.mark.parametrize("words", ["-c:a aac", "-c:a aac -flags +ilme+ildct"], ids=["frames", "fields"])
@pytest.mark.parametrize("types", ["auto", "encoder"])
def test_a_search_analyses_once_and_ends_as_a_run_at_its_crf(work, words, types):
    source = make("in.mkv", words, SOUND, seconds=2)
    found = transcode(source, "found.mkv", vmaf=80, frame_types=types, **STEADY)
    assert work["write"] > 1
    # Which frames a steered filter analyses depends on the CRF.
    assert work["track"] < work["write"] or "ilme" in words or types == "auto"
    plain = transcode(source, "plain.mkv", crf=found.settings["crf"], frame_types=types, **STEADY)
    assert same(planes("found.mkv"), planes("plain.mkv")) and found.noise.to_dict() == plain.noise.to_dict()
    assert packets("found.mkv", "audio") == packets("plain.mkv", "audio")


def test_grain_does_not_count_against_the_score():
    source = make("in.mkv", seconds=1)
    plain, grainy = (
        transcode(source, f"{n}.mkv", vmaf=80, grain=g, codec="x264", frame_types="encoder", **STEADY)
        for n, g in enumerate((0, "auto"))
    )
    assert plain.predicted["vmaf"] == grainy.predicted["vmaf"] and grainy.video_bytes > plain.video_bytes


def test_a_pipe_gets_no_trial_that_missed():
    shell(
        f"codecfilt denoise {make('in.mkv', seconds=1)} - -f mkv -c:v x264 --vmaf 80 -q | ffmpeg -i - -c copy out.mkv"
    )
    assert len(times("out.mkv")) == 25


def test_batch_keeps_a_trial_that_hits(work, run, monkeypatch):
    monkeypatch.setattr(search, "_HIT", 50)
    words = make("a.mkv", seconds=1), "--vmaf=60", "--preset=ultrafast"
    row = run(*words)[0]
    assert work["write"] == 1 and row["predicted"]["crf"] == 23 and run(*words)[0]["predicted"] == row["predicted"]


def test_an_error_of_the_callback_is_not_taken_for_one_of_writing():
    def fail(done, expected):
        raise ProcessLookupError

    with pytest.raises(ProcessLookupError):
        transcode(make("in.mkv"), "a.mkv", filter="none", progress=fail)


def grey(count):
    noises = [NoiseProfile.white([sigma]) for sigma in (1, 2)]
    frames = [Frame((np.full((10, 100), n, np.uint8),), noise=noises[n >= 2]) for n in range(count)]
    return Video(VideoInfo(100, 10, planar_form("gray"), Fraction(1), Fraction(1)), iter(frames))


def test_the_cache_gives_frames_back_with_their_shared_noise():
    with cache.FrameCache() as store:
        passing = store.keeping("a", grey(4), 4).frames
        assert next(passing) and store.get("a") is None and len(list(passing)) == 3
        frames = list(store.get("a").frames)
    assert [frame.planes[0].max() for frame in frames] == [0, 1, 2, 3]
    assert frames[0].noise is frames[1].noise is not frames[2].noise is frames[3].noise


@pytest.mark.parametrize("promised, free", [(9, 10**12), (1, 10**12), (1, 10**8)], ids=["long", "longer", "full disk"])
def test_what_does_not_fit_passes_whole_and_is_not_kept(monkeypatch, promised, free):
    usage = shutil.disk_usage(".")._replace(free=free)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr(cache, "MOST_BYTES", 5000 if free > 10**9 else cache.MOST_BYTES)
    with cache.FrameCache() as store:
        assert len(list(store.keeping("a", grey(9), promised).frames)) == 9 and store.get("a") is None
