"""A plan is made once, can be stored, and can have several outputs."""

import json
from pathlib import Path

import pytest

from codecfilt import transcode
from codecfilt.core.settings import Settings
from codecfilt.encode.file import OutputFile, write_files
from codecfilt.encode.job import Job
from codecfilt.media.graph import parse_filters
from codecfilt.plan import stored
from codecfilt.plan.resolve import checked_request
from codecfilt.search.framing import plan_for_file
from codecfilt.stages.mcwave import McWave
from tests.support import QUICK, ffmpeg, make, packets, planes, same, times

STEADY = {"sigma": 5, "tune_for": "none", "threads": 1}


def planned(source, targets, **options):
    """`targets` has the filters for each output."""
    settings = Settings.of(options)
    requests = [checked_request(name, settings)._replace(chain=parse_filters(text)) for name, text in targets.items()]
    return plan_for_file(source, settings, requests)


def write(plan):
    with (job := Job(plan)).reader(all_streams=True) as reader:
        return write_files(job, [OutputFile(output.target) for output in plan.outputs], reader)


@pytest.fixture
def film():
    Path("s.srt").write_text("1\n00:00:00,100 --> 00:00:00,300\nline\n")
    return make("in.mkv", "-c:a libopus -c:s ass", "-f lavfi -i sine=d=1 -i s.srt", seconds=1)


def test_each_of_several_outputs_is_what_it_would_be_alone(film):
    targets = {"a.nut": None, "b.mp4": "scale=48:32", "c.mov": "framestep=5", "d.mkv": "hflip"}
    results = write(planned(film, targets, audio_codec="aac", **STEADY))
    assert [(each.width, each.frames) for each in results] == [(96, 25), (48, 25), (96, 5), (96, 25)]
    for name, chain in targets.items():
        transcode(film, alone := f"alone-{name}", post_vf=chain, audio_codec="aac", **STEADY)
        assert times(name) == times(alone)
        assert packets(name) == packets(alone)
        assert packets(name, "subtitle") == packets(alone, "subtitle")
    assert same(planes("a.nut"), planes("alone-a.nut"))


def test_several_outputs_each_copy_the_audio_that_an_edit_list_leaves():
    ffmpeg("-ss 0.5 -i", make("all.mp4", "-g 100", "-f lavfi -i sine=d=2", seconds=2), "-c", "copy", "in.mp4")
    write(planned("in.mp4", {"a.mkv": None, "b.mkv": None}, **QUICK))
    assert packets("a.mkv") == packets("b.mkv") != []


def test_several_outputs_share_one_filtering(film, monkeypatch):
    runs, run = [], McWave.run
    monkeypatch.setattr(McWave, "run", lambda *given: runs.append(1) or run(*given))
    write(planned(film, {"a.mkv": None, "b.mkv": "scale=48:32"}))
    assert len(runs) == 1


def test_no_output_gets_its_name_if_another_fails(film):
    with pytest.raises(Exception, match="one picture cannot hold"):
        write(planned(film, {"a.mkv": None, "b.png": None}, filter="none"))
    assert not Path("a.mkv").exists()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"purpose": "web", "crop": "64:48:1:1", "fps": "30000/1001"},
        {"deinterlace": "fields", "codec": "x265", "grain": "auto", "encoder_options": {"g": "5"}, "vmaf": 90},
    ],
)
def test_a_plan_comes_back_from_json_unchanged(options):
    plan = planned(make("in.ts", "-c:v libx264", "-f lavfi -i sine=d=0.4"), {"out.mp4": "hflip"}, **options)
    text = json.dumps(stored.to_json(plan))
    assert stored.from_json(json.loads(text), plan.settings, "in.ts", "out.mp4", plan.output.container) == plan


def test_the_settings_stay_what_was_asked():
    plan = planned(make("in.mkv"), {"out.mkv": None}, purpose="archive", deinterlace="fields", post_vf="hflip")
    assert (plan.settings.vmaf, plan.settings.post_vf) == (None, "hflip")
    assert (plan.output.rate.min_vmaf, [each.name for each in plan.output.finishing.chain]) == (94, ["bwdif", "hflip"])


def test_a_chain_that_drops_blank_frames_is_planned_too():
    assert transcode(make("in.mkv"), "out.mkv", pre_vf="select='gt(scene,0.0001)',scale=48:32", **QUICK).width == 48
