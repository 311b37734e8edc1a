"""A small convolutional network that tells dust from picture. training/dust_judge.py makes its weights.

It sees each speck twice: close up, and with three times as much around it, where a fast object shows in the frames
before and after. A few numbers go with that, among them how well other frames match the speck.
"""

import functools
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.workers import Workers
from codecfilt.dsp.canvas import BITS, LEVEL, MARGIN, PEAK
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import Vec, load16, load32, maximum, minimum, prefetch, store
from codecfilt.repair.specks import AREA, COLUMN, CONTRAST, DISCORD, EXTREME, FIRST, ROW, SHADE, Pictures

#: Four 3 x 3 convolutions of stride 2 bring a patch of this side down to its middle, with no padding.
SIDE = 31
#: The side of the square of pixels that is averaged into one sample, in each view.
POOLS = (1, 3)
#: Each is a difference of the frame from something. In the mirrored one, an object on a straight path meets itself.
LAYERS = ("middle", "both", "first", "second", "first unmoved", "second unmoved", "second unmoved, mirrored")
#: Layers count in the speck's own extreme, and are clipped here so that a strong edge nearby does not drown it.
LAYER_LIMIT = 2.0
FACTS = (
    *("area", "contrast", "against noise", "discord", "shade", "sign", "one-sided", "edge", "zoom"),
    *(f"{rank} match in further frames" for rank in ("best", "second", "third")),
    *(f"{rank} match in {kind} neighbours" for kind in ("moved", "unmoved") for rank in ("better", "worse")),
)
_SAMPLES_ACROSS = 12  # a larger speck is seen from further off, so that it is about this wide
_COMPARED_PIXELS = 16  # pixels that are compared to recognise a speck in another frame
_RING_DISTANCE = 3  # the distance of the ring around a speck, in pixels; it lies beyond the speck's soft edge
_UNLIKE = 1.5  # matching errors are clipped at this many times the speck's contrast
_LANES = 16
_LINE = 32  # a cache line holds this many pixels of a canvas
# Rows are prefetched this far ahead, since the hardware prefetcher cannot follow a walk down a narrow patch.
_ROWS_AHEAD = 8
_SPECKS_AHEAD = 2  # The rows of a speck are prefetched this many specks ahead.
_LEVEL_BITS = BITS - 8
_REACH = 16  # A speck's match is searched this many pixels each way, so that a row of shifts fills one SIMD vector.


class Neighbourhood(NamedTuple):
    """What is known around the specks of one plane."""

    pictures: Pictures
    #: The two neighbours on canvases, without motion compensation.
    unmoved: tuple[Array, Array]


@functools.cache
def shipped_weights() -> dict[str, Array]:
    """Return the layers by name. Each is (inputs + 1, outputs), with the bias in its last row."""
    with (resources.files(__package__) / "dust_judge.npz").open("rb") as file, np.load(file) as stored:
        assert stored["inputs"].tolist() == [*LAYERS, *FACTS], "the weights were trained on other inputs"
        return {name: stored[name].astype(np.float32) for name in stored if name != "inputs"}


def log_odds(around: Neighbourhood, table: Array, facts: Array, workers: Workers) -> Array:
    """Return for each speck the logarithm of the odds that it is dust."""
    weights, seen = shipped_weights(), workers.map(functools.partial(_embeddings, around, table), POOLS)
    hidden = np.maximum(_dense(np.concatenate([*seen, facts], axis=1), weights["hidden"]), 0)
    return _dense(hidden, weights["last"])[:, 0]


def _embeddings(around: Neighbourhood, table: Array, pool: int) -> Array:
    """Return what the convolutions make of one view of each speck."""
    layers = tuple(shipped_weights()[f"view {pool}, layer {number}"] for number in range(4))
    maps = tuple(np.empty((SIDE >> n, SIDE >> n, each.shape[1]), np.float32) for n, each in enumerate(layers, 1))
    seen = np.empty((len(table), layers[-1].shape[1]), np.float32)
    _see(around, table, pool, layers, new_patch(), maps, seen)
    return seen


def _dense(values: Array, weights: Array) -> Array:
    """Apply a dense layer.

    It uses einsum and not matmul, since BLAS may sum in an order that depends on its threads.
    """
    return np.einsum("ni,io->no", values, weights[:-1]) + weights[-1]  # type: ignore[no-any-return]


def facts_of(
    around: Neighbourhood,
    table: Array,
    places: Array,
    planes: Sequence[Array],
    depth: int,
    ends: bool,
    workers: Workers,
) -> Array:
    """Return FACTS for each speck. `planes` are its own and further ones; at `ends` its neighbours lie on one side."""
    pictures = around.pictures
    search = functools.partial(_least_errors, pictures.now, table, places)
    matches = np.reshape(workers.map(search, (pictures.first, pictures.second, *around.unmoved)), (2, 2, len(table)))
    contrast, errors = np.abs(table[:, CONTRAST]), np.full((len(planes) + 2, len(table)), np.inf, np.float32)
    for other, row in zip(planes[1:], errors, strict=False):
        _compare(planes[0], other, table, places, row)
    likeness = np.minimum(np.sort(errors, axis=0)[:3] * (LEVEL / (1 << depth - 8)) / contrast, _UNLIKE)
    y, x = table[:, ROW] - MARGIN, table[:, COLUMN] - MARGIN
    edge = np.min([y, x, pictures.height - 1 - y, pictures.width - 1 - x], axis=0)
    columns = (
        np.log(table[:, AREA]) / 3,
        np.log(contrast / (30 * LEVEL)),
        np.log(contrast / (8 * pictures.sigma)),
        np.minimum(table[:, DISCORD] / contrast, _UNLIKE),
        np.sign(table[:, CONTRAST]) * (2 * table[:, SHADE] / PEAK - 1),
        np.sign(table[:, CONTRAST]),
        np.full(len(table), ends),
        1 - np.minimum(edge / SIDE, 1),
        np.log(1 + np.sqrt(table[:, AREA]) // _SAMPLES_ACROSS),
        *likeness,
        *np.minimum(np.sort(matches, axis=1).reshape(4, -1) / contrast, _UNLIKE),
    )
    return np.stack(columns, axis=1, dtype=np.float32)


def _least_errors(now: Array, table: Array, places: Array, other: Array) -> Array:
    _search(now, other, table, places, np.empty(2 * _REACH, np.int16), errors := np.empty(len(table), np.float32))
    return errors


@step
def _around(y: int, x: int, turn: int) -> tuple[int, int]:
    """Return a pixel beyond a speck's edge, on each of the four sides in turn."""
    distance = _RING_DISTANCE * (1 - (turn & 2))
    return y + distance * (turn & 1), x + distance * (1 - (turn & 1))


@step
def _compared(speck: Array) -> range:
    return range(speck[FIRST], speck[FIRST] + speck[AREA], speck[AREA] // _COMPARED_PIXELS + 1)


@kernel
def _compare(own: Array, other: Array, table: Array, places: Array, errors: Array) -> None:
    """Set each speck's error against the plane `other`: the mean on its pixels, plus the mean on pixels around them."""
    for index in range(len(table)):
        error, count, coming = 0.0, 0, table[min(index + _SPECKS_AHEAD, len(table) - 1)]
        for row in range(-_ROWS_AHEAD, _ROWS_AHEAD):
            prefetch(other, (coming[ROW] - MARGIN + row, coming[COLUMN] - MARGIN))
        for at in _compared(table[index]):
            y, x = places[at, 0] - MARGIN, places[at, 1] - MARGIN
            v, u = _around(y, x, count)
            v, u = min(max(v, 0), own.shape[0] - 1), min(max(u, 0), own.shape[1] - 1)
            error += abs(float(own[y, x]) - other[y, x]) + abs(float(own[v, u]) - other[v, u])
            count += 1
        errors[index] = error / count


@step
def _errors(now: Array, other: Array, y: int, x: int, down: int) -> Vec:
    """Return one pixel's errors for a row of shifts, in whole levels, so that their sum fits into 16 bits."""
    differences = load32(other, (y + down, x - _REACH)) - now[y, x]
    return maximum(differences, differences * -1) >> _LEVEL_BITS


@step
def _least(values: Array) -> int:
    least = values[0]
    for value in values:
        least = min(least, value)
    return int(least)


@kernel
def _search(now: Array, other: Array, table: Array, places: Array, lanes: Array, errors: Array) -> None:
    """Set each speck's least such error over all shifts of the canvas `other`. `lanes` is scratch."""
    for index in range(len(table)):
        least, count = load32(lanes, (0,)) * 0 + PEAK, 0
        for down in range(-_REACH, _REACH + 1):
            summed, count = least * 0, 0
            for at in _compared(table[index]):
                v, u = _around(places[at, 0], places[at, 1], count)
                summed += _errors(now, other, places[at, 0], places[at, 1], down) + _errors(now, other, v, u, down)
                count += 1
            least = minimum(least, summed)
        store(lanes, (0,), least)
        errors[index] = LEVEL * _least(lanes) / count


class Patch(NamedTuple):
    """Holds one view of a speck, and the scratch to make it."""

    layers: Array
    #: For one row: the samples of the five canvases, and then the layers; and where its samples lie.
    lines: Array
    columns: Array


def new_patch() -> Patch:
    shape = (SIDE, SIDE, len(LAYERS))
    return Patch(np.empty(shape, np.float32), np.zeros((len(LAYERS), SIDE + 1), np.float32), np.empty(SIDE, np.uintp))


@step
def _sample_row(canvas: Array, y: int, columns: Array, reach: int, line: Array) -> None:
    """Take each pixel, or with a `reach` the sum of it and the eight that far from it."""
    above, row, below, aside = canvas[y - reach], canvas[y], canvas[y + reach], np.uintp(reach)
    for column in range(SIDE):
        x, summed = columns[column], np.int32(row[columns[column]])
        if reach:
            summed += np.int32(above[x - aside] + above[x] + above[x + aside] + row[x - aside])
            summed += np.int32(below[x - aside] + below[x] + below[x + aside] + row[x + aside])
        line[column] = summed


@step
def _to_layers(lines: Array, middle: float, scale: float, pool: int) -> None:
    for x in range(0, SIDE, _LANES):
        now = load16(lines, (0, x))
        first, second = now - load16(lines, (1, x)), now - load16(lines, (2, x))
        excess = maximum(minimum(first, second), 0) + minimum(maximum(first, second), 0)
        unmoved = now - load16(lines, (3, x)), now - load16(lines, (4, x))
        for layer, values in enumerate(((now - middle) * (1 / pool), excess, first, second, unmoved[0], unmoved[1])):
            store(lines, (layer, x), minimum(maximum(values * scale, -LAYER_LIMIT), LAYER_LIMIT))


@kernel
def cut_patch(around: Neighbourhood, speck: Array, pool: int, patch: Patch) -> None:
    """Fill the `patch` with LAYERS. Beyond the picture, its edge is repeated."""
    pictures, half, (layers, lines, columns) = around.pictures, SIDE // 2, patch
    zoom = min(1 + int(np.sqrt(speck[AREA])) // _SAMPLES_ACROSS, (min(pictures.height, pictures.width) - 1) // 2)
    reach, middle = zoom * (pool > 1), float(pool * pool * (speck[SHADE] - speck[CONTRAST]))
    scale = 1 / (speck[EXTREME] * pool)  # pooling thins a small speck out, which this makes up for in part
    canvases = pictures.now, pictures.first, pictures.second, around.unmoved[0], around.unmoved[1]
    for column in range(SIDE):
        x = speck[COLUMN] + (column - half) * pool * zoom
        columns[column] = min(max(x, MARGIN + reach), MARGIN + pictures.width - 1 - reach)
    for row in range(SIDE):
        y = min(max(speck[ROW] + (row - half) * pool * zoom, MARGIN + reach), MARGIN + pictures.height - 1 - reach)
        for index in range(len(canvases)):
            for ahead in range(y + _ROWS_AHEAD, y + _ROWS_AHEAD + pool):
                for x in range(speck[COLUMN] - half * pool, speck[COLUMN] + half * pool + _LINE, _LINE):
                    prefetch(canvases[index], (ahead, x))
            _sample_row(canvases[index], y, columns, reach, lines[index])
        _to_layers(lines, middle, scale, pool)
        for column in range(SIDE):
            for layer in range(len(LAYERS) - 1):
                layers[row, column, layer] = lines[layer, column]
            layers[SIDE - 1 - row, SIDE - 1 - column, len(LAYERS) - 1] = lines[len(LAYERS) - 2, column]


@kernel
def _convolve(source: Array, weights: Array, target: Array) -> None:
    """Apply a rectified 3 x 3 convolution of stride 2. Four places go at once, so that the sums do not wait."""
    side, run, last = len(target), 3 * source.shape[2], len(target) ** 2 - 1
    rows, values = source.shape[1] * source.shape[2], source[0, 0]  # which is read on past its end
    for first in range(0, last + 1, 4):
        places = (first, min(first + 1, last), min(first + 2, last), min(first + 3, last))
        p, q = _window(places[0], side, source), _window(places[1], side, source)
        r, s = _window(places[2], side, source), _window(places[3], side, source)
        for output in range(0, target.shape[2], _LANES):
            a = b = c = d = load16(weights, (3 * run, output))
            for row in range(3):
                for index in range(run):
                    factors, at = load16(weights, (row * run + index, output)), np.uintp(row * rows + index)
                    a, b = a + factors * values[p + at], b + factors * values[q + at]
                    c, d = c + factors * values[r + at], d + factors * values[s + at]
            for offset, value in enumerate((a, b, c, d)):
                store(target, (places[offset] // side, places[offset] % side, output), maximum(value, 0))


@step
def _window(place: int, side: int, source: Array) -> np.uintp:
    """Return where the window of one place of the output starts in the flat `source`."""
    return np.uintp(2 * (place // side * source.shape[1] + place % side) * source.shape[2])


@kernel
def _see(
    around: Neighbourhood,
    table: Array,
    pool: int,
    layers: tuple[Array, ...],
    patch: Patch,
    maps: tuple[Array, ...],
    seen: Array,
) -> None:
    for index in range(len(table)):
        cut_patch(around, table[index], pool, patch)
        for number in range(len(layers)):
            _convolve(maps[number - 1] if number else patch.layers, layers[number], maps[number])
        for channel in range(seen.shape[1]):
            seen[index, channel] = maps[-1][0, 0, channel]
