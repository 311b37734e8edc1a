"""Short clips as people have them, cut from real footage. A scene is a list of planes, each (frames, rows, columns)."""

import itertools
from pathlib import Path

import av
import numpy as np
from scipy import ndimage

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame, from_levels
from codecfilt.media import pixels
from training.chance import Chance

Clip = list[tuple[Array, ...]]


def load(paths: list[Path], most_frames: int) -> list[Clip]:
    """Pictures are converted on one thread, here and below: a forked worker would wait for the others forever."""
    clips = []
    for path in paths:
        with av.open(str(path)) as container:
            pictures = itertools.islice(container.decode(video=0), most_frames)
            clips.append(
                [tuple(map(np.array, pixels.read_planes(p.reformat(format="yuv420p", threads=1), 8))) for p in pictures]
            )
    return clips


def filmed(
    chance: Chance, clip: Clip, shape: tuple[int, int], count: int, is_still: bool = False, pace: int = 1
) -> list[Array]:
    """A part of `clip` as it is, or at another size and speed and by a camera that moves. Planes are in levels.

    `pace` is a factor on all its motion.
    """
    height, width = clip[0][0].shape
    step = min(chance.pick((1, 2, 3), (6, 2, 1)), max(len(clip) // count, 1))
    step *= pace
    times = chance.whole(0, max(len(clip) - step * count, 0)) + step * np.arange(count)
    times = np.abs((times + len(clip) - 1) % (2 * len(clip) - 2) - len(clip) + 1)  # a short one is played back
    times[:] = times[0] if is_still else times
    as_it_is = chance.maybe(0.45)
    zoom = min(1 if as_it_is else chance.scale(0.5, 5), height / shape[0], width / shape[1])
    size = np.array(shape) * zoom // 2 * 2
    path = np.zeros((count, 2))
    if not (as_it_is or is_still) and chance.maybe(0.4):
        path = np.cumsum(pace * zoom * chance.scale(0.5, 8) * chance.field((count, 2), (chance.scale(1, 8), 0)), axis=0)
    room, frames = np.array([height, width]) - size, []
    corners = np.clip(chance.rng.uniform(0, room) // 16 * 16 + path - path.mean(axis=0), 0, room) // 2 * 2
    for time, corner in zip(times, corners.astype(int), strict=True):
        (top, left), (bottom, right) = corner, corner + size.astype(int)
        cuts = [p[top >> s : bottom >> s, left >> s : right >> s] for p, s in zip(clip[time], (0, 1, 1), strict=True)]
        picture = pixels.new_picture(cuts, "yuv420p", 8).reformat(*shape[::-1], interpolation="BICUBIC", threads=1)
        frames.append(pixels.read_planes(picture, 8))
    return [np.array(plane, np.float32) for plane in zip(*frames, strict=True)]


def with_an_object(chance: Chance, scene: list[Array], other: list[Array]) -> list[Array]:
    """Shapes that show `other` cross the scene, and cover and uncover it."""
    shape = chance.smooth(scene[0].shape[1:], chance.scale(8, 50)) - chance.between(0.2, 1.2)
    cover = np.clip(shape * chance.scale(3, 40), 0, 1)
    path = np.cumsum(chance.scale(0.5, 5) * chance.field((len(scene[0]), 2), (chance.scale(2, 10), 0)), axis=0).astype(
        int
    )
    for index, (ours, theirs) in enumerate(zip(scene, other, strict=True)):
        step = 2 if index else 1
        for time, shift in enumerate(path):
            mask = np.roll(cover, 2 * shift, (0, 1))[::step, ::step]
            ours[time] += mask * (np.roll(theirs[time], 2 * shift // step, (0, 1)) - ours[time])
    return scene


def with_parallax(chance: Chance, scene: list[Array]) -> list[Array]:
    """Parts of the scene move against each other, as when the camera walks, turns or zooms."""
    count, *shape = scene[0].shape
    flow = np.array([chance.smooth(shape, chance.scale(40, 300)) for _ in range(2)])
    course = np.cumsum(chance.scale(0.1, 1.5) * chance.field((count,), chance.scale(2, 12)))
    for plane, step in zip(scene, (1, 2, 2), strict=True):
        for picture, reach in zip(plane, course - course.mean(), strict=True):
            places = np.indices(picture.shape) + flow[:, ::step, ::step] * reach / step
            picture[:] = ndimage.map_coordinates(picture, places, order=3 if step == 1 else 1, mode="mirror")
    return scene


def in_other_light(chance: Chance, scene: list[Array]) -> list[Array]:
    """Some scenes become darker or brighter, and a few fade in or out."""
    light = np.ones((len(scene[0]), 1, 1), np.float32) * (chance.scale(0.25, 1.5) if chance.maybe(0.3) else 1)
    if chance.maybe(0.08):
        light *= np.linspace(chance.between(0, 0.6), 1, len(light))[:: chance.pick((1, -1)), None, None]
    return [black + (plane - black) * light for plane, black in zip(scene, (16, 128, 128), strict=True)]


def with_noise(chance: Chance, scene: list[Array], most_sigma: float) -> list[Array]:
    """A camera's noise: white or coarse, and sometimes correlated from frame to frame."""
    blur = chance.pick((0, chance.scale(0.5, 2)))
    sigma, correlation = chance.scale(0.3, most_sigma), chance.pick((0, 0.7), (3, 1))
    levels = sigma * np.array([1, *[chance.scale(0.2, 1)] * 2])
    return [
        p + level * chance.field(p.shape, (correlation, blur, blur)) for p, level in zip(scene, levels, strict=True)
    ]


def as_frames(scene: list[Array], depth: int) -> list[Frame]:
    return [Frame(tuple(from_levels(plane, depth) for plane in planes), depth) for planes in zip(*scene, strict=True)]
