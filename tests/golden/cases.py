"""The filter runs and the jobs whose results are pinned, and what is recorded of each."""

import contextlib
import functools
import hashlib
import json
import re
import subprocess
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

import codecfilt
from tests.support import COMMAND, NOISY, photograph

# x264's vector code does not repeat its own bytes, and the encoders' bytes go by their threads.
X264 = "--preset veryfast --threads 1 --encoder-option x264-params=no-asm=1"
X265 = "--codec x265 --preset ultrafast --threads 1"
VP9 = "--codec vp9 --threads 1 --encoder-option cpu-used=5"
# The fixed filter: neither the noise estimate, the tuning constants nor the forecast's weights affect its pixels, so a
# change to those rewrites only the few goldens that leave it out. Nor does it use NumPy's transcendental functions.
FIXED = "--sigma 5 --tune-for none"
CHUNKS = "--out-dir out --chunk-seconds 0.8"
SMALL = "--filter none --preset ultrafast --threads 1 --encoder-option x264-params=no-asm=1"

FILTER_RUNS = {
    f"{effort}, {name}": {"effort": effort} | options
    for effort in ("fast", "normal", "best")
    for name, options in (("fixed noise", {"sigma": 5}), ("blind", {}), ("tuned", {"tune_for": "x264:23"}))
}
JOBS = {
    "plain": f"denoise film.mkv out.mkv --filter none {X264}",
    "fixed noise": f"denoise film.mkv out.mp4 {FIXED} {X264}",
    "default": f"denoise film.mkv out.mp4 {X264}",
    "codec vectors": f"denoise camera.mp4 out.mkv -t 0.4 --crop 160:96 {X264}",
    "excerpt": f"denoise film.mkv out.mkv -ss 0.5 -t 1 --fps 30 {FIXED} {X264}",
    "chains": f"denoise film.mkv out.ts --pre-vf hflip --post-vf framestep=2 -c:a mp2 {FIXED} {X264}",
    "y4m": f"denoise film.mkv out.y4m {FIXED}",
    "avi": f"denoise film.mkv out.avi {FIXED} --codec ffv1",
    "x265 in ten bits": f"denoise film.mkv out.mp4 --pix-fmt yuv420p10le {FIXED} {X265}",
    "vp9": f"denoise film.mkv out.webm --no-audio {FIXED} {VP9}",
    "crop": f"denoise bars.mkv out.mkv --crop auto {FIXED} {X264}",
    "bitrate": f"denoise film.mkv out.mkv --bitrate 150k {FIXED} {X264}",
    "two passes": f"denoise film.mkv out.mkv --bitrate 150k --two-pass {FIXED} {X264}",
    "two passes in vp9": f"denoise film.mkv out.mkv --bitrate 100k --two-pass {FIXED} {VP9}",
    "size": f"denoise film.mkv out.mp4 --size 25k --no-audio {FIXED} {X264}",
    "size that is tried again": f"denoise film.mkv out.ts --size 70k --no-audio {FIXED} {X264}",
    "size with a chain that counts": f"denoise film.mkv out.mkv --size 60k --pre-vf fps=10 {FIXED} {X264}",
    "vmaf": f"denoise film.mkv out.mkv --vmaf 85 {FIXED} {X264}",
    "vmaf on excerpts": f"denoise long.mkv out.mkv --vmaf 90 {SMALL}",
    "grain": f"denoise film.mkv out.mkv --grain auto --codec x264 --grain-table out.tbl {FIXED} {X264}",
    "grain in two passes": f"denoise film.mkv out.mkv --grain 60% --bitrate 150k --two-pass {FIXED} {X265}",
    "repair": f"denoise dusty.mkv out.mkv --repair auto {FIXED} {X264}",
    "repair alone": "denoise dusty.mkv out.mkv --repair auto --filter none --codec ffv1",
    "interlaced": f"denoise fields.y4m out.mkv {FIXED} {X264}",
    "interlaced, vmaf": f"denoise fields.y4m out.mkv --vmaf 80 {FIXED} {X264}",
    "piped": f"film.mkv | denoise - out.mkv --bitrate 150k {X264}",
    "batch": f"batch film.mkv bars.mkv --out-dir out --crop auto {FIXED} {X264}",
    "batch, predicted": f"batch long.mkv film.mkv --out-dir out --dry-run {SMALL}",
    "batch, skipped": f"batch film.mkv --out-dir out --min-saving 99% {FIXED} {X264}",
    "batch, vmaf": f"batch film.mkv --out-dir out --vmaf 85 {FIXED} {X264}",
    "chunks": f"batch film.mkv {CHUNKS} {FIXED} {X264}",
    "chunks of an excerpt": f"batch film.mkv {CHUNKS} -ss 0.3 --fps 50 {FIXED} {X264}",
    "chunks, vmaf": f"batch film.mkv {CHUNKS} --vmaf 85 {X264}",
    "chunks, two passes": f"batch film.mkv {CHUNKS} --bitrate 150k --two-pass {FIXED} {X264}",
    "chunks, size": f"batch film.mkv {CHUNKS} --size 20k --no-audio {FIXED} {X264}",
    "chunks, grain": f"batch film.mkv {CHUNKS} --grain auto --grain-table .tbl {FIXED} {X265}",
    "chunks, repair": f"batch dusty.mkv {CHUNKS} --repair auto {FIXED} {X264}",
    "measure": f"measure film.mkv --crf 20,30 -t 1 {FIXED} {X264}",
    "measure, added noise": f"measure bars.mkv --add-noise white:6 --crf 23 --compare lavfi:atadenoise {FIXED} {X264}",
    "measure, interlaced": f"measure fields.y4m --reference fields.y4m --crf 25 -t 0.6 --repair auto {FIXED} {X264}",
    "measure on excerpts": f"measure long.mkv --crf 23 --pre-vf crop=32:32 {SMALL}",
}
# Times, and what is worked out from them.
_TIMES = ("timings", "fps", "seconds", "speeds")


def scene(count, size=(64, 96), spread=4, name="camera"):
    """A pan by whole pixels with uniform noise, made of integers alone so that it is the same everywhere."""
    picture, rng = photograph(name).astype(int), np.random.default_rng(count)
    luma = np.array([picture[90:, 160 + abs(n % 200 - 100) :][: size[0], : size[1]] for n in range(count)])
    planes = luma, 100 + luma[:, ::2, ::2] // 4, 160 - luma[:, ::2, ::2] // 4
    return [(p + rng.integers(-2 * spread, 2 * spread + 1, p.shape)).astype(np.uint8) for p in planes]


def _write(name, planes, audio=False):
    with av.open(name, "w") as file:
        height, width = planes[0].shape[1:]
        video = file.add_stream("ffv1", 25, width=width, height=height, pix_fmt="yuv420p")
        sound = file.add_stream("pcm_s16le", 8000, layout="mono") if audio else None
        for number, frame in enumerate(zip(*planes, strict=True)):
            samples = np.concatenate([plane.ravel() for plane in frame]).reshape(-1, width)
            picture = av.VideoFrame.from_ndarray(samples, "yuv420p")
            picture.pts, picture.time_base = number, Fraction(1, 25)
            file.mux(video.encode(picture))
            if sound:
                tone = av.AudioFrame.from_ndarray((np.arange(320, dtype=np.int16) % 20 * 500)[None], "s16", "mono")
                tone.sample_rate, tone.pts = 8000, 320 * number
                file.mux(sound.encode(tone))
        file.mux(video.encode(None))


def make_source(name):
    if name == "camera.mp4":
        Path(name).write_bytes(NOISY.read_bytes())
    elif name == "film.mkv":
        _write(name, [np.concatenate(pair) for pair in zip(scene(35), scene(25, name="aero"), strict=True)], audio=True)
    elif name == "long.mkv":
        _write(name, scene(2600, (64, 64), spread=1))
    elif name == "bars.mkv":
        luma, *chroma = scene(20, (96, 96))
        luma[:, :16] = luma[:, -16:] = 16
        _write(name, [luma, *chroma])
    elif name == "dusty.mkv":
        luma, *chroma = scene(50, spread=1)
        for number, frame in enumerate(luma):
            frame[:] = 16 + (frame.astype(int) - 16) * (90 + number * 7 % 13) // 100
            frame[5 + number * 17 % 50 :, 5 + number * 29 % 80 :][:4, :4] = 240
        _write(name, [luma, *chroma])
    else:
        frames = (b"FRAME\n" + b"".join(map(bytes, frame)) for frame in zip(*scene(30), strict=True))
        Path(name).write_bytes(b"YUV4MPEG2 W96 H64 F25:1 It C420mpeg2\n" + b"".join(frames))


def checksum(parts):
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


@functools.cache
def arithmetic():
    """What the last bits of a result go by: NumPy's vector code for this CPU, and the libraries' versions."""
    values = np.arange(1, 4097) / 509
    samples = [f(values.astype(kind)) for kind in (np.float32, float) for f in (np.exp, np.log, np.tanh, np.sin)]
    samples += [np.einsum("a,a", values, values), values @ values, (values**0.85).astype(np.float32).sum()]
    return f"av {av.__version__}, NumPy {np.__version__}, {checksum(each.tobytes() for each in samples)}"


def run_filter(options):
    source = scene(40, (96, 128))
    result = codecfilt.denoise(tuple(source), **options)
    changes = [float(np.sqrt(np.mean((a - b.astype(float)) ** 2))) for a, b in zip(result, source, strict=True)]
    return {"checksum": checksum(plane.tobytes() for plane in result), "change": [round(each, 4) for each in changes]}


def run_job(line, run):
    """`run` takes the arguments of a command, and returns its status and its standard output."""
    piped, _, command = line.rpartition(" | ")
    words = [*command.split(), "-q", "--json", "-"]
    for name in {piped, *words} & {"film.mkv", "camera.mp4", "long.mkv", "bars.mkv", "dusty.mkv", "fields.y4m"}:
        make_source(name)
    if piped:
        done = subprocess.run([*COMMAND, *words], input=Path(piped).read_bytes(), capture_output=True)
        status, printed = done.returncode, done.stdout.decode()
    else:
        status, printed = run(*words)[:2]
    assert status == 0
    here = re.escape(json.dumps(Path.cwd().as_posix())[1:-1])
    report = json.loads(re.sub(rf"{here}/", "", printed.replace("\\\\", "/")))
    outputs = sorted([*Path().glob("out.*"), *Path().glob("out/[!.]*")])
    return {"report": _steady(report), "files": {path.as_posix(): _described(path) for path in outputs}}


def _steady(value):
    """Without times, and without the settings that were left at their defaults."""
    if isinstance(value, dict):
        if "effort" in value:
            return {key: value[key] for key in ("crf", "bitrate", "two_pass", "crop", "tune_for")}
        if "bands" in value:
            return {"sigma": value["sigma"], "checksum": checksum([json.dumps(value).encode()])}
        return {key: _steady(item) for key, item in sorted(value.items()) if key not in _TIMES}
    if isinstance(value, list):
        return list(map(_steady, value))
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _described(path):
    if path.suffix == ".tbl":
        return {"checksum": checksum([path.read_bytes()])}
    with contextlib.closing(av.open(str(path))) as file:
        streams = {}
        for packet in filter(len, map(_Packet, file.demux())):
            streams.setdefault(packet.kind, []).append(packet)
    return {
        kind: {
            "packets": len(packets),
            "times": checksum(str(time).encode() for time in sorted(packet.time for packet in packets)),
            "bytes": sum(map(len, packets)),
            "checksum": checksum(packet + packet.order for packet in packets),
        }
        for kind, packets in streams.items()
    }


class _Packet(bytes):
    def __init__(self, packet):
        self.kind, self.time = packet.stream.type, round(float((packet.pts or 0) * packet.time_base), 4)
        self.order = f"{packet.pts} {packet.dts} {packet.is_keyframe}".encode()
