"""Quality against speed, with the peers run live.

A peer gets the best of three strengths for each kind of noise, picked against the first clean clip. codecfilt is
told nothing. Degrain3 and V-BM3D need the packages vapoursynth-mvutensils and vapoursynth-bm3d.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from common import (
    CLIPS,
    EFFORTS,
    FOOTAGE,
    HQDN3D,
    NOISES,
    clips_in,
    denoise_command,
    ffmpeg_command,
    header,
    noisy_file,
    noisy_footage,
    psnr,
    read,
    row,
    run,
    seconds,
)
from matplotlib.figure import Figure

FACTORS = (0.7, 1.0, 1.4)
GRAPHS = {
    "hqdn3d": lambda s: f"hqdn3d={1.6 * s}:{1.6 * s}:{2.2 * s}:{2.2 * s}",
    "atadenoise": lambda s: "atadenoise=" + ":".join(f"{p}a={min(s / 60, 0.3)}:{p}b={s / 12}" for p in range(3)),
    "nlmeans": lambda s: f"nlmeans=s={max(0.8 * s, 1)}:p=5:r=11",
    "fftdnoiz": lambda s: f"fftdnoiz=sigma={min(1.7 * s, 100)}:prev=1:next=1",
}
SCRIPT = Path(__file__).with_name("vapoursynth_peers.py")
# 1080p frames that each is timed on: enough to dwarf its start-up.
TIMED_FRAMES = {"nlmeans": 8, "fftdnoiz": 20, "Degrain3": 40, "V-BM3D": 4}


def peer_commands():
    commands = {name: lambda source, s, graph=graph: ffmpeg_command(source, graph(s)) for name, graph in GRAPHS.items()}
    installed = subprocess.run([sys.executable, SCRIPT], capture_output=True, text=True).stdout.split()
    return commands | {
        name: lambda source, s, name=name: [sys.executable, SCRIPT, name, source, str(s)] for name in installed
    }


def score(command, clean, folder):
    command = [*command, "luma"] if SCRIPT in command else command  # chroma is not scored, and would take long
    with (folder / "out.y4m").open("wb") as out:
        subprocess.run(command, stdout=out, check=True)
    return psnr(read(folder / "out.y4m")[0], clean[0])


def frontier(options, folder):
    peers = peer_commands()
    scores = {name: {kind: [] for kind in NOISES} for name in (*peers, *EFFORTS)}
    for kind, sigma in NOISES.items():
        strengths = {}
        for path in clips_in(options.clips):
            clean = read(path)
            source = noisy_file(clean, kind, folder)
            for name, command in peers.items():
                tried = {
                    s: score(command(source, s), clean, folder)
                    for s in ([strengths[name]] if name in strengths else [sigma * f for f in FACTORS])
                }
                strengths[name] = max(tried, key=tried.get)
                scores[name][kind].append(tried[strengths[name]])
            for effort in EFFORTS:
                scores[effort][kind].append(score(denoise_command(source, "--effort", effort), clean, folder))
    speeds = {}
    for name in scores:
        frames = TIMED_FRAMES.get(name, 300)
        source = folder / f"{frames}.y4m"
        if not source.exists():
            noisy_footage(options.footage, source, frames)
        command = (
            ffmpeg_command(source, HQDN3D)
            if name == "hqdn3d"
            else peers[name](source, 8)
            if name in peers
            else denoise_command(source, "--effort", name)
        )
        speeds[name] = frames / np.median(
            [seconds(command) for _ in range(3 if name in ("hqdn3d", "fast", "normal") else 1)]
        )
    header("filter", *NOISES, "mean", "1080p fps", "share of hqdn3d's speed")
    points = {}
    for name, by_noise in scores.items():
        means = [float(np.mean(values)) for values in by_noise.values()]
        points[name] = speeds[name] / speeds["hqdn3d"], float(np.mean(means))
        row(name, *means, points[name][1], f"{speeds[name]:.3g}", f"{points[name][0]:.2g}")
    draw(points, options.plot)


def draw(points, path):
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(*zip(*(points[effort] for effort in EFFORTS), strict=True), "o-", color="#0072b2")
    for name, point in points.items():
        if name not in EFFORTS:
            axes.plot(*point, "s", color="#777777")
        axes.annotate(f"codecfilt {name}" if name in EFFORTS else name, point, (6, 5), textcoords="offset points")
    axes.set(xscale="log", xlabel="speed at 1080p, as a share of hqdn3d's", ylabel="mean luma PSNR over six noises, dB")
    axes.margins(0.17, 0.1)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    run(
        __doc__,
        {"frontier": frontier},
        clips=CLIPS,
        footage=FOOTAGE,
        plot=(Path("frontier.png"), "where to draw the result"),
    )
