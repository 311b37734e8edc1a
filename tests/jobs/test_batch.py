import contextlib
import gc
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import av
import distributed
import filelock
import numpy as np
import psutil  # Dask brings it
import pytest

import codecfilt
from codecfilt.batching import plans, runners, state, tasks
from codecfilt.batching.item import BatchItem
from codecfilt.core import system as machine
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.input.index import FrameIndex
from tests.support import (
    CLEAN,
    COMMAND,
    NOISY,
    describe,
    ffmpeg,
    frame_psnrs,
    make,
    packets,
    pictures,
    planes,
    same,
    times,
    wait_for,
)

# x264's AVX-512 code gives other pixels from run to run, so runs that are compared go without it.
STEADY = ["--encoder-option", "x264-params=no-asm=1"]
SLOW = ["--chunk-seconds", "1", "--effort", "fast", "--preset", "veryfast", "--threads", "1", *STEADY]


def scratch(pattern="*"):
    return sorted(Path("out", state.FOLDER).glob(f"*/*/{pattern}"))


def test_a_folder_with_a_bad_file_on_real_workers(cli):
    Path("in/day 1").mkdir(parents=True)
    (
        make("in/a.mp4"),
        make("in/day 1/a.mkv"),
        make("in/old.flv"),
        Path("in/bad.mp4").write_text("junk"),
        Path("in/notes.txt").touch(),
    )
    for status in ("done", "kept"):
        done = cli(
            "batch", "in", "--out-dir", "out", "--workers", 2, "--json", "out/report.json", "--grain-table", ".tbl"
        )
        report = json.loads(Path("out/report.json").read_text())
        assert done.status == 1 and (report[status], report["failed"]) == (3, 1) and "bad.mp4" in done.err
    assert [len(times(f"out/{name}")) for name in ("a.mp4", "day 1/a.mkv", "old.mkv")] == [10, 10, 10]
    assert Path("out/a.mp4.tbl").read_text().startswith("filmgrn1") and not scratch()


def test_an_input_or_a_strangers_file_is_not_replaced(run):
    Path("a").mkdir()
    make("a/x.mkv")
    shutil.copytree("a", "out")
    assert "never overwritten" in run("out/x.mkv", "-y").err
    assert "pass -y" in run("a")[0]["error"] and run("a", "-y")[0]["status"] == "done"


OPEN_GOP = "-c:v libx264 -x264-params open-gop=1:keyint=9:min-keyint=9:bframes=3"
UNEVEN = "-vf settb=1/1000,setpts=3000+N*40+mod(N*N\\,7)*5 -fps_mode passthrough -enc_time_base:v 1/1000"


@pytest.mark.parametrize(
    "name, words, options",
    [
        ("a.mp4", f"{OPEN_GOP} {UNEVEN}", {}),
        ("a.mkv", "-c:v libx265 -g 10", {"codec": "libx265"}),
        ("a.ts", "-c:v mpeg2video -bf 2 -c:a ac3", {}),
        ("a.webm", "-g 10", {}),
        ("a.mp4", "-g 250", {"codec": "libsvtav1", "preset": 10}),
        ("a.mkv", "-g 10", {"start": 0.7, "duration": 2, "codec": "ffv1"}),
    ],
)
def test_chunks_give_the_frames_times_and_audio_of_one_pass(run, name, words, options):
    make(name, f"{words} -metadata title=Film", "-f lavfi -i sine=d=3", seconds=3)
    single = f"single{Path(name).suffix}"
    codecfilt.transcode(name, single, **options)
    assert run(name, "--chunk-seconds", 0.7, *(f"--{key}={value}" for key, value in options.items()))[0]["chunks"] >= 3
    assert times(f"out/{name}") == times(single) and packets(f"out/{name}") == packets(single)
    assert frame_psnrs(planes(f"out/{name}")[0], planes(single)[0]).min() > 30
    assert ("Film" in describe(f"out/{name}")) == (name != "a.ts")


@pytest.mark.parametrize("effort", ["normal", "best"])
def test_seams_do_not_show(run, effort):
    codecfilt.transcode(NOISY, "single.mkv", codec="ffv1", effort=effort)
    assert (
        run(NOISY, "--chunk-seconds", 0.4, "--format", "mkv", "--codec", "ffv1", "--effort", effort)[0]["chunks"] == 5
    )
    chunked, single = (frame_psnrs(planes(name)[0], planes(CLEAN)[0]) for name in ("out/noisy.mkv", "single.mkv"))
    assert (single - chunked).max() < 0.3


def test_cuts_prefer_scene_cuts_to_key_frames_and_those_to_others():
    keys = np.isin(np.arange(400), [0, 50, 100, 115, 165, 215])
    assert plans.cut_points(FrameIndex(np.arange(400), keys), 100) == [0, 115, 215, 300]


def test_what_cannot_be_cut_safely_is_one_chunk(run):
    data = Path(make("whole.ts", "-c:v libx264 -g 20", seconds=4)).read_bytes()
    Path("headless.ts").write_bytes(data[: 188 * 3] + data[188 * 30 :])
    rows = run("headless.ts", make("raw.h264", seconds=3), "--chunk-seconds", 0.5) + run(
        "whole.ts", "--chunk-seconds", 0.5, "--pre-vf", "fps=50"
    )
    assert [(row["chunks"], row["frames"]) for row in rows] == [(1, 80), (1, 75), (1, 200)]


def test_a_stop_after_any_task_loses_nothing(run):
    words = make("a.mkv", seconds=3), "--chunk-seconds", 1, "--effort", "fast", *STEADY
    run(*words)
    undisturbed = planes("out/a.mkv")
    for budget in range(1, 5):
        shutil.rmtree("out")
        assert run(*words, budget=budget).status == 130 and not Path("out/a.mkv").exists()
        assert run(*words)[0]["chunks_encoded"] == 4 - budget and same(planes("out/a.mkv"), undisturbed)


def test_a_stop_between_recording_and_moving_loses_nothing(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(BatchItem, "_move_into_place", lambda job: signal.default_int_handler(2, None))
        assert run(make("a.mkv")).status == 130
    assert run("a.mkv")[0]["status"] == "kept" and len(times("out/a.mkv")) == 10


def test_damage_and_changes_redo_the_work(run):
    words = make("a.mkv", seconds=3), "--chunk-seconds", 1, "--filter=none"
    run(*words, budget=4)
    data = bytearray(scratch("*.packets")[1].read_bytes())
    data[500] ^= 1
    scratch("*.packets")[1].write_bytes(data)
    scratch("000002.json")[0].write_text("{")
    assert run(*words)[0]["chunks_encoded"] == 2
    assert run(*words, "--threads", 1)[0]["status"] == "kept"
    assert run(*words, "--crf", 30)[0]["chunks_encoded"] == 3
    make("a.mkv", "-vf hflip", seconds=3)
    assert run(*words, "--crf", 30, "-y")[0]["chunks_encoded"] == 3
    Path("out/a.mkv").unlink()
    assert run(*words, "--crf", 30)[0]["status"] == "done"


def test_chunks_that_cannot_be_joined_cost_no_other_file_its_state(run):
    words = make("a.mkv"), make("b.mkv", seconds=3), "--chunk-seconds", 1, "--filter=none"
    run(*words, budget=5)
    receipt = scratch("000000.json")[0]
    state.write_record(receipt, state.read_record(receipt) | {"headers": "00"})
    assert [(row["status"], row["chunks"]) for row in run(*words)] == [("kept", 1), ("done", 1)]
    assert [row["status"] for row in run(*words)] == ["kept", "kept"] and len(times("out/b.mkv")) == 75


def test_a_deleted_grain_table_is_made_again(run):
    run(make("a.mkv"), "--grain-table", ".tbl")
    table = Path("out/a.mkv.tbl").read_text()
    Path("out/a.mkv.tbl").unlink()
    assert [run("a.mkv", "--grain-table", ".tbl")[0]["status"] for _ in range(2)] == ["done", "kept"]
    assert Path("out/a.mkv.tbl").read_text() == table


def test_only_its_own_report_is_replaced(run, cli):
    job = "batch", make("a.mkv"), "--filter=none", "--json", "report.json", "--out-dir"
    assert [cli(*job, folder).status for folder in ("out", "out", "other")] == [0, 0, 1]
    Path("report.json").write_text(theirs := '{\n  "files": ["src"]\n}')
    assert "pass -y" in cli(*job, "out").err and Path("report.json").read_text() == theirs


def test_version_1_state_is_resumed(run):
    """The folder holds a run of this very command, stopped after two of three chunks."""
    shutil.copytree(Path(__file__).with_name("state-v1"), ".", dirs_exist_ok=True)
    os.rename("out/state", f"out/{state.FOLDER}")
    os.utime("a.mkv", ns=(10**18, 10**18))
    assert (
        run("a.mkv", "--chunk-seconds", 0.2, "--codec", "libvpx-vp9")[0]["chunks_encoded"] == 1
        and len(times("out/a.mkv")) == 15
    )


def test_state_of_version_2_resumes(run):
    """As release 87cd02a left it: one file finished, and two of the three chunks of another."""
    shutil.copytree(Path(__file__).with_name("state-v2"), ".", dirs_exist_ok=True)
    os.rename("out/state", f"out/{state.FOLDER}")
    for name in ("done.mkv", "half.mkv"):
        os.utime(name, ns=(10**18, 10**18))
    rows = run("done.mkv", "half.mkv", "--chunk-seconds", 0.2, "--codec", "vp9", "--bitrate", "60k", "--crop", "auto")
    assert [(row["status"], row["chunks_encoded"]) for row in rows] == [("kept", 0), ("done", 1)]
    assert planes("out/half.mkv")[0].shape == (15, 48, 64) and rows[1]["tuned_for"] == "libvpx-vp9:12"
    assert len(packets("out/half.mkv")) == len(packets("half.mkv"))


def test_state_of_version_3_resumes(run):
    """As release 6da8fa2 left it: one file finished, and two of the three chunks of another."""
    shutil.copytree(Path(__file__).with_name("state-v3"), ".", dirs_exist_ok=True)
    os.rename("out/state", f"out/{state.FOLDER}")
    for name in ("done.mkv", "half.mkv"):
        os.utime(name, ns=(10**18, 10**18))
    words = "--codec vp9 --bitrate 60k --two-pass --crop auto --repair auto --grain-table .tbl"
    rows = run("done.mkv", "half.mkv", "--chunk-seconds", 0.2, *words.split())
    assert [(row["status"], row["chunks_encoded"]) for row in rows] == [("kept", 0), ("done", 1)]
    assert planes("out/half.mkv")[0].shape == (15, 48, 64) and rows[1]["tuned_for"].startswith("libvpx-vp9:")
    assert len(packets("out/half.mkv")) == len(packets("half.mkv")) and rows[0]["noise"] and rows[1]["noise"]
    assert Path("out/half.mkv.tbl").read_text().startswith("filmgrn1")


def state_of_release_0_4(name):
    """As c5b3a1e left it: one file finished and verified, and two of the three chunks of another."""
    shutil.copytree(Path(__file__).with_name("state-0.4.0"), ".", dirs_exist_ok=True)
    os.rename(name, "out")
    os.rename("out/state", f"out/{state.FOLDER}")
    for source in ("done.mp4", "half.mp4"):
        os.utime(source, ns=(10**18, 10**18))
    return "done.mp4", "half.mp4", "--chunk-seconds", 0.2


@pytest.mark.parametrize(
    "name, words, pix_fmt",
    [("default", "--verify", "yuv422p"), ("archive", "--purpose=archive --deinterlace=auto", "yuv422p10le")],
)
def test_state_of_release_0_4_resumes_as_it_was_begun(run, name, words, pix_fmt):
    job = *state_of_release_0_4(name), *words.split()
    finished = Path("out/done.mp4").read_bytes()
    rows = run(*job)
    assert [(row["status"], row["chunks_encoded"], row["verdict"]["whole"]) for row in rows] == [
        ("kept", 0, True),
        ("done", 1, True),
    ]
    assert [picture.format.name for picture in pictures("out/half.mp4")] == [pix_fmt] * 15
    assert [row["status"] for row in run(*job)] == ["kept", "kept"]
    assert Path("out/done.mp4").read_bytes() == finished


def test_state_that_does_not_name_its_source_gives_no_output_up(run):
    job = state_of_release_0_4("default")
    finished = Path("out/done.mp4").read_bytes()
    assert run("done.mp4", *job[2:], "--crf=30")[0]["name_taken"] == str(Path("out/done.mp4"))
    assert Path("out/done.mp4").read_bytes() == finished


def test_the_verdict_of_an_earlier_release_is_not_repeated(run):
    job = state_of_release_0_4("default")
    assert run(*job)[0]["verdict"] is None


def test_newer_state_and_a_second_run_are_refused(run):
    run(make("a.mkv"))
    with filelock.FileLock(f"out/{state.FOLDER}/lock"):
        assert "another batch" in run("a.mkv").err
    record = next(Path("out", state.FOLDER).glob("*.json"))
    record.write_text(record.read_text().replace(f'"version": {state.VERSION}', '"version": 99', 1))
    assert "upgrade" in run("a.mkv")[0]["error"]


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """A clip of six chunks, and its frames after an undisturbed run."""
    folder = tmp_path_factory.mktemp("film")
    ffmpeg(
        "-stream_loop 2 -i",
        NOISY,
        "-vf",
        "crop=320:192",
        "-preset",
        "ultrafast",
        "-crf",
        20,
        "-g",
        25,
        folder / "film.mkv",
    )
    subprocess.run([*COMMAND, "batch", folder / "film.mkv", "--out-dir", folder / "out", *SLOW], check=True)
    return folder / "film.mkv", planes(folder / "out/film.mkv")


def children(process):
    return [child for child in psutil.Process(process.pid).children() if "popen_loky" in " ".join(child.cmdline())]


def has_ended(worker):
    try:
        return not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:  # it ended between the two questions
        return True


@pytest.mark.parametrize("victim", ["run", "worker"])
def test_kill_9(film, victim):
    command = [*COMMAND, "batch", film[0], "--out-dir", "out", *SLOW, "--json", "-"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        wait_for(lambda: len(scratch("0*.json")) >= 2)
        workers = children(process)
        (process if victim == "run" else workers[0]).kill()
    wait_for(lambda: all(map(has_ended, workers)))
    finished = len(scratch("0*.json"))
    row = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)["files"][0]
    assert (process.returncode != 0, row["chunks_encoded"]) == ((True, 6 - finished) if victim == "run" else (False, 0))
    assert same(planes("out/film.mkv"), film[1]) and not scratch()


def test_a_dask_cluster_that_loses_a_worker_mid_chunk(film):
    with contextlib.ExitStack() as stack:
        place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
        cluster = stack.enter_context(distributed.LocalCluster(n_workers=2, threads_per_worker=1, **place))
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        pids = client.run(os.getpid)
        process = stack.enter_context(
            subprocess.Popen(
                [*COMMAND, "batch", film[0], "--out-dir", "out", *SLOW, "--scheduler", cluster.scheduler_address]
            )
        )
        wait_for(lambda: len(scratch(".*partial")) == 2)  # both are inside a chunk
        psutil.Process(next(iter(pids.values()))).kill()
        assert process.wait(120) == 0
    assert same(planes("out/film.mkv"), film[1])


def test_a_resume_does_not_depend_on_the_locale():
    command = [*COMMAND, "batch", make("café 影片.mkv"), "--out-dir", "out", "--filter=none", "--json", "-"]
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    runs = [subprocess.run(command, capture_output=True, env=os.environ | more) for more in (plain, plain, {})]
    assert [json.loads(done.stdout)["files"][0]["status"] for done in runs] == ["done", "kept", "kept"]


@pytest.mark.parametrize(
    "groups, limits, cores",
    [
        ("0::/pod/app", {"pod/cpu.max": "150000 100000", "pod/app/cpu.max": "max 100000"}, 1.5),
        (
            "3:memory:/\n2:cpu,cpuacct:/docker/x",
            {"cpu,cpuacct/cpu.cfs_quota_us": "300", "cpu,cpuacct/cpu.cfs_period_us": "100"},
            3,
        ),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, np.inf),
    ],
)
def test_a_containers_quota_is_found(groups, limits, cores):
    for name, text in (limits | {"groups": groups}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    assert machine.cpu_quota(Path("groups"), Path()) == cores


def test_the_quota_bounds_workers_and_threads(monkeypatch):
    monkeypatch.setattr(machine, "cpu_quota", lambda: 2.5)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    with contextlib.closing(runners.LocalRunner(None, 0, Notices())) as runner:
        assert runner.threads == 1 and Settings().thread_count == Settings().codec_threads == 3


def test_a_worker_keeps_no_codec_between_chunks(run, monkeypatch):
    def codecs():
        return sum(issubclass(type(item), av.container.Container) for item in gc.get_objects())

    counts, run_task = [], tasks.run_task
    monkeypatch.setattr(tasks.Task, "run", run_task)
    monkeypatch.setattr(tasks, "run_task", lambda task: (runners._run_in_worker(task), counts.append(codecs()))[0])
    gc.disable()
    try:
        assert run(make("a.mkv", "-g 10", seconds=2), "--chunk-seconds", 0.4)[0]["chunks"] == 5
    finally:
        gc.enable()
    assert len(set(counts)) == 1
