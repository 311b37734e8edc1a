"""Speed and memory of whole processes, beside ffmpeg's hqdn3d in the same run."""

import json
import os
import statistics
import subprocess
import sys

from common import (
    CODECFILT,
    EFFORTS,
    FFMPEG,
    FOOTAGE,
    HQDN3D,
    denoise_command,
    ffmpeg_command,
    header,
    noisy_footage,
    race,
    row,
    run,
    seconds,
)

FRAMES = 300
TUNED, TUNING = "normal, tuned", ("--tune-for", "x264:23")


def warm_up(footage, **options):
    for settings in (*(("--effort", effort) for effort in EFFORTS), TUNING):
        seconds(denoise_command(footage, *settings, "-t", "0.6"), stderr=subprocess.DEVNULL, **options)


def report(source, folder, *options):
    seconds(denoise_command(source, "--json", folder / "run.json", *options))
    return json.loads((folder / "run.json").read_text())


def contenders(source):
    commands = {effort: denoise_command(source, "--effort", effort) for effort in EFFORTS}
    return {"hqdn3d": ffmpeg_command(source, HQDN3D), **commands, TUNED: denoise_command(source, *TUNING)}


def efforts(options, folder):
    """Noisy 1080p y4m to a pipe."""
    source = noisy_footage(options.footage, folder / "noisy.y4m", FRAMES)
    warm_up(source)
    times = race(contenders(source))
    header("filter", "fps", "share of hqdn3d's speed")
    for name, time in times.items():
        row(name, f"{FRAMES / time:.1f}", times["hqdn3d"] / time)


def processors(options, folder):
    """The default effort, compiled for AVX2 and no more, and for the baseline of this architecture."""
    source = noisy_footage(options.footage, folder / "noisy.y4m", FRAMES)
    header("compiled for", "fps", "share of hqdn3d's speed")
    for name, features in ("haswell", "+avx2"), ("generic", ""):
        environment = os.environ | {
            "NUMBA_CPU_NAME": name,
            "NUMBA_CPU_FEATURES": features,
            "NUMBA_CACHE_DIR": str(folder),
        }
        seconds(denoise_command(source, "-t", "0.2"), env=environment)
        times = race({"peer": ffmpeg_command(source, HQDN3D), "ours": denoise_command(source)}, env=environment)
        row(name, f"{FRAMES / times['ours']:.1f}", times["peer"] / times["ours"])


def steps(options, folder):
    """Milliseconds a 1080p frame, on one thread."""
    source, names = (
        noisy_footage(options.footage, folder / "noisy.y4m", FRAMES),
        ("decode", "motion", "noise", "filter"),
    )
    header("effort", *names, "noise as a share of filter")
    for effort in EFFORTS:
        timings = report(source, folder, "--effort", effort, "--threads", "1")["timings"]
        row(effort, *(1000 * timings[name] / FRAMES for name in names), f"{timings['noise'] / timings['filter']:.1%}")


def motion(options, folder):
    """Milliseconds of motion a 1080p H.264 frame, on one thread."""
    source = noisy_footage(options.footage, folder / "noisy.mp4", 100, "1920:1080", "-crf", "24", "-preset", "veryfast")
    header("mode", "decode", "motion", "blocks that took a codec vector")
    for mode in ("auto", "codec", "search", "encoder", "zero"):
        found = report(source, folder, "--motion", mode, "--threads", "1")
        row(mode, *(10 * found["timings"][name] for name in ("decode", "motion")), f"{found['codec_vector_share']:.0%}")


def sizes(options, folder):
    """Nanoseconds a pixel, without start-up."""
    sources = {
        height: noisy_footage(options.footage, folder / f"{height}.y4m", 120, f"-2:{height}")
        for height in (720, 1080, 2160)
    }
    header("effort", *(f"{height}p" for height in sources))
    for effort in EFFORTS:
        runs = [
            [report(source, folder, "--effort", effort) for source in sources.values()]
            for _ in range(1 if effort == "best" else 3)
        ]
        row(
            effort,
            *(
                statistics.median(1e9 * r["timings"]["total"] / (r["frames"] * r["width"] * r["height"]) for r in size)
                for size in zip(*runs, strict=True)
            ),
        )


def encoding(options, folder):
    """To x264 medium at CRF 23: the footage with noise added, and three times over as it is."""
    looped = folder / f"looped{options.footage.suffix}"
    subprocess.run([*FFMPEG, "-stream_loop", "2", "-i", options.footage, "-an", "-c", "copy", looped], check=True)
    sources = {"with noise added": noisy_footage(options.footage, folder / "noisy.y4m", 100), "as it is": looped}
    header("footage", "seconds, plain", "default, against plain", "fast, against plain")
    for name, source in sources.items():
        settings = "-c:v", "libx264", "-preset", "medium", "-crf", "23", "-fps_mode", "passthrough"
        ours = denoise_command(source, "--preset", "medium", "--crf", "23", target=folder / "ours.mp4")
        plain = [*FFMPEG, "-i", source, *settings, folder / "plain.mp4"]
        times = race({"plain": plain, "normal": ours, "fast": [*ours, "--effort", "fast"]})
        row(name, times["plain"], times["normal"] / times["plain"], times["fast"] / times["plain"])


def verify(options, folder):
    """The default run on the footage three times over, with --verify and without."""
    looped = folder / f"looped{options.footage.suffix}"
    subprocess.run([*FFMPEG, "-stream_loop", "2", "-i", options.footage, "-an", "-c", "copy", looped], check=True)
    times = race(
        {flag: denoise_command(looped, flag, target=folder / "out.mp4") for flag in ("--no-verify", "--verify")}
    )
    header("seconds without", "with", "ratio")
    row(f"{times['--no-verify']:.1f}", times["--verify"], times["--verify"] / times["--no-verify"])


def goals(options, folder):
    """Ten seconds of the footage at 720p, against one run at the default CRF."""
    source, target = folder / "ten.mp4", folder / "out.mp4"
    shrunk = ["-vf", "scale=-2:720,setpts=N/28/TB", "-r", "28", "-t", "10", "-an", "-crf", "18", "-preset", "veryfast"]
    subprocess.run([*FFMPEG, "-stream_loop", "-1", "-i", options.footage, *shrunk, source], check=True)
    once = seconds(denoise_command(source, target=target))
    header("goal", "seconds", "times one run")
    for goal in ("--vmaf", "93"), ("--size", str(target.stat().st_size * 7 // 10)):
        time = seconds(denoise_command(source, *goal, target=target))
        row(goal[0], time, time / once)


def start(options, folder):
    source = noisy_footage(options.footage, folder / "one.y4m", 1)
    commands = {
        "import av, numpy": [sys.executable, "-c", "import av, numpy"],
        "--help": [*CODECFILT, "--help"],
        "one 1080p frame": denoise_command(source),
    }
    warm_up(source)
    times = race(commands, rounds=9)
    first = denoise_command(noisy_footage(options.footage, folder / "few.mp4", 5, "640:360"), target=folder / "o.mp4")
    times["first run ever"] = statistics.median(
        seconds(first, env=os.environ | {"NUMBA_CACHE_DIR": str(folder / str(n))}) for n in range(3)
    )
    header("job", "seconds", "times the import")
    for name, time in times.items():
        row(name, time, time / times["import av, numpy"])


def peak_megabytes(source, loops, command):
    feeder = subprocess.Popen(
        [*FFMPEG, "-stream_loop", str(loops - 1), "-i", source, "-f", "yuv4mpegpipe", "-"], stdout=subprocess.PIPE
    )
    with feeder, subprocess.Popen(command, stdin=feeder.stdout, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_maxrss * 1024 / 1e6  # Linux counts kibibytes


def memory(options, folder):
    """Peak resident megabytes without an encoder, on 60 frames and on 600."""
    commands = contenders("-")
    header("filter", "picture", "short", "ten times as long", "times hqdn3d's")
    for height in (1080, 2160):
        source = noisy_footage(options.footage, folder / "noisy.y4m", 60, f"-2:{height}")
        warm_up(source)
        peaks = {name: [peak_megabytes(source, loops, each) for loops in (1, 10)] for name, each in commands.items()}
        for name, (short, long) in peaks.items():
            row(name, f"{height}p", round(short), round(long), long / peaks["hqdn3d"][1], digits=1)


if __name__ == "__main__":
    run(
        __doc__,
        {f.__name__: f for f in (efforts, processors, steps, motion, sizes, encoding, verify, goals, start, memory)},
        footage=FOOTAGE,
    )
