"""What the benchmarks share: clips as arrays, the six kinds of noise, and timing of whole processes."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import av
import imageio_ffmpeg
import numpy as np

SAMPLES = Path(__file__).parent.parent / "samples"
FFMPEG = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y", "-nostdin"]
CODECFILT = [sys.executable, "-m", "codecfilt"]
EFFORTS = ("fast", "normal", "best")
NOISES = {"white3": 3, "white10": 10, "white20": 20, "coarse": 6, "shot": 9, "h264": 6}  # and their rough sigmas
HQDN3D = "hqdn3d=12:12:12:12"


def run(doc, sections, **arguments):
    """Run the sections named on the command line, or all, in a scratch folder."""
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(sections)}")
    for name, (default, meaning) in arguments.items():
        parser.add_argument(f"--{name}", type=Path, default=default, help=meaning)
    options = parser.parse_args()
    for name in set(options.sections) - set(sections):
        parser.error(f"unknown section {name}")
    for name in options.sections or sections:
        print(f"\n## {name}\n", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            sections[name](options, Path(folder))


CLIPS = SAMPLES / "clean.mp4", "a folder of clean 8-bit 4:2:0 clips, or one clip"
FOOTAGE = SAMPLES / "clean.mp4", "a clip to loop, scale and add noise to"


def clips_in(path):
    return (
        sorted(p for p in path.iterdir() if p.suffix in (".mkv", ".mp4", ".mov", ".avi", ".y4m"))
        if path.is_dir()
        else [path]
    )


def read(path, **decoder_options):
    with av.open(str(path)) as container:
        container.streams.video[0].codec_context.options = decoder_options
        frames = [
            [np.frombuffer(p, np.uint8).reshape(p.height, -1)[:, : p.width].copy() for p in f.planes]
            for f in container.decode(video=0)
        ]
    return tuple(np.stack(plane) for plane in zip(*frames, strict=True))


def write(clip, path):
    with path.open("wb") as file:
        file.write(f"YUV4MPEG2 W{clip[0].shape[2]} H{clip[0].shape[1]} F30:1 Ip A1:1 C420mpeg2\n".encode())
        for planes in zip(*clip, strict=True):
            file.write(b"FRAME\n" + b"".join(plane.tobytes() for plane in planes))
    return path


def psnr(a, b):
    """The mean over frames, each capped at 60 dB."""
    errors = np.square(a.astype(np.float32) - b).mean(axis=(1, 2))
    return float(np.mean(10 * np.log10(255**2 / np.maximum(errors, 255**2 / 1e6))))


def with_noise(clean, kind):
    """`kind` is one of NOISES, or a sigma."""
    rng, planes = np.random.default_rng(0), []
    for plane in clean:
        noise = rng.normal(0, 1, plane.shape)
        for axis in (1, 2) if kind == "coarse" else ():
            noise = (np.roll(noise, 1, axis) + 2 * noise + np.roll(noise, -1, axis)) / 6**0.5
        sigma = np.sqrt(4 + 0.6 * plane) if kind == "shot" else NOISES.get(kind, kind)
        planes.append(np.clip(np.rint(plane + sigma * noise), 0, 255).astype(np.uint8))
    return tuple(planes)


def noisy_file(clean, kind, folder):
    """Kind h264 is compressed afterward, as a camera would."""
    path = write(with_noise(clean, kind), folder / "noisy.y4m")
    if kind != "h264":
        return path
    subprocess.run(
        [*FFMPEG, "-i", path, "-c:v", "libx264", "-crf", "20", "-threads", "1", folder / "noisy.mp4"], check=True
    )
    return folder / "noisy.mp4"


def noisy_footage(footage, path, frames, size="1920:1080", *encoding):
    graph = f"scale={size},noise=alls=14:allf=t,format=yuv420p"
    command = [
        "-stream_loop",
        "-1",
        "-i",
        footage,
        "-an",
        "-frames:v",
        str(frames),
        "-vf",
        graph,
        "-fps_mode",
        "passthrough",
    ]
    subprocess.run([*FFMPEG, *command, *encoding, path], check=True)
    return path


def denoise_command(source, *options, target="-"):
    return [*CODECFILT, "denoise", source, target, "--quiet", "-y", *options]


def ffmpeg_command(source, graph):
    return [*FFMPEG, "-i", source, "-vf", graph, "-f", "yuv4mpegpipe", "-"]


def seconds(command, **options):
    start = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL, **options)
    return time.perf_counter() - start


def race(commands, rounds=3, **options):
    """The median time of each command. They take turns, so that a busy spell of the machine hits all alike."""
    times = [[seconds(command, **options) for command in commands.values()] for _ in range(rounds)]
    return dict(zip(commands, map(statistics.median, zip(*times, strict=True)), strict=True))


def row(*cells, digits=2):
    print("| " + " | ".join(f"{c:.{digits}f}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def header(*cells):
    row(*cells)
    print("|" + "---|" * len(cells))
