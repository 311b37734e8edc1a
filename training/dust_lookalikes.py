"""Drawn picture that looks like dust: limbs, small fast objects, glints, rain, text and lamps.

Each function changes luma of shape (frames, height, width) in place, in 8-bit levels.
"""

import string
from collections.abc import Callable, Iterator

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from codecfilt.core.arrays import Array
from training.chance import Chance

_OVERSAMPLING = 2  # PIL draws no soft edges
#: Strokes are the points of a line, its width and its shade.
Stroke = tuple[Array, float, float]


def _draw(chance: Chance, luma: Array, strokes: Callable[[float], Iterator[Stroke]]) -> None:
    """Lay the strokes of each moment over its frame, with a camera's motion blur and some texture."""
    size, shutter = (_OVERSAMPLING * luma.shape[2], _OVERSAMPLING * luma.shape[1]), chance.pick((0, 0.15, 0.4))
    texture = 1 + chance.between(0, 0.15) * chance.smooth(luma.shape[1:], chance.scale(1.5, 8))
    for time, frame in enumerate(luma):
        moments, summed = np.unique(time + shutter * np.array([0, 0.5, 1])), np.zeros((2, *frame.shape), np.float32)
        for moment in moments:
            images = Image.new("L", size), Image.new("L", size)
            pens = [ImageDraw.Draw(image) for image in images]
            for points, width, shade in strokes(moment):
                ends, radius = [tuple(point) for point in (_OVERSAMPLING * points).tolist()], _OVERSAMPLING * width / 2
                for pen, value in zip(pens, (int(np.clip(shade, 5, 250)), 255), strict=True):
                    pen.line(ends, value, max(round(2 * radius), 1))
                    for x, y in ends:
                        pen.ellipse((x - radius, y - radius, x + radius, y + radius), value)
            summed += [np.asarray(image.reduce(_OVERSAMPLING)) for image in images]
        frame += (summed[0] * texture - frame * summed[1] / 255) / len(moments)


def _path(chance: Chance, luma: Array, speed: float) -> Callable[[float], Array]:
    """Return a curved path through the picture, as x and y at each moment. It may bounce."""
    middle, when = chance.rng.uniform(0, luma.shape[:0:-1]), chance.between(0, len(luma))
    turn, phase, drift = chance.scale(0.05, 0.7), chance.rng.uniform(0, 7, 2), speed * chance.normal(2) / 2
    swing, bounces = np.minimum(speed / turn, 90) * chance.rng.uniform(0, 1, 2), chance.maybe(0.3)

    def place(time: float) -> Array:
        across, down = np.sin(turn * np.array([1, 1.3]) * time + phase)
        return middle + drift * (time - when) + swing * [across, 1 - 2 * abs(down) if bounces else down]

    return place


def _shade(chance: Chance) -> float:
    return chance.pick((chance.between(15, 50), chance.between(50, 190), chance.between(190, 240)))


def _toward(angle: float, length: float) -> Array:
    return length * np.array([np.sin(angle), np.cos(angle)])


def _figure(chance: Chance, luma: Array) -> Callable[[float], Iterator[Stroke]]:
    """Return someone who walks, runs or waves: a trunk, a head, and four jointed limbs that end in hands and feet."""
    tall, pace = chance.scale(14, 220), chance.scale(0.25, 1.8)
    path, lean = _path(chance, luma, tall * chance.scale(0.01, 0.15)), chance.between(-0.3, 0.3)
    shirt, trousers, skin = _shade(chance), _shade(chance), _shade(chance)
    shirt = trousers if chance.maybe(0.4) else shirt
    swings, phases = chance.rng.uniform(0.2, (1.8, 1.8, 0.9, 0.9)), chance.rng.uniform(0, 7, 4)
    bare, shoes, girth = chance.maybe(0.3), _shade(chance), chance.between(0.6, 1.3)

    def strokes(time: float) -> Iterator[Stroke]:
        hip = path(time)
        neck = hip - _toward(lean, 0.33 * tall)
        for limb, (swing, phase) in enumerate(zip(swings, phases, strict=True)):
            if limb == 1:  # one arm lies behind the trunk
                yield np.array([hip, neck]), 0.19 * tall * girth, shirt
                yield np.array([neck - _toward(lean, 0.15 * tall)] * 2), 0.12 * tall, skin
            root, length, cloth = (neck, 0.18 * tall, shirt) if limb < 2 else (hip, 0.25 * tall, trousers)
            angle = swing * np.sin(pace * time + phase)
            joint = root + _toward(angle, length)
            end = joint + _toward(angle + swing * (0.5 + np.sin(1.4 * pace * time + 2 * phase)) / 1.5, length)
            yield np.array([root, joint]), 0.33 * length * girth, cloth
            yield np.array([joint, end]), 0.25 * length * girth, skin if bare else cloth
            yield np.array([end, end + _toward(2 * angle + 1, 0.2 * length)]), 0.27 * length, (skin, shoes)[limb // 2]

    return strokes


def _flyer(chance: Chance, luma: Array) -> Callable[[float], Iterator[Stroke]]:
    """Return a ball, a tumbling stick, or a bird that beats its wings."""
    path, width, shade = _path(chance, luma, chance.scale(3, 28)), chance.scale(1.5, 11), _shade(chance)
    kind, spin, length = chance.whole(0, 2), chance.scale(0.3, 2.5), chance.scale(2, 14)

    def strokes(time: float) -> Iterator[Stroke]:
        middle = path(time)
        yield np.array([middle, middle + _toward(spin * time, length * (kind == 1))]), width / (1 + kind / 2), shade
        if kind == 2:
            lift = 1.6 + np.sin(spin * time)
            yield np.array([middle + _toward(lift, length), middle, middle + _toward(-lift, length)]), width / 3, shade

    return strokes


def people(chance: Chance, luma: Array) -> None:
    figures = [_figure(chance, luma) for _ in range(chance.whole(1, 7))]
    _draw(chance, luma, lambda time: (stroke for figure in figures for stroke in figure(time)))


def flyers(chance: Chance, luma: Array) -> None:
    things = [_flyer(chance, luma) for _ in range(chance.whole(2, 9))]
    _draw(chance, luma, lambda time: (stroke for thing in things for stroke in thing(time)))


def rain(chance: Chance, luma: Array) -> None:
    """Add many streaks that all lean one way, or flakes that drift."""
    count, speed = round(chance.scale(40, 300)), chance.scale(4, 70)
    starts = chance.rng.uniform(0, luma.shape[:0:-1], (count, 2))
    moves = _toward(chance.between(-0.5, 0.5), speed) * chance.rng.uniform(0.7, 1.3, (count, 1))
    trail, width, contrast = min(chance.between(0.15, 0.5), 25 / speed), chance.scale(0.5, 1.5), chance.scale(30, 150)
    for time, frame in enumerate(luma):
        streaks = np.zeros_like(frame)
        for along in np.linspace(0, trail, round(trail * speed) + 1):
            x, y = ((starts + moves * (time + along)) % luma.shape[:0:-1]).astype(int).T
            streaks[y, x] = 1
        frame += contrast * np.minimum(2 * ndimage.gaussian_filter(streaks, width), 1)


def glints(chance: Chance, luma: Array) -> None:
    """Add the sparkle of water, leaves or metal: highlights that crowd in one area, or flash on bright detail."""
    field = chance.field(luma.shape, (chance.between(0, 0.7), chance.scale(0.6, 1.5), chance.scale(0.6, 3)))
    detail = luma - ndimage.uniform_filter(luma, (1, 7, 7))
    where = detail > np.quantile(detail[0], 0.95) if chance.maybe(0.5) else chance.smooth(luma.shape[1:], 30) > 0.7
    luma += where * np.clip(field - chance.between(1.2, 2), 0, 1) * chance.scale(80, 300)


def text(chance: Chance, luma: Array) -> None:
    """Add counters, and lines of text that stand or roll."""
    lines = []
    for _ in range(chance.whole(1, 7)):
        words = "".join(chance.rng.choice(list(string.ascii_letters + "     "), chance.whole(3, 24)))
        move = chance.pick(((0, 0), (0, -1), (-1, 0))) * np.array(chance.scale(1, 14))
        font, counts = ImageFont.load_default(round(chance.scale(8, 36))), chance.pick((0, 1, 7, 33, 41))
        lines.append((chance.rng.uniform(0, luma.shape[:0:-1]) - move * len(luma) / 2, move, font, words, counts))
    shade, start = chance.pick((16, 235)), chance.whole(0, 9999)
    for time, frame in enumerate(luma):
        pen = ImageDraw.Draw(image := Image.new("L", frame.shape[::-1]))
        for corner, move, font, words, counts in lines:
            pen.text(tuple(corner + move * time), f"{start + counts * time:05}" if counts else words, 255, font, "mm")
        frame += np.asarray(image) / 255 * (shade - frame)


def lamps(chance: Chance, luma: Array) -> None:
    """Add lamps and segments that light for single frames, again and again at one place."""
    for _ in range(chance.whole(2, 8)):
        (y, x), (tall, wide) = chance.rng.integers(luma.shape[1:]), chance.rng.integers(2, 13, 2)
        period, cover = chance.whole(2, 7), np.zeros_like(luma[0])
        cover[y : y + tall, x : x + wide] = 1
        lit = luma[chance.whole(0, period - 1) :: period]
        lit += ndimage.gaussian_filter(cover, chance.pick((0, 0.7, 1.5))) * (chance.pick((20, 235), (1, 3)) - lit)


def writhing(chance: Chance, luma: Array) -> None:
    """Bend a part of the picture to and fro, as cloth, faces and leaves do, faster than block motion can follow."""
    shape, size, pace = luma.shape[1:], chance.scale(8, 30), chance.scale(0.4, 1.8)
    reach = np.clip(chance.smooth(shape, 40) + 0.3, 0, 1) * chance.scale(2, 10)
    fields = np.reshape([reach * chance.smooth(shape, size) for _ in range(4)], (2, 2, *shape))
    for time, frame in enumerate(luma):
        moved = np.indices(shape) + fields[0] * np.sin(pace * time) + fields[1] * np.cos(1.3 * pace * time)
        frame[:] = ndimage.map_coordinates(frame, moved, order=1, mode="nearest")


def traffic(chance: Chance, luma: Array) -> None:
    """Add hard-edged bodies with bars and highlights, which pass each other and come nearer."""
    bodies = []
    for _ in range(chance.whole(2, 6)):
        size, slant = chance.scale(15, 120), chance.pick((0, np.pi / 2)) + chance.between(-0.15, 0.15)
        parts = [(np.array([_toward(slant, -size / 3), _toward(slant, size / 3)]), size * 0.6, _shade(chance))]
        for _ in range(chance.whole(3, 12)):
            start, angle = size * 0.3 * chance.normal(2), slant + chance.pick((0, np.pi / 2, chance.between(0, 3)))
            ends = np.array([start, start + _toward(angle, size * chance.scale(0.02, 1))])
            parts.append((ends, chance.scale(0.7, 9), _shade(chance)))
        bodies.append((_path(chance, luma, chance.scale(1, 22)), chance.between(-0.06, 0.06), parts))

    def strokes(time: float) -> Iterator[Stroke]:
        for path, growth, parts in bodies:
            scale = np.exp(growth * (time - len(luma) / 2))
            yield from ((path(time) + scale * ends, scale * width, shade) for ends, width, shade in parts)

    _draw(chance, luma, strokes)


#: Each with the chance that a scene has it.
KINDS = {writhing: 0.2, traffic: 0.25, people: 0.45, flyers: 0.3, glints: 0.07, rain: 0.05, text: 0.12, lamps: 0.08}
