"""What cameras, tapes, editors and encoders do to a clean scene."""

import enum
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import av
import numpy as np
from scipy import ndimage

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.media import pixels
from codecfilt.media.video import describe, exported_quantisers, exported_vectors, to_frame
from training import scenes
from training.chance import Chance
from training.scenes import FRAMES, SIZE

Planes = list[Array]  # Y, U and V of 4:2:0 in 8-bit levels, each (frames, height, width)
_BLACK = (16, 128, 128)


@dataclass(frozen=True)
class Recording:
    clean: Planes
    #: With noise, before any encoder.
    noisy: Planes
    frames: list[Frame]
    compressed: bool


class Kind(enum.Enum):
    ANY = "any camera's noise"
    DRAWN = "mostly none, as in cartoons and screens"
    PLAIN = "mostly white, and seldom compressed"
    CLEAN = "none, or next to none"
    SPECKLED = "a cheap camera's"
    FILM = "film grain"
    TAPE = "an analogue tape's"
    REPEATED = "any camera's, with each frame shown several times"


def record(chance: Chance, scene: Array, kind: Kind) -> Recording:
    drawn, plain, film = kind is Kind.DRAWN, kind in (Kind.PLAIN, Kind.CLEAN), kind is Kind.FILM
    if film:
        scene = _as_film(chance, scene)
    clean = [scene[:, 0], *(_halved(scene[:, index]) for index in (1, 2))]
    if not drawn and chance.maybe(0.03):  # a sensor's columns; they never change, so they count as picture
        clean[0] += chance.scale(0.5, 5) * chance.normal(SIZE[1])
    if chance.maybe(0.07):  # sky or a wall, with nothing but the noise in it
        clean[0] += scenes.region(chance, 0.15) * (chance.between(30, 225) + 3 * chance.smooth(SIZE, 40) - clean[0])
    if chance.maybe(0.6 if film else 0.08):
        clean[1:] = [np.full_like(clean[1], 128)] * 2
    clean = [np.clip(plane, 0, 255) for plane in clean]
    silent = chance.maybe({Kind.DRAWN: 0.7, Kind.CLEAN: 0.6, Kind.TAPE: 0}.get(kind, 0.1))
    special = {
        Kind.CLEAN: _with_faint_noise,
        Kind.SPECKLED: _with_speckles,
        Kind.FILM: _with_film_grain,
        Kind.TAPE: _with_tape_noise,
    }
    if silent:
        noisy = clean
    else:
        noisy = special[kind](chance, clean) if kind in special else _with_noise(chance, clean, 0.6 if plain else 0.27)
    held = kind is Kind.REPEATED or chance.maybe(0.05)
    for probability, edit in ((0.05, _knee), (0.05, _panels), (0.08, _overlay), (0.05, _fade), (held, _held)):
        if chance.maybe(probability):
            clean, noisy = edit(chance, clean, noisy)
    compressed = held or chance.maybe(0.15 if plain else 0.65 if film else 0.4)
    depth = 8 if compressed or chance.maybe(0.9) else 10
    steps = 1 << depth - 8
    noisy = [np.rint(np.clip(plane, 0, 255) * steps) / np.float32(steps) for plane in noisy]
    clean = noisy if silent else [np.clip(plane, 0, 255) for plane in clean]
    samples = [(plane * steps).astype(np.uint8 if depth == 8 else np.uint16) for plane in noisy]
    raw_kind = chance.pick(("", "I"))  # arrays have none, and raw files have only keyframes
    frames = [Frame(planes, depth, raw_kind) for planes in zip(*samples, strict=True)]
    if compressed:
        frames = _through_codec(chance, frames)
        if chance.maybe(0.3):  # as from a pipe
            frames = [Frame(frame.planes, 8, raw_kind) for frame in frames]
        elif chance.maybe(0.3):  # as from HEVC, VP9 or AV1
            frames = [Frame(frame.planes, 8, frame.kind) for frame in frames]
    return Recording(clean, noisy, frames, compressed)


def _halved(plane: Array) -> Array:
    return (plane[..., ::2, ::2] + plane[..., 1::2, ::2] + plane[..., ::2, 1::2] + plane[..., 1::2, 1::2]) / 4


def _as_film(chance: Chance, scene: Array) -> Array:
    blur = chance.scale(0.3, 1.6)  # of the lens, and of each copy
    scene = ndimage.gaussian_filter(scene, (0, 0, blur, blur), truncate=3)
    for damage in (scenes.weaving, scenes.flickering):
        scene = damage(chance, scene) if chance.maybe(0.8) else scene
    return scene


def _with_film_grain(chance: Chance, clean: Planes) -> Planes:
    """Coarse, new in each frame, and strongest in the middle tones. Black-and-white film has none in chroma."""
    blur, floor = chance.scale(0.6, 2.6), chance.between(0.2, 1)
    strength = chance.scale(1.2, min(12, 14 / blur)) * (floor + (1 - floor) * np.sin(np.pi * clean[0] / 255))
    in_colour = _halved(strength) * chance.scale(0.2, 0.8) * (clean[1].std() > 0)
    return [
        plane + level * _grain(chance, plane.shape, blur, 0, chance.between(0.1, 0.4) * chance.maybe(0.3))
        for plane, level in zip(clean, (strength, in_colour, in_colour), strict=True)
    ]


def _with_speckles(chance: Chance, clean: Planes) -> Planes:
    """Coarse and heavy-tailed, and stronger in some places than in others."""
    blur, tails, lingers = (
        chance.between(0.4, 1.1),
        chance.between(0.3, 1),
        chance.between(0.3, 0.8) * chance.maybe(0.3),
    )
    patches = np.exp(chance.between(0.2, 0.9) * chance.field(SIZE, (chance.scale(1, 20), chance.scale(1, 20))))
    strength = chance.scale(1, 6) * patches / np.sqrt(np.mean(patches**2))
    in_colour = _halved(strength) * chance.scale(0.3, 1)
    return [
        plane + level * _grain(chance, plane.shape, blur, lingers, tails)
        for plane, level in zip(clean, (strength, in_colour, in_colour), strict=True)
    ]


def _with_faint_noise(chance: Chance, clean: Planes) -> Planes:
    sigma = chance.scale(0.3, 1.5)
    return [plane + sigma * chance.normal(*plane.shape) for plane in clean]


def _with_tape_noise(chance: Chance, clean: Planes) -> Planes:
    """Each line is recorded apart, and colour with a fraction of luma's bandwidth, so its noise lies in streaks."""
    sigma, across = chance.scale(1, 8), chance.between(0, 1.6)
    grain = chance.field(clean[0].shape, (0, chance.pick((0, 0.5)), across))
    luma = clean[0] + sigma * grain * (_edge_band(chance) if chance.maybe(0.5) else 1)
    if chance.maybe(0.3):
        luma += _jitter(chance, clean[0]) * min(sigma / 2, 1)
    streaks = chance.pick((0, chance.between(0.3, 0.9)), (2, 1)), chance.scale(1.5, 14)  # their height and length
    level, white = chance.scale(1, 8), chance.pick((0, chance.scale(0.1, 0.5)))
    return [luma] + [
        plane + level * (chance.field(plane.shape, (0, *streaks)) + white * chance.normal(*plane.shape))
        for plane in clean[1:]
    ]


def _edge_band(chance: Chance) -> Array:
    """A factor on sigma: far more along one edge, where a tape's heads switch or a line's blanking ends."""
    axis = chance.whole(0, 1)
    from_edge = np.arange(SIZE[axis], dtype=np.float32)[:: chance.pick((1, -1))]
    inside = np.clip((chance.between(6, 36) - from_edge) / chance.scale(1, 10), 0, 1)
    return np.expand_dims(1 + chance.scale(1, 5) * inside, 1 - axis)


def _with_noise(chance: Chance, clean: Planes, white: float) -> Planes:
    sigma = chance.scale(0.5, 26) if chance.maybe(0.6) else chance.scale(0.8, 7)
    if chance.maybe(white):
        levels = [sigma, *[sigma * chance.pick((1, chance.scale(0.3, 1.5)))] * 2]
        return [plane + level * chance.normal(*plane.shape) for plane, level in zip(clean, levels, strict=True)]
    lingers = chance.pick((0, chance.between(0.4, 0.7), chance.between(0.7, 2)), (15, 2, 3))
    tails = chance.between(0.3, 1) * chance.maybe(0.2)
    blur = chance.pick((0, chance.between(0.4, 1), chance.between(1, 2.2)), (4, 6, 1.2))
    sigma = min(sigma, 14 / max(blur, 0.5))
    strength = sigma * _unevenness(chance, clean[0]) * _course(chance)
    noisy = [clean[0] + strength * _grain(chance, (FRAMES, *SIZE), blur, lingers, tails)]
    if chance.maybe(0.1):
        noisy[0] += _jitter(chance, clean[0]) * min(sigma / 2, 1)
    if chance.maybe(0.05):  # a sensor reads each row out with an error of its own
        noisy[0] += sigma * chance.scale(0.1, 0.4) * chance.normal(FRAMES, SIZE[0], 1)
    blur = chance.pick((blur, chance.between(0.5, 2), chance.between(2, 6)))
    share = 0 if chance.maybe(0.06) else min(chance.scale(0.25, 1.6), 8 / sigma if blur > 1 else 2)
    strength = _halved(np.broadcast_to(strength, (FRAMES, *SIZE))) * share
    return noisy + [plane + strength * _grain(chance, plane.shape, blur, lingers, tails / 2) for plane in clean[1:]]


def _grain(chance: Chance, shape: tuple[int, ...], blur: float, lingers: float, tails: float) -> Array:
    """Noise of unit variance."""
    across = blur + chance.between(0.4, 1.3) if chance.maybe(0.08) else blur * chance.scale(0.85, 1.18)  # tape
    if lingers and chance.maybe(0.5):  # a recursive filter in the camera
        grain, kept = chance.field(shape, (0, blur, across)), np.exp(-0.3 / lingers)
        for t in range(1, len(grain)):
            grain[t] = kept * grain[t - 1] + np.sqrt(1 - kept**2) * grain[t]
    else:
        grain = chance.field(shape, (lingers, blur, across))
    if tails:  # what a camera's own denoiser lets through is the peaks
        grain = np.sign(grain) * np.abs(grain) ** (1 + tails) + chance.maybe(0.3) * 0.3 * tails * (grain**2 - 1)
    if chance.maybe(0.25):
        radius = chance.between(0.8, 2)
        grain += chance.between(0.4, 2) * (grain - ndimage.gaussian_filter(grain, (0, radius, radius)))
    if chance.maybe(0.25):  # noise of a second size
        other = chance.pick((0, chance.between(1, 3.5)))
        grain = grain / grain.std() + chance.scale(0.15, 0.8) * chance.field(shape, (lingers, other, other))
    return grain / grain.std()


def _unevenness(chance: Chance, luma: Array) -> Array:
    """A factor on sigma for each sample."""
    factor = np.ones((1, *SIZE), np.float32)
    if chance.maybe(0.45):
        factor = ((luma + chance.scale(4, 60)) / 128) ** chance.pick((0.5, chance.between(-1.1, 0.7)))
        factor = np.minimum(factor / np.sqrt(np.mean(factor**2)), 3)
    if chance.maybe(0.12):
        factor = factor * np.exp(chance.between(0.1, 0.5) * chance.smooth(SIZE, chance.scale(10, 50)))
    if chance.maybe(0.1):
        factor = factor * (1 - chance.between(0.6, 1) * scenes.region(chance, 0))
    if chance.maybe(0.1):  # stronger in some columns, lines or spots, as a fixed pattern
        pattern = chance.field(SIZE, (chance.scale(1, 20), chance.scale(0.7, 5))[:: chance.pick((1, -1), (3, 1))])
        pattern = np.exp(chance.between(0.25, 0.8) * pattern)
        factor = factor * pattern / np.sqrt(np.mean(pattern**2))
    if chance.maybe(0.04):
        factor = factor * _edge_band(chance)
    if chance.maybe(0.06):  # a camera's denoiser spares edges
        edges = ndimage.gaussian_gradient_magnitude(luma, (0, 1.5, 1.5))
        factor = factor * (0.6 + chance.between(0.3, 1) * edges / (edges + 3))
    return factor


def _course(chance: Chance) -> Array:
    """A factor on sigma for each frame."""
    times = np.arange(FRAMES, dtype=np.float32)[:, None, None]
    jump = np.where(times < chance.whole(1, FRAMES - 1), 1, chance.scale(0.1, 0.7))[:: chance.pick((1, -1))]
    ramp = np.exp(-chance.between(0.02, 0.15) * times)[:: chance.pick((1, -1))]
    surge = np.exp(
        -chance.between(0.15, 0.45) * np.clip(chance.whole(4, FRAMES) - times, 0, 6)
    )  # gain in failing light
    return chance.pick((times * 0 + 1, jump, ramp, surge), (20, 2, 1, 1)).astype(np.float32)


def _jitter(chance: Chance, luma: Array) -> Array:
    """Analogue lines start a little early or late, and colour crawls along edges."""
    shifts = chance.normal(FRAMES, SIZE[0], 1) if chance.maybe(0.5) else chance.field(luma.shape, (0, 0.5, 2))
    return np.gradient(luma, axis=2) * shifts * chance.scale(0.05, 0.35)


def _knee(chance: Chance, *versions: Planes) -> list[Planes]:
    gain, start = chance.between(1, 1.8), chance.between(150, 225)
    room = chance.between(3, 250 - start)

    def bent(luma: Array) -> Array:
        return np.where(luma < start, luma, start + room * np.tanh((luma - start) / room))

    return [[bent(planes[0] + (gain - 1) * versions[0][0]), *planes[1:]] for planes in versions]


def _masks(luma_mask: Array) -> Planes:
    return [luma_mask, _halved(luma_mask), _halved(luma_mask)]


def _panels(chance: Chance, *versions: Planes) -> list[Planes]:
    """Part of the picture is blurred, as beside upright phone video or over a face."""
    masks, blur = _masks(np.rint(scenes.region(chance, 0))), chance.scale(3, 10)
    return [
        [p + m * (ndimage.gaussian_filter(p, (0, blur, blur), truncate=2) - p) for p, m in zip(v, masks, strict=True)]
        for v in versions
    ]


def _overlay(chance: Chance, *versions: Planes) -> list[Planes]:
    """Bars, or burnt-in text."""
    masks, lettering = _masks(np.rint(scenes.region(chance, 0))), scenes.text(chance)[0, : SIZE[0], : SIZE[1]]
    covers = (np.rint(lettering) if chance.maybe(0.4) else chance.pick((0, 16, 255), (2, 6, 1)), 128, 128)
    return [[p + m * (cover - p) for p, m, cover in zip(v, masks, covers, strict=True)] for v in versions]


def _fade(chance: Chance, *versions: Planes) -> list[Planes]:
    level = np.clip((np.arange(FRAMES) + chance.between(-3, 10)) / chance.between(8, 30), 0, 1)[:: chance.pick((1, -1))]
    level = level.astype(np.float32)[:, None, None]
    return [[black + level * (p - black) for p, black in zip(v, _BLACK, strict=True)] for v in versions]


def _held(chance: Chance, *versions: Planes) -> list[Planes]:
    """A higher frame rate, made by showing each frame several times."""
    times = (
        (np.arange(FRAMES) + chance.between(0, 4)) / chance.pick((1.25, 2, 2.5, 3, 4, 5), (2, 2, 2, 3, 5, 1))
    ).astype(int)
    return [[plane[times] for plane in planes] for planes in versions]


def _through_codec(chance: Chance, frames: list[Frame]) -> list[Frame]:
    codec = chance.pick(("libx264", "mpeg2video", "mpeg4", "mjpeg"), (13, 2, 2, 3))
    encoder: Any = av.CodecContext.create(codec, "w")
    name = "yuvj420p" if codec == "mjpeg" else "yuv420p"
    encoder.height, encoder.width, encoder.pix_fmt = *SIZE, name
    encoder.time_base, encoder.thread_count = Fraction(1, 25), 1
    options = {} if codec == "mjpeg" else {"g": str(chance.pick((250, chance.whole(4, 10)))), "bf": chance.pick("023")}
    if codec == "libx264":  # its AVX-512 code gives other bytes from run to run
        preset = chance.pick(("superfast", "veryfast", "medium"))
        options |= {"crf": str(chance.whole(12, 28)), "preset": preset, "x264-params": "asm=SSE4.2"}
    else:
        options |= dict.fromkeys(("qmin", "qmax"), str(chance.whole(2, 6)))
    encoder.options = options
    decoder: Any = av.CodecContext.create("h264" if codec == "libx264" else codec, "r")
    decoder.options, decoder.thread_count = {"export_side_data": "+mvs+venc_params"}, 1
    pictures = [pixels.new_picture(frame.planes, name, 8) for frame in frames]
    for time, picture in enumerate(pictures):
        picture.pts = time
    packets = [packet for picture in [*pictures, None] for packet in encoder.encode(picture)]
    decoded = [picture for packet in [*packets, None] for picture in decoder.decode(packet)]
    info = describe(decoded[0], Fraction(1), Fraction(1))
    return [
        replace(to_frame(p, info, 0, 1), codec_vectors=exported_vectors(p), **exported_quantisers(p)) for p in decoded
    ]
