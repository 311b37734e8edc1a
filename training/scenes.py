"""Clean moving pictures of every kind that could be mistaken for noise. Each is (frames, 3, height, width)."""

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from codecfilt.core.arrays import Array
from codecfilt.motion.flow import warp
from training.chance import Chance
from training.sources import Sources, from_rgb

FRAMES, HEIGHT, WIDTH = 12, 128, 160
SIZE = (HEIGHT, WIDTH)
_SIDE = 320  # of the square that a layer is cut from
_PLACES = np.mgrid[:HEIGHT, :WIDTH].astype(np.float32)
_CENTRED = _PLACES - np.array([HEIGHT / 2, WIDTH / 2], np.float32)[:, None, None]
_GREY = np.array([0, 128, 128], np.float32)[:, None, None]


def random_scene(chance: Chance, sources: Sources) -> tuple[Array, bool]:
    """The scene, and whether it is drawn rather than filmed."""
    if chance.maybe(0.1):
        return _drawn(chance), True
    scene = chance.pick((_footage, _collage, _aliased), (36, 48, 16))(chance, sources)
    for probability, addition in ((0.17, _water), (0.09, _foliage), (0.08, _particles), (0.04, _smoke)):
        if chance.maybe(probability):
            scene = addition(chance, scene)
    return _graded(chance, scene), False


def hard_scene(chance: Chance, sources: Sources) -> Array:
    """Only the kinds that are most easily mistaken for noise."""
    kind = chance.pick((_aliased, _particles, _drizzle, _water), (4.5, 1.5, 2, 2))
    if kind is _aliased:
        return _graded(chance, _aliased(chance, sources))
    return _graded(chance, kind(chance, chance.pick((_footage, _collage))(chance, sources)))


def detailed_scene(chance: Chance, sources: Sources) -> Array:
    """Sharp, fine detail in motion, whose imperfect matches look like noise."""
    scene = chance.pick((_footage, _collage, _aliased), (4, 3, 3))(chance, sources)
    detail = scene[:, 0] - ndimage.gaussian_filter(scene[:, 0], (0, 1, 1), truncate=3)
    scene[:, 0] += chance.between(0, 1.5) * detail
    return scene


def everyday_scene(chance: Chance, sources: Sources) -> Array:
    return _graded(chance, chance.pick((_footage, _collage))(chance, sources))


def _footage(chance: Chance, sources: Sources) -> Array:
    clip = chance.pick(chance.pick(sources.clips))
    clip = clip.transpose(0, 1, 3, 2) if chance.maybe(0.25) else clip
    step = min(chance.pick((0, 1, 2, 3, 5), (1, 8, 4, 3, 2)), (len(clip) - 1) // FRAMES)
    times = chance.whole(0, len(clip) - 1 - step * FRAMES) + step * np.arange(FRAMES)[:: chance.pick((1, -1))]
    corners = [(chance.whole(0, clip.shape[2] - HEIGHT), chance.whole(0, clip.shape[3] - WIDTH)) for _ in range(3)]
    cuts = [clip[times, :, y : y + HEIGHT, x : x + WIDTH].astype(np.float32) for y, x in corners]
    return max(cuts, key=lambda cut: np.abs(np.diff(cut[0, 0])).mean())  # flat parts teach little


def _leaves(chance: Chance, outline: bool = False) -> Array:
    """Discs and boxes of all sizes that cover each other, as things in the world do."""
    image = Image.new("RGB", (2 * _SIDE, 2 * _SIDE), _colour(chance))
    draw, smallest = ImageDraw.Draw(image), chance.scale(2, 30)
    for _ in range(int(chance.scale(20, 1500))):
        x, y, radius = *chance.rng.uniform(0, 2 * _SIDE, 2), min(smallest / chance.between(1e-3, 1) ** 0.6, _SIDE / 2)
        box = (x - radius, y - radius * chance.scale(0.2, 1.5), x + radius, y + radius)
        chance.pick((draw.ellipse, draw.rectangle))(box, _colour(chance), "black" if outline else None, 3)
    return from_rgb(np.asarray(image.resize((_SIDE, _SIDE), chance.pick((Image.NEAREST, Image.LANCZOS, Image.BOX)))))


def _colour(chance: Chance) -> tuple[int, ...]:
    return tuple(int(part) for part in np.clip(chance.between(0, 255) + chance.scale(5, 90) * chance.normal(3), 0, 255))


def text(chance: Chance) -> Array:
    image = Image.new("RGB", (_SIDE, _SIDE), _colour(chance))
    draw, size, ink = ImageDraw.Draw(image), chance.whole(7, 24), _colour(chance)
    draw.fontmode = chance.pick(("1", "L"))
    for y in range(0, _SIDE, int(size * chance.between(1.1, 2.5))):
        words = "".join(chance.rng.choice(list(string.ascii_letters + string.digits + " " * 12), chance.whole(5, 70)))
        draw.text((chance.whole(0, 40), y), words, ink, ImageFont.load_default(size))
    return from_rgb(np.asarray(image))


def _fabric(chance: Chance) -> Array:
    """Cloth, carpet, sand or hatching: in one frame, just like noise."""
    blur = chance.pick((0, chance.scale(0.4, 1.6)))
    grain = chance.field((_SIDE, _SIDE), (blur * chance.scale(0.6, 1.7), blur))
    grain += chance.between(0, 1) * chance.field((_SIDE, _SIDE), (chance.scale(0.5, 8), chance.scale(0.5, 3)))
    if chance.maybe(0.3):
        phase = np.tensordot(chance.rng.uniform(-2.2, 2.2, 2), np.indices((_SIDE, _SIDE)), 1)
        grain += 2 * np.sin(phase + 3 * chance.smooth((_SIDE, _SIDE), 25))
    picture = from_rgb(np.full((_SIDE, _SIDE, 3), _colour(chance)) * 0.6 + 50)
    picture[0] += grain * chance.scale(2, 18) + chance.scale(1, 15) * chance.smooth((_SIDE, _SIDE), 30)
    return picture


def still(chance: Chance, sources: Sources, least_zoom: float = 0.35) -> Array:
    """(3, _SIDE, _SIDE), from soft to so sharp that it aliases when it moves."""
    if chance.maybe(0.14):
        return _fabric(chance)
    if chance.maybe(0.22):
        return _leaves(chance) if chance.maybe(0.7) else text(chance)
    if chance.maybe(0.4):
        picture = chance.pick(chance.pick(chance.pick(sources.clips))).astype(np.float32)
    else:
        picture = chance.pick(sources.photographs)
    zoom = chance.scale(least_zoom, 2.4)
    turn = chance.pick((0, np.pi / 2, chance.between(0, 7)))
    matrix = zoom * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    offset = chance.rng.uniform(0.3, 0.7, 2) * picture.shape[1:] - matrix @ [_SIDE / 2, _SIDE / 2]
    planes = [
        ndimage.affine_transform(plane, matrix, offset, (_SIDE, _SIDE), order=1, mode="mirror") for plane in picture
    ]
    return np.array(planes)


def _path(chance: Chance, speed: float) -> Array:
    """For each frame, where each sample lies in a layer: a pan, maybe shaky, turning, zooming or sheared."""
    times = np.arange(FRAMES, dtype=np.float32)[:, None] - FRAMES / 2
    shift = speed * chance.normal(2) * times
    if chance.maybe(0.25):
        shift += chance.scale(0.1, 12) * chance.normal(FRAMES, 2)
    change = np.zeros((2, 2))
    for probability, shape in ((0.22, [[0, -1], [1, 0]]), (0.18, np.eye(2)), (0.1, chance.normal(2, 2))):
        change += chance.maybe(probability) * chance.pick((1, -1)) * chance.scale(0.002, 0.05) * np.array(shape)
    places = np.einsum("tij,jyx->tiyx", (np.eye(2) + times[..., None] * change).astype(np.float32), _CENTRED)
    return places + (shift + _SIDE / 2)[..., None, None]


def sampled(picture: Array, places: Array) -> Array:
    """Each plane of `picture` at `places`, (2, HEIGHT, WIDTH), bicubic."""
    flow = (places - _PLACES).astype(np.float32)
    return np.array([warp(np.ascontiguousarray(plane, np.float32), flow) for plane in picture])


def _filmed(layer: Array, path: Array) -> Array:
    return np.array([sampled(layer, places) for places in path])


def _collage(chance: Chance, sources: Sources) -> Array:
    fixed_camera = chance.maybe(0.35)
    path = (
        np.broadcast_to(_CENTRED + _SIDE / 2, (FRAMES, 2, *SIZE))
        if fixed_camera
        else _path(chance, chance.scale(0.1, 7))
    )
    scene = _filmed(still(chance, sources), path)
    for _ in range(chance.pick((0, 1, 2), (4, 4, 2))):
        cut_out = np.concatenate([still(chance, sources), [chance.smooth((_SIDE, _SIDE), chance.scale(3, 25))]])
        path = _path(chance, chance.scale(0.3, 9))
        moved = _filmed(cut_out, path + _sway(chance, chance.scale(6, 30), chance.scale(0.3, 5)) * chance.maybe(0.5))
        cover = np.clip((moved[:, 3:] - chance.between(0, 1.3)) * 30, 0, 1)
        scene += cover * (moved[:, :3] - scene)
    return _swayed(chance, scene) if chance.maybe(0.12) else scene


def _aliased(chance: Chance, sources: Sources) -> Array:
    """Detail finer than the samples, as in fields and in badly shrunk video. It shimmers as it moves."""
    layer = still(chance, sources, least_zoom=1.1)
    if chance.maybe(0.5):
        layer[0] += chance.between(0.3, 1) * ((other := still(chance, sources, least_zoom=1.3)[0]) - other.mean())
    stride = np.array([chance.between(1.05, 1.9), chance.between(1, 1.7)], np.float32)[:, None, None]
    path = (_path(chance, chance.scale(0.15, 3)) - _SIDE / 2) * stride + _SIDE / 2
    if chance.maybe(0.15):  # fields shown as frames, so that the lines bob
        path[1::2, 0] += stride[0] / 2
    return _filmed(layer, np.rint(path) if chance.maybe(0.15) else path)  # the worst scalers take the nearest pixel


def weaving(chance: Chance, scene: Array) -> Array:
    """No frame of a film lies in the gate just as the one before did."""
    shifts = chance.scale(0.1, 1.5) * chance.normal(FRAMES, 2, 1, 1)
    return np.array([sampled(frame, _PLACES + shift) for frame, shift in zip(scene, shifts, strict=True)])


def flickering(chance: Chance, scene: Array) -> Array:
    """Luma's gain changes from frame to frame: as a whole, in patches, or in bands that roll."""
    gain = chance.scale(0.005, 0.08) * chance.field((FRAMES, 1, 1), (chance.pick((0, 0, 2)), 0, 0))
    if chance.maybe(0.4):
        size = chance.scale(20, 80)
        gain = gain + chance.scale(0.005, 0.04) * np.array([chance.smooth(SIZE, size) for _ in range(FRAMES)])
    if chance.maybe(0.2):
        phase = _PLACES[0] / chance.scale(5, 40) + chance.between(0.3, 3) * np.arange(FRAMES)[:, None, None]
        gain = gain + chance.scale(0.01, 0.06) * np.sin(phase)
    scene = scene.copy()
    scene[:, 0] *= 1 + gain
    return scene


def _sway(chance: Chance, size: float, amount: float) -> Array:
    """Displacements that differ from place to place, and change slowly or at random."""
    fields = np.array([[chance.smooth(SIZE, size) for _ in range(2)] for _ in range(FRAMES)])
    fields = ndimage.gaussian_filter1d(fields, chance.pick((0.1, 0.7, 2)), axis=0)
    return fields * (amount / fields.std())


def _swayed(chance: Chance, scene: Array) -> Array:
    size = chance.scale(2, 12)
    sway = _sway(chance, size, min(chance.scale(0.15, 2), size / 3))
    return np.array([sampled(frame, _PLACES + offsets) for frame, offsets in zip(scene, sway, strict=True)])


def region(chance: Chance, whole: float) -> Array:
    """A mask from 0 to 1: with probability `whole` all of the picture, else a side of a line, a box or blobs."""
    if chance.maybe(whole):
        return np.ones(SIZE, np.float32)
    sides = [chance.pick((1, -1)) * _CENTRED[axis] + chance.between(-45, 45) for axis in (0, 1)]
    depth = chance.pick((sides[0], sides[1], np.minimum(*sides), 20 * chance.smooth(SIZE, chance.scale(10, 35))))
    return np.clip(depth / chance.scale(0.3, 20), 0, 1)


def _covered(chance: Chance, scene: Array, texture: Array, whole: float) -> Array:
    """`scene` with a region replaced by `texture`, on a blurred trace of what was there."""
    backdrop = scene if chance.maybe(0.25) else ndimage.gaussian_filter(scene[:1], (0, 0, 8, 8))
    backdrop = backdrop + chance.between(0, 1) * (np.array([120, 128, 128], np.float32)[:, None, None] - backdrop)
    tint = np.array([1, *(chance.scale(0.02, 0.3) * chance.normal(2))], np.float32)[:, None, None]
    return scene + region(chance, whole) * (backdrop + texture[:, None] * tint - scene)


def _water(chance: Chance, scene: Array) -> Array:
    """Ripples of several sizes, foreshortened, that drift and change into others."""
    height, stretch = chance.scale(0.45, 2.5), chance.scale(2, 9) if chance.maybe(0.85) else chance.scale(1, 2)
    life = chance.scale(0.3, 3) if stretch > 2.5 else chance.scale(1, 4)
    shape, waves = (FRAMES, HEIGHT + 32, WIDTH + 32), np.float32(0)
    for octave in range(chance.whole(1, 3)):
        size = height * 2.2**octave
        waves = waves + chance.between(0.3, 1) * chance.field(
            shape, (life * 1.4**octave, size, min(size * stretch, 20))
        )
    if chance.maybe(0.5):  # a surface shows by its slope
        waves = waves - chance.between(0.5, 1) * np.roll(waves, max(round(height), 1), axis=1)
    waves /= waves.std()
    crests = chance.pick((1, -1)) * chance.between(0.05, 0.6)
    waves = np.expm1(crests * waves) / crests
    tilt, drift = chance.between(-0.25, 0.25) * chance.maybe(0.6), chance.scale(0.2, 4) * chance.normal(2) * (0.3, 1)
    bends = chance.between(0, 3) * chance.smooth(SIZE, 15) + tilt * _CENTRED[1]
    frames = []
    for t, picture in enumerate(waves):
        places = _PLACES + np.array([bends + drift[0] * t, np.full(SIZE, drift[1] * t)], np.float32)
        frames.append(ndimage.map_coordinates(picture, places, order=1, mode="grid-wrap"))
    swell = np.exp(chance.between(0.1, 0.5) * chance.smooth(SIZE, chance.scale(6, 30)))
    return _covered(chance, scene, np.array(frames) * swell * chance.scale(3, 22), 0.5)


def _foliage(chance: Chance, scene: Array) -> Array:
    size = chance.scale(0.5, 2)
    blades = chance.field(SIZE, (size * chance.scale(1, 4), size)) + chance.between(0, 1) * chance.smooth(SIZE, 4)
    blades = np.broadcast_to(blades * chance.scale(5, 30), (FRAMES, 1, *SIZE))
    return _covered(chance, scene, _swayed(chance, blades)[:, 0], 0.5)


def _smoke(chance: Chance, scene: Array) -> Array:
    size = chance.scale(2.5, 8)
    clouds = chance.field((FRAMES, *SIZE), (chance.scale(1.5, 4), size, size))
    clouds += 2 * chance.field((FRAMES, *SIZE), (3, 2.5 * size, 2.5 * size))
    return _covered(chance, scene, clouds * chance.scale(4, 20), 0.4)


def _drizzle(chance: Chance, scene: Array) -> Array:
    """Dense and faint, so that it hides the noise most."""
    return _particles(chance, scene, covers=(0.03, 0.3), levels=(7, 40))


def _particles(
    chance: Chance, scene: Array, covers: tuple[float, float] = (0.005, 0.2), levels: tuple[float, float] = (10, 90)
) -> Array:
    """Rain, snow, sparks or glints: new in each frame, or falling. The ranges are of their area and brightness."""
    length = chance.pick((chance.whole(6, 30), chance.whole(2, 4)), (2, 1))
    slant, thickness = chance.between(-0.5, 0.5) * chance.maybe(0.6), chance.scale(0.2, 0.8) if length > 4 else 1.2
    seeds = (chance.rng.random((FRAMES, *SIZE)) < chance.scale(*covers) / length / max(thickness**2 * 8, 1)) * 1.0
    if chance.maybe(0.3):
        seeds = np.array([np.roll(seeds[0], (t * (length + 2), t), (0, 1)) for t in range(FRAMES)])
    seeds *= np.exp(chance.between(0, 0.5) * chance.normal(FRAMES, *SIZE))
    streaks = sum(np.roll(seeds.astype(np.float32), (along, round(along * slant)), (1, 2)) for along in range(length))
    streaks = ndimage.gaussian_filter(streaks, (0, thickness, thickness)) * max(2.5 * thickness, 1)
    scene[:, 0] += streaks * chance.scale(*levels) * region(chance, 0.8)
    return scene


def _drawn(chance: Chance) -> Array:
    """Cartoons and screens: flat colours, lines and text that scroll, jump or are redrawn."""

    def layer() -> Array:
        if chance.maybe(0.2):
            side, shares = chance.pick((1, 2, 4, 8)), chance.between(0.05, 0.5)
            cells = (chance.rng.random((_SIDE // side,) * 2) < shares).repeat(side, 0).repeat(side, 1)
            return from_rgb(np.where(cells[..., None], _colour(chance), _colour(chance)))
        picture = text(chance) if chance.maybe(0.45) else _leaves(chance, chance.maybe(0.6))
        return (
            picture + chance.maybe(0.3) * chance.scale(0.05, 0.4) * (np.arange(_SIDE, dtype=np.float32) - _SIDE / 2) / 2
        )

    def animated() -> Array:
        path, picture = _path(chance, chance.scale(0.2, 8) * chance.maybe(0.7)), layer()
        if chance.maybe(0.2):  # all new in each frame, on the same grid
            path = np.array([_CENTRED + _SIDE / 2 + 8 * chance.rng.integers(-8, 9, (2, 1, 1)) for _ in range(FRAMES)])
        return _filmed(picture, np.rint(path) if chance.maybe(0.6) else path)

    scene = animated()
    if chance.maybe(0.7):
        scene += np.rint(region(chance, 0)) * (animated() - scene)
    return scene


def _graded(chance: Chance, scene: Array) -> Array:
    """Other lenses, exposures and colours."""
    if chance.maybe(0.45):
        blur = chance.scale(0.6, 2)
        detail = scene - ndimage.gaussian_filter(scene, (0, 0, blur, blur), truncate=3)
        scene = scene + chance.pick((-1, chance.between(0.3, 1.8))) * detail
    scene = scene - _GREY
    scene[:, 1:] = scene[:, 1:][:, :: chance.pick((1, -1))] * chance.pick((1, -1)) * chance.scale(0.4, 2)
    scene[:, 1:] += chance.scale(0.01, 0.2) * chance.normal(2, 1, 1) * (scene[:, :1] - 110)
    contrast = chance.scale(0.15, 0.6) if chance.maybe(0.15) else chance.scale(0.7, 1.7)
    middle = scene[:, 0].mean()
    scene *= contrast
    scene[:, 0] += chance.pick((middle, 16 + (middle - 16) * contrast, chance.between(50, 190))) - middle * contrast
    if chance.maybe(0.08):  # lamps, or an exposure that hunts
        scene = flickering(chance, scene)
    return scene + _GREY
