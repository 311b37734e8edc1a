"""Examples for the choice of frame types: short clips, and what x264 made of each with many patterns of B-frames."""

import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from benchmarks import encodes
from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame, bare
from codecfilt.core.motion_field import BLOCK
from codecfilt.core.settings import Settings
from codecfilt.core.target import Target
from codecfilt.media.video import FrameProps
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.steering.offsets import with_offsets
from codecfilt.steering.residuals import LONGEST_MINI_GOP
from training import footage
from training.chance import Chance
from training.footage import Clip

FRAMES = 41  # a keyframe, and as many frames as x264 looks ahead
#: The examples of each kind: first those from cameras and libraries, then those from the web.
RECORDED, FROM_THE_WEB = 2000, 250
MOST_FRAMES = 200  # of each clip that they are cut from
_SHAPE = (192, 320)  # in a smaller picture, long runs of B-frames do better than they do in real ones
_RATES = {2: 2, 8: 8, 15: 10, 24: 20, 30: 40, 60: 15}  # frames a second, and how often each is drawn
_CRF_STEP = 4  # the second encode that measures how size trades against quality is this much leaner
# The change in the logarithm of the size for one dB. One short encode can show anything, so it is held within these.
_SLOPES = (0.08, 0.6)
# The score is of PSNR as a mean over frames, PSNR of the mean error, and PSNR of the worst twentieth of the blocks.
# The last two keep the choice from starving some frames, or what moves. VMAF agrees with them, and is slow.
_SCORE_WEIGHTS = (0.6, 0.15, 0.25)

#: The lengths of a clip's mini-GOPs. Each is that many frames: B-frames, and then a P-frame.
Pattern = tuple[int, ...]


@dataclass
class Example:
    source: list[Frame]
    filtered: list[Frame]
    target: Target
    #: Which clip it was cut from.
    clip: int
    #: The pattern that x264 chooses by itself; None if that has a keyframe.
    own_pattern: Pattern | None = None
    slopes: Array = field(default_factory=lambda: np.zeros(3))
    #: For each pattern that was tried: the logarithm of the size, and the three scores in dB.
    results: dict[Pattern, Array] = field(default_factory=dict)

    def cost(self, pattern: Pattern) -> float:
        """Return the logarithm of the size at equal quality, but for a constant."""
        size, *scores = self.results[pattern]
        return float(size - (self.slopes * scores) @ _SCORE_WEIGHTS)

    def encode(self, pattern: Pattern) -> None:
        if pattern not in self.results:
            types = " " + "".join("B" * (length - 1) + "P" for length in pattern)
            self.results[pattern] = self.scored(self.target.crf, types=types, params=f"bframes={LONGEST_MINI_GOP - 1}")[
                0
            ]

    def scored(self, crf: float, **how: str) -> tuple[Array, list[Frame]]:
        size, decoded = encodes.through_encoder(self.filtered, self.target.codec, crf, int(self.target.rate), **how)
        errors = [
            np.square(np.subtract(*([f.planes[index] for f in side] for side in (decoded, self.source)), dtype="f4"))
            for index in range(3)
        ]
        by_frame = np.array([plane.mean(axis=(1, 2)) for plane in errors]) + 255**2 / 1e6
        rows = errors[0].reshape(-1, BLOCK, errors[0].shape[2]).mean(axis=1)
        blocks = np.sort(rows.reshape(-1, BLOCK).mean(axis=1))
        planes = np.log10(by_frame).mean(axis=1), np.log10(by_frame.mean(axis=1))
        logs = (
            *(np.average(each, weights=(6, 1, 1)) for each in planes),
            np.log10(blocks[-len(blocks) // 20 :].mean() + 0.01),
        )
        return np.array([np.log(size), *(-10 * np.array(logs))]), decoded


def pattern_of(frames: list[Frame]) -> Pattern:
    """Return the mini-GOPs that these decoded frames were coded in, with any longer ones cut."""
    anchors = [0, *(number for number, frame in enumerate(frames[1:-1], 1) if frame.kind != "B"), len(frames) - 1]
    lengths = [b - a for a, b in itertools.pairwise(anchors)]
    return tuple(
        part
        for length in lengths
        for part in [LONGEST_MINI_GOP] * (length // LONGEST_MINI_GOP) + [length % LONGEST_MINI_GOP]
        if part
    )


def _fitted(lengths: list[int]) -> Pattern:
    """Return the first of `lengths` that fill an example, the last of them cut short."""
    ends = np.minimum(np.cumsum([0, *lengths]), FRAMES - 1)
    return tuple(int(length) for length in np.diff(ends) if length)


def varied(chance: Chance, pattern: Pattern, share: float) -> Pattern:
    """Return the pattern with about this share of its mini-GOPs split in two, or joined to the one before."""
    lengths: list[int] = []
    for length in pattern:
        if not chance.maybe(share):
            lengths.append(length)
        elif lengths and lengths[-1] + length <= LONGEST_MINI_GOP and chance.maybe(0.6):
            lengths[-1] += length
        else:
            first = chance.pick((length // 2, chance.whole(0, length)))
            lengths += [first, length - first]
    return _fitted(lengths)


def _first_patterns(chance: Chance, example: Example) -> list[Pattern]:
    """Return steady patterns, random ones, and those of the source and of x264 with variations."""
    steady = (chance.pick((1, 2)), chance.pick((2, 3)), 4, chance.pick((5, 6, 7)), LONGEST_MINI_GOP)
    patterns = [_fitted([chance.pick((length, chance.whole(1, length)))] + [length] * FRAMES) for length in steady]
    patterns.append(_fitted([chance.whole(1, LONGEST_MINI_GOP) for _ in range(FRAMES)]))
    if any(frame.kind == "B" for frame in example.source):
        patterns += [known := pattern_of(example.source), varied(chance, known, 0.7)]
    return patterns + [example.own_pattern] * bool(example.own_pattern)


def _compressed(chance: Chance, frames: list[Frame]) -> list[Frame]:
    """As a phone, an action camera, an editor or a web service would have stored it."""
    structure = chance.pick(
        (
            f"bframes=0:keyint={chance.pick((8, 15, 30, 250))}",
            f"bframes={chance.pick((1, 2, 3))}:b-adapt=0:b-pyramid={chance.pick(('none', 'normal'))}",
            f"bframes={chance.pick((3, 3, 5, 7))}",
            "keyint=1",
        ),
        (8, 5, 6, 1),
    )
    is_camera = chance.maybe(0.4)  # a camera's encoder looks no frame ahead, and spends many bits
    crf, params = chance.whole(12, 24) if is_camera else chance.whole(16, 30), structure + ":mbtree=0" * is_camera
    preset = chance.pick(("veryfast", "medium"))
    return encodes.through_encoder(frames, "libx264", crf, params=params, preset=preset)[1]


def _from_the_web(chance: Chance, clip: Clip) -> list[Frame]:
    """Lively video that was compressed hard. It is cheapest to encode again with the very types that it had.

    Sources without B-frames are left out: they would teach the network to keep a phone's P-frames, which costs a fifth.
    """
    scene = footage.filmed(chance, clip, _SHAPE, FRAMES, pace=chance.pick((1, 2, 4, 6)))
    if chance.maybe(0.4):
        scene = footage.with_parallax(chance, scene)
    if chance.maybe(0.5):
        blur = chance.scale(0.7, 3)
        scene = [ndimage.gaussian_filter(plane, (0, blur, blur)) for plane in scene]
    params = chance.pick(("bframes=3", "bframes=3:b-bias=-60"), (3, 2))
    return encodes.through_encoder(footage.as_frames(scene, 8), "libx264", chance.whole(24, 37), params=params)[1]


def _recorded(chance: Chance, clip: Clip, others: list[Clip]) -> list[Frame]:
    count = FRAMES + LONGEST_MINI_GOP  # so that the source's own mini-GOPs can start anywhere
    is_still, pace = chance.maybe(0.12), chance.pick((1, 2, 4), (15, 3, 2))
    scene = footage.filmed(chance, clip, _SHAPE, count, is_still, pace)
    if not is_still and chance.maybe(0.3):
        scene = footage.with_parallax(chance, scene)
    if chance.maybe(0.85 if is_still else 0.15):
        scene = footage.with_an_object(chance, scene, footage.filmed(chance, chance.pick(others), _SHAPE, count))
    scene = footage.in_other_light(chance, scene)
    if chance.maybe(0.9 if is_still else 0.4):
        scene = footage.with_noise(chance, scene, 5)
    frames = footage.as_frames(scene, 8)
    if chance.maybe(0.1):  # brought to a higher frame rate by repeats
        slowing = chance.pick((1.2, 1.25, 2, 2.5, chance.scale(1.05, 4)))
        frames = [frames[int(number / slowing)] for number in range(count)]
    if chance.maybe(0.55):
        frames = _compressed(chance, frames)
    frames = list(map(bare, frames)) if chance.maybe(0.15) else frames  # a pipe does not tell the source's types
    return frames[chance.pick((0, chance.whole(0, LONGEST_MINI_GOP))) :][:FRAMES]


def make(number: int, clips: list[Clip]) -> Example:
    chance, clip = Chance(number, FRAMES), number % len(clips)
    source = _recorded(chance, clips[clip], clips) if number < RECORDED else _from_the_web(chance, clips[clip])
    target = Target("libx264", chance.whole(17, 33), chance.pick(list(_RATES), list(_RATES.values())))
    with Pipeline(Settings(threads=1)) as pipeline:
        pipeline.target = target
        props = FrameProps(0, 1, frame_type="B")  # so that each gets the offsets that it would have as a B-frame
        filtered = [Frame(frame.planes, kind=frame.kind, props=props) for frame in pipeline.filter(iter(source), 8)]
    example = Example(source, list(with_offsets(iter(filtered), target)), target, clip)
    result, decoded = example.scored(target.crf)
    steps = result - example.scored(target.crf + _CRF_STEP)[0]
    example.slopes = np.clip(steps[0] / np.maximum(steps[1:], 1e-3), *_SLOPES)
    if not any(frame.kind == "I" for frame in decoded[1:]):
        example.own_pattern = pattern_of(decoded)
    for pattern in _first_patterns(chance, example):
        example.encode(pattern)
    return example
