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
    NOISES,
    clips_in,
    denoise_command,
    ffmpeg_command,
    header,
    noisy_file,
    noisy_footage,
    psnr,
    race,
    read,
    row,
    run,
    seconds,
)
from matplotlib.figure import Figure
from speed import FRAMES, contenders, warm_up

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


def qualities(options, folder, peers):
    """By filter and noise, the mean over the clips."""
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
    return {name: [float(np.mean(values)) for values in by_noise.values()] for name, by_noise in scores.items()}


def speeds(options, folder, peers):
    """Frames a second of noisy 1080p. Those that are quick take turns."""
    source = noisy_footage(options.footage, folder / "noisy.y4m", FRAMES)
    warm_up(source)
    quick = {name: command(source, 8) for name, command in peers.items() if name not in TIMED_FRAMES}
    found = {name: FRAMES / time for name, time in race(quick | contenders(source), rounds=5).items()}
    for name in (name for name in peers if name in TIMED_FRAMES):
        short = noisy_footage(options.footage, folder / "short.y4m", TIMED_FRAMES[name])
        found[name] = TIMED_FRAMES[name] / seconds(peers[name](short, 8))
    return found


def frontier(options, folder):
    peers = peer_commands()
    scores, rates = qualities(options, folder, peers), speeds(options, folder, peers)
    header("filter", *NOISES, "mean")
    for name, means in scores.items():
        row(name, *means, float(np.mean(means)))
    print()
    header("filter", "fps", "share of hqdn3d's speed")
    for name, rate in rates.items():
        row(name, f"{rate:.3g}", f"{rate / rates['hqdn3d']:.3g}")
    draw({name: (rates[name] / rates["hqdn3d"], np.mean(means)) for name, means in scores.items()}, options.plot)


def draw(points, path):
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(*zip(*(points[effort] for effort in EFFORTS), strict=True), "o-", color="#0072b2")
    for name, point in points.items():
        if name not in EFFORTS:
            axes.plot(*point, "s", color="#777777")
        axes.annotate(f"codecfilt {name}" if name in EFFORTS else name, point, (6, 5), textcoords="offset points")
    axes.set(xscale="log", xlabel="speed at 1080p, as a share of hqdn3d's", ylabel="mean luma PSNR over six noises, dB")
    axes.margins(0.23, 0.1)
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
