"""A ladder against ffmpeg's plain one, and the delay of --purpose live. --footage is a 1080p clip."""

import subprocess
import time

import numpy as np
import psutil
from common import FFMPEG, FOOTAGE, denoise_command, header, race, read, row, run, seconds

from codecfilt.measure.curves import bd_rate

HEIGHTS, CRFS = (1080, 720, 360), (19, 23, 27, 31)
KEYFRAMES = "-force_key_frames", "expr:gte(t,n_forced*4)", "-sc_threshold", "0"


def looped(footage, path, times):
    subprocess.run([*FFMPEG, "-stream_loop", str(times - 1), "-i", footage, "-an", "-c", "copy", path], check=True)
    return path


def ours(source, target, *options):
    return denoise_command(source, "--ladder", ",".join(map(str, HEIGHTS)), "--autorotate", *options, target=target)


def plain(source, folder, *options):
    """One decode and three encodes, which is how a ladder is made with ffmpeg."""
    scale = "scale='if(gt(iw,ih),-2,{0})':'if(gt(iw,ih),{0},-2)'"
    rungs = (
        ("-vf", scale.format(n), "-an", "-fps_mode", "passthrough", *options, folder / f"plain-{n}.mkv")
        for n in HEIGHTS
    )
    return [*FFMPEG, "-i", source, *(word for rung in rungs for word in rung)]


def peak_of(command):
    """Resident megabytes."""
    with psutil.Popen(command) as process:
        peak = 0
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
    return peak // 10**6


def speed(options, folder):
    """Three rungs of the footage three times over, and the peak memory at that length and at three times as much."""
    source, long = (looped(options.footage, folder / f"{times}.mp4", times) for times in (3, 9))
    times = race({"plain": plain(source, folder, *KEYFRAMES), "ours": ours(source, folder / "out.m3u8")})
    header("seconds, ffmpeg", "against that", "MB", "MB, three times as long")
    row(
        times["plain"],
        times["ours"] / times["plain"],
        *(peak_of(ours(each, folder / "out.m3u8")) for each in (source, long)),
    )


def savings(options, folder):
    """Each rung's BD-rate by PSNR against ffmpeg's, both scored against the scaled source."""
    seconds(plain(options.footage, folder, "-qp", "0"))  # with FFV1, ffmpeg would convert full range to limited
    references = {height: read(folder / f"plain-{height}.mkv")[0] for height in HEIGHTS}
    curves = {(way, height): [] for way in ("plain", "ours") for height in HEIGHTS}
    for crf in map(str, CRFS):
        seconds(plain(options.footage, folder, "-crf", crf, *KEYFRAMES))
        seconds(ours(options.footage, folder / "ours-%v.mkv", "--crf", crf, "--no-audio"))
        for (way, height), curve in curves.items():
            pairs = zip(read(path := folder / f"{way}-{height}.mkv")[0], references[height], strict=True)
            curve.append(
                (path.stat().st_size, np.mean([-10 * np.log10(np.mean((a - b.astype("f4")) ** 2)) for a, b in pairs]))
            )
    header("rung", "BD-rate")
    for height in HEIGHTS:
        row(height, f"{bd_rate(curves['plain', height], curves['ours', height])['percent']:+.1f}%")


def live(options, folder):
    """Frames that have gone in and not come out, when 360p is fed ten frames a second."""
    rng, behind = np.random.default_rng(0), []
    command = denoise_command("-", "--purpose", "live")
    with (
        (folder / "out.ts").open("wb") as output,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output) as process,
    ):
        process.stdin.write(b"YUV4MPEG2 W640 H360 F25:1 Ip C420mpeg2\n")
        for count in range(1, 51):
            process.stdin.write(b"FRAME\n" + rng.normal(128, 3, 640 * 540).astype(np.uint8).tobytes())
            process.stdin.flush()
            time.sleep(2 if count == 1 else 0.1)  # the first frame waits for the program to start
            behind.append(count - (folder / "out.ts").read_bytes().count(b"\0\0\1\xe0"))  # each frame's PES header
    header("at most", "usually")
    row(max(behind), int(np.median(behind)))


if __name__ == "__main__":
    run(__doc__, {f.__name__: f for f in (speed, savings, live)}, footage=FOOTAGE)
