"""Examples for the judge of dust: the specks that the rules propose in short scenes, of which some are added dust."""

import itertools
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks import encodes
from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame, from_levels
from codecfilt.core.workers import Workers
from codecfilt.dsp.canvas import LEVEL, MARGIN
from codecfilt.motion.tracker import MotionTracker
from codecfilt.repair import dust_judge, dust_proposals, groups
from codecfilt.repair.specks import AREA, CONTRAST, FIRST
from training import dust_lookalikes
from training.chance import Chance

FRAMES = 13
SIZE = (176, 240)
#: Patches are stored as bytes, in this many steps to the unit.
STEPS = 127 / dust_judge.LAYER_LIMIT
_MOST_FRAMES = 120  # of each clip, to bound memory
_MOST_ROWS = 720  # larger clips are shrunk once, to save time
_MOST_OF_A_KIND = {True: 40, False: 70}  # of dust and of picture from one scene, so that no scene rules
_MOST_PROPOSED = 400  # from one frame, of which twenty are drawn
_DUST_PART = 0.5  # a speck is dust if this much of its contrast was added
_PICTURE_PART = 0.15  # and picture if under this much was; those between are left out


class Examples(NamedTuple):
    #: (specks, views, rows, columns, layers).
    patches: Array
    facts: Array
    is_dust: Array
    #: The root of a speck's energy, in levels.
    strength: Array


def load(path: Path) -> list[Image.Image]:
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        shrink = max(min(stream.height, stream.width) / _MOST_ROWS, 1)
        size = round(stream.width / shrink), round(stream.height / shrink)
        pictures = itertools.islice(container.decode(stream), _MOST_FRAMES)
        return [Image.fromarray(each.reformat(*size, "gray", threads=1).to_ndarray().copy()) for each in pictures]


def _filmed(chance: Chance, clip: list[Image.Image]) -> Array:
    """Return a part of `clip` at another size and speed, by a camera that may pan or shake."""
    step = min(chance.pick((1, 2, 3, 5, 8)), max(len(clip) // 6, 1))
    times = chance.whole(0, len(clip)) + step * np.arange(FRAMES)
    times = np.abs(times % (2 * len(clip) - 2) - len(clip) + 1)  # a short one is played to and fro
    whole = np.array(clip[0].size[::-1])
    most = min(whole / SIZE)
    size = np.multiply(SIZE, 0.98 * min(chance.scale(0.8, 5), most))
    path = chance.pick((0, 0.4, 1.5)) * chance.normal(FRAMES, 2)
    path += chance.maybe(0.4) * np.cumsum(chance.scale(1, 14) * chance.field((FRAMES, 2), (3, 0)), axis=0)
    corners = np.clip(chance.rng.uniform(0, whole - size) + path - path.mean(axis=0), 0, whole - size)
    boxes = np.concatenate([corners[:, ::-1], (corners + size - 1e-3)[:, ::-1]], axis=1).tolist()
    luma = np.array([clip[t].resize(SIZE[::-1], Image.BICUBIC, box) for t, box in zip(times, boxes, strict=True)], "f4")
    luma = luma[::-1] if chance.maybe(0.5) else luma
    luma = 255 - luma if chance.maybe(0.15) else luma
    return np.clip(luma.mean() + chance.between(-30, 30) + (luma - luma.mean()) * chance.scale(0.6, 1.7), 10, 245)


def _with_a_passer_by(chance: Chance, luma: Array, other: Array) -> None:
    """Let shapes that show `other` cross the scene, and cover and uncover it."""
    cover = np.clip((chance.smooth(SIZE, chance.scale(4, 30)) - chance.between(0.5, 1.5)) * chance.scale(3, 30), 0, 1)
    path = np.cumsum(chance.scale(2, 16) * chance.field((FRAMES, 2), (chance.scale(1, 5), 0)), axis=0).astype(int)
    for ours, theirs, shift in zip(luma, other, path, strict=True):
        ours += np.roll(cover, shift, (0, 1)) * (np.roll(theirs, shift, (0, 1)) - ours)


def _speck(chance: Chance) -> Array:
    """Return how far one speck covers each pixel of a square: a crumb, a hair, a short scratch or a blotch."""
    cover, kind = np.zeros((64, 64), np.float32), chance.pick(("crumb", "hair", "scratch", "blotch"), (4, 2, 2, 3))
    if kind == "blotch":
        (down, across), radii = np.ogrid[-32:32, -32:32], chance.scale(0.8, 8) * np.exp(0.35 * chance.normal(2))
        distance = np.hypot(down / radii[0], (across + chance.between(-1, 1) * down) / radii[1])
        distance += chance.pick((0, 0.25)) * chance.field(cover.shape, 2)
        box = chance.maybe(0.1)
        distance = np.maximum(abs(down) / radii[0], abs(across) / radii[1]) if box else distance
        return np.clip((1.2 - distance) * (20 if box else chance.scale(1, 5)), 0, 1)
    if kind == "crumb":
        moves = chance.scale(0.5, 1.3) * chance.normal(round(chance.scale(1, 50)), 2)
    else:
        upright = kind == "scratch" and chance.maybe(0.6)
        angles = chance.between(-0.2, 0.2) if upright else chance.between(0, 7)
        angles += np.cumsum((0.02 if kind == "scratch" else 0.25) * chance.normal(round(chance.scale(6, 80))))
        moves = 0.7 * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    path = np.cumsum(moves, axis=0)
    cover[tuple((path - path.mean(axis=0) + 32).clip(2, 61).astype(int).T)] = 1
    blur = chance.scale(0.4, 1.3)
    return np.minimum(ndimage.gaussian_filter(cover, blur) * blur * chance.between(2, 4), 1)


def _dusted(chance: Chance, luma: Array) -> Array:
    padded, rate, extreme = np.pad(luma, ((0, 0), (32, 32), (32, 32))), chance.scale(1.5, 7), chance.maybe(0.6)
    dropouts, impulses = chance.maybe(0.08), chance.maybe(0.03) * chance.scale(0.001, 0.06)
    for frame in padded:
        for y, x in chance.rng.integers(SIZE, size=(chance.rng.poisson(rate), 2)):
            shade = chance.pick((chance.between(5, 40), chance.between(205, 250)))
            shade = shade if extreme or chance.maybe(0.5) else chance.between(20, 235)
            if dropouts:
                frame[32 + y :, 32 + x :][: chance.pick((1, 2), (3, 1)), : chance.whole(6, 100)] = shade
            else:
                under = frame[y : y + 64, x : x + 64]
                under += _speck(chance) * min(chance.between(0.45, 1.25), 1) * (shade - under)
        hit = chance.rng.random(frame.shape) < impulses if impulses else np.zeros(frame.shape, bool)
        frame[hit] = chance.rng.uniform(0, 255, hit.sum())
    return padded[:, 32:-32, 32:-32]


def _scene(chance: Chance, clips: list[list[Image.Image]]) -> tuple[list[Frame], Array]:
    """Return the frames as they were recorded, and what the dust added to them."""
    detail = [np.diff(np.asarray(clip[-1], int)[::16]).std() for clip in clips]  # a bare sky teaches little
    clean = _filmed(chance, chance.pick(clips, detail))
    if chance.maybe(0.15):
        _with_a_passer_by(chance, clean, _filmed(chance, chance.pick(clips)))
    for add, probability in dust_lookalikes.KINDS.items():
        if chance.maybe(probability):
            add(chance, clean)
    if chance.maybe(0.4):  # a soft lens
        clean = ndimage.gaussian_filter(clean, (0, *[chance.scale(0.4, 1.3)] * 2))
    clean *= 1 + chance.pick((0, 0.02)) * chance.normal(FRAMES, 1, 1)
    added = _dusted(chance, clean) - clean
    if chance.maybe(0.3):  # a copy of a copy, whose dust is soft too
        added = ndimage.gaussian_filter(added, (0, *[chance.scale(0.5, 1.2)] * 2))
    grain = chance.pick((0, chance.scale(0.5, 1.2)))
    luma = clean + added + chance.scale(0.4, 7) * chance.field(clean.shape, (0, grain, grain))
    grey = np.full((SIZE[0] // 2, SIZE[1] // 2), 128, np.uint8)
    frames = [Frame((from_levels(plane, 8), grey, grey)) for plane in luma]
    if chance.maybe(0.4):
        frames = encodes.through_encoder(frames, "libx264", chance.whole(14, 30), preset="veryfast")[1]
    return frames, added


def make(seed: int, clips: list[list[Image.Image]]) -> Examples | None:
    chance = Chance(seed)
    frames, added = _scene(chance, clips)
    proposer, rows, first = dust_proposals.Proposer(Workers(1)), [], 0
    for group in groups.groups(MotionTracker("search", chance.maybe(0.1)).track(frames)):
        for place in (place for place in group.own if dust_proposals.has_neighbours(group, place)):
            around, table, places, facts, _ = proposer.propose(group, place, 0, _MOST_PROPOSED)
            strengths = np.sqrt(table[:, AREA]) * np.abs(table[:, CONTRAST]) / LEVEL
            for index in np.argsort(-strengths * chance.rng.random(len(table)))[:20]:
                y, x = (places[table[index, FIRST] :][: table[index, AREA]] - MARGIN).T
                part = added[first + place, y, x].mean() * LEVEL / table[index, CONTRAST]
                if part > _DUST_PART or abs(part) < _PICTURE_PART:
                    rows.append((_patches(around, table[index]), facts[index], part > _DUST_PART, strengths[index]))
        first += len(group.own)
    rows.sort(key=lambda row: -row[3] * chance.between(0, 1))
    kept = [row for kind, most in _MOST_OF_A_KIND.items() for row in [r for r in rows if r[2] == kind][:most]]
    return Examples(*map(np.array, zip(*kept, strict=True))) if kept else None


def _patches(around: dust_judge.Neighbourhood, speck: Array) -> Array:
    views = [dust_judge.new_patch() for _ in dust_judge.POOLS]
    for pool, patch in zip(dust_judge.POOLS, views, strict=True):
        dust_judge.cut_patch(around, speck, pool, patch)
    return np.rint(np.array([view.layers for view in views]) * STEPS).astype(np.int8)
