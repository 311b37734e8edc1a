"""Real encodes of a clip in memory, their scores, and BD-rates. The fitting of the encoder tuning uses it too."""

import contextlib
import gc
import itertools
import json
import platform
import subprocess
import tempfile
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import imageio_ffmpeg
import numpy as np
from scipy.interpolate import PchipInterpolator

from codecfilt.core.frame import Frame
from codecfilt.core.system import ordinary_priority
from codecfilt.media import pixels
from codecfilt.media.output.regions import Regions

_X265 = "log-level=none:pools=1:frame-threads=1:info=0"
# x264's AVX-512 code gives other bytes from run to run.
_X86 = platform.machine().lower() in ("x86_64", "amd64")
ENCODERS = {  # CRFs from transparent to lean, and fixed settings on one thread
    "libx264": ((20, 24, 28, 32), {"preset": "medium", "x264-params": "asm=AVX2"} if _X86 else {"preset": "medium"}),
    "libx265": ((20, 24, 28, 32), {"preset": "medium", "x265-params": _X265}),
    "libsvtav1": ((24, 32, 40, 48), {"preset": "8", "svtav1-params": "lp=1"}),
    "libvpx-vp9": ((22, 29, 36, 43), {"cpu-used": "4", "b": "0"}),
}
_TYPES = " IPB"  # by FFmpeg's numbers
FFMPEG = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y", "-nostdin"]


class Point(NamedTuple):
    bytes: int
    #: Of Y, U and V, weighted 6:1:1.
    psnr: float
    #: VMAF-NEG, which gives nothing for sharpening. It flattens toward 100, so this is -log(100.5 - score).
    vmaf: float
    #: Weighted as PSNR is. Nothing here is fitted to it.
    xpsnr: float


def middle_of(path, size=(640, 368), count=None):
    """Up to `size` samples from the middle of each 8-bit 4:2:0 frame."""
    with av.open(str(path)) as container:
        pictures = list(itertools.islice(container.decode(video=0), count))
    width, height = min(pictures[0].width, size[0]) // 16 * 16, min(pictures[0].height, size[1]) // 16 * 16
    x, y = (pictures[0].width - width) // 32 * 16, (pictures[0].height - height) // 32 * 16
    frames = []
    for picture in pictures:
        planes = pixels.read_planes(picture.reformat(format="yuvj420p" if picture.color_range == 2 else "yuv420p"), 8)
        cuts = [
            p[y >> s : y + height >> s, x >> s : x + width >> s].copy() for p, s in zip(planes, (0, 1, 1), strict=True)
        ]
        frames.append(Frame(tuple(cuts)))
    return frames


def _name(frame):
    return "yuv420p" if frame.depth == 8 else f"yuv420p{frame.depth}le"


def through_encoder(frames, codec, crf, rate=30, types="", params="", **options):
    """The bytes that it takes at this frame rate, and the decoded frames.

    `types` has a letter for each frame: P or B, or any other to leave it to the encoder. A B-frame gets any quantiser
    offsets that it has. `params` go to x264 or x265.
    """
    encoder, first = av.CodecContext.create(codec, "w"), frames[0]
    encoder.height, encoder.width, encoder.pix_fmt = *first.planes[0].shape, _name(first)
    encoder.time_base, encoder.framerate, encoder.thread_count = Fraction(1, rate), rate, 1
    encoder.options = ENCODERS[codec][1] | {"crf": str(crf)} | options
    if params:
        key = f"{codec.removeprefix('lib')}-params"
        encoder.options |= {key: ":".join(filter(None, (encoder.options.get(key), params)))}
    with ordinary_priority():
        encoder.open()
    packets, regions = [], None
    for time, frame in enumerate(frames):
        picture = pixels.new_picture(frame.planes, _name(first), first.depth)
        picture.pts, picture.pict_type = time, max(_TYPES.find(types[time]), 0) if types else 0
        if types[time : time + 1] == "B" and frame.props and (offsets := frame.props.quantiser_offsets) is not None:
            picture.time_base = encoder.time_base
            regions = regions or Regions(picture, len(offsets), first.depth)
            picture = regions.attached(picture, offsets)
        packets += encoder.encode(picture)
    packets += encoder.encode(None)
    decoder = av.CodecContext.create("libdav1d" if codec == "libsvtav1" else encoder.codec.canonical_name, "r")
    decoder.thread_count = 1
    decoded = [picture for packet in [*packets, None] for picture in decoder.decode(packet)]
    return sum(p.size for p in packets), [
        Frame(tuple(pixels.read_planes(p, first.depth)), first.depth, _TYPES[int(p.pict_type)]) for p in decoded
    ]


def _raw(frames):
    height, width = frames[0].planes[0].shape
    options = ["-f", "rawvideo", "-s", f"{width}x{height}", "-pix_fmt", _name(frames[0])]
    return options, b"".join(plane.tobytes() for frame in frames for plane in frame.planes)


def through_ffmpeg(frames, graph):
    options, data = _raw(frames)
    done = subprocess.run(
        [*FFMPEG, *options, "-i", "-", "-vf", graph, *options, "-"], input=data, capture_output=True, check=True
    )
    samples = np.frombuffer(done.stdout, frames[0].planes[0].dtype).reshape(len(frames), -1)
    ends = np.cumsum([plane.size for plane in frames[0].planes])[:-1]
    shapes = [plane.shape for plane in frames[0].planes]
    return [Frame(tuple(map(np.reshape, np.split(row, ends), shapes)), frames[0].depth) for row in samples]


def psnr(frames, reference):
    errors = [
        [np.mean(np.square(a.levels(index) - b.levels(index))) for index in range(3)]
        for a, b in zip(frames, reference, strict=True)
    ]
    return float(np.average(10 * np.log10(255**2 / np.maximum(errors, 255**2 / 1e6)).mean(axis=0), weights=(6, 1, 1)))


def _compared(frames, reference, name, **options):
    """Runs one of FFmpeg's metrics. Returns the metadata that it left on each frame."""
    graph, (height, width), form = av.filter.Graph(), frames[0].planes[0].shape, _name(frames[0])
    graph.threads = 1
    sources = [
        graph.add("buffer", f"video_size={width}x{height}:pix_fmt={form}:time_base=1/30:frame_rate=30")
        for _ in range(2)
    ]
    metric, found = graph.add(name, None, **options), []
    for pad, source in enumerate(sources):
        source.link_to(metric, 0, pad)
    graph.link_nodes(metric, graph.add("buffersink")).configure()
    for time, pair in enumerate([*zip(frames, reference, strict=True), (None, None)]):
        for source, frame in zip(sources, pair, strict=True):
            if picture := frame and pixels.new_picture(frame.planes, form, frame.depth):
                picture.pts = time
            source.push(picture)
        with contextlib.suppress(av.BlockingIOError, av.EOFError):
            while True:
                found.append(dict(graph.vpull().metadata))
    return found


def vmaf(frames, reference, step):
    with tempfile.TemporaryDirectory() as folder:
        log, model = Path(folder, "log"), "version=vmaf_v0.6.1neg"
        _compared(frames, reference, "libvmaf", model=model, n_subsample=str(step), log_fmt="json", log_path=str(log))
        if not log.exists():
            gc.collect()  # the scores are written when the graph is freed
        return json.loads(log.read_text())["pooled_metrics"]["vmaf"]["mean"]


def xpsnr(frames, reference):
    """Of Y, U and V, weighted 6:1:1. The filter takes the original first."""
    scores = [
        [float(found[f"lavfi.xpsnr.xpsnr.{plane}"]) for plane in "yuv"]
        for found in _compared(reference, frames, "xpsnr")
    ]
    return float(np.average(np.minimum(scores, 60).mean(axis=0), weights=(6, 1, 1)))


def point(frames, reference, codec, crf, vmaf_step=3, **options):
    return scored(*through_encoder(frames, codec, crf, **options), reference, vmaf_step)


def scored(size, decoded, reference, vmaf_step):
    return Point(
        size, psnr(decoded, reference), -np.log(100.5 - vmaf(decoded, reference, vmaf_step)), xpsnr(decoded, reference)
    )


def curve(points, metric):
    """The logarithm of the size at each quality."""
    points = sorted(points, key=lambda point: getattr(point, metric))
    qualities = np.array([getattr(point, metric) for point in points]) + 1e-9 * np.arange(len(points))
    return PchipInterpolator(qualities, np.log([point.bytes for point in points]))


def bd_rate(plain, other, metric):
    """The change in size at equal quality, as a share. Curves that do not overlap count as a doubling."""
    a, b = curve(plain, metric), curve(other, metric)
    low, high = max(a.x[0], b.x[0]), min(a.x[-1], b.x[-1])
    return float(np.expm1((b.integrate(low, high) - a.integrate(low, high)) / (high - low))) if high > low else 1.0
