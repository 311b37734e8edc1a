"""The compiled drivers of mcwave. Each takes a strip of one plane through all its steps, a few rows at a time.

Intermediate results are kept in ring buffers that fit the cache, so that only the frame and the estimates travel to and
from memory. Each strip computes the rows beyond its own borders (its halo) itself, so threads synchronise only between
calls. "Ours" is the frame being filtered, and "theirs" the reference frame.
"""

from typing import NamedTuple

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.dsp import canvas, haar, samples
from codecfilt.dsp.canvas import MARGIN
from codecfilt.dsp.haar import CELL, HALO, Q14_ONE, Bands, Subtraction
from codecfilt.dsp.samples import Samples
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import WIDE, Vec, load_wide, mul_round, prefetch, ring_row, store, wide_shorts
from codecfilt.motion import compensate, refine
from codecfilt.stages.mcwave import shares, wiener
from codecfilt.stages.mcwave.local_noise import LocalNoise
from codecfilt.stages.mcwave.shares import Criteria, Link, Variances

# How many rows ahead the reference frame is prefetched. This is just beyond the rows that the prediction reads next;
# fetching those while it runs would stall it.
_FETCHED_AHEAD = 2 * BLOCK + 3 * CELL


class Strip(NamedTuple):
    """Holds picture rows `top` (a multiple of BLOCK) to `bottom`, with scratch of their own."""

    top: int
    bottom: int
    bands: Bands
    cells: shares.Scratch
    blocks: wiener.Scratch
    tiles: Array
    #: The motion-compensated prediction, for two rows of overlapping tiles.
    predicted: Array
    #: Ring buffers of rows: `loaded` has the unfiltered frame, and `residual` has our estimate minus the prediction.
    loaded: Array
    residual: Array


class Canvases(NamedTuple):
    #: This frame's estimate. It is empty if the unfiltered frame stands in for it.
    ours: Array
    theirs: Array
    result: Array


class Weighing(NamedTuple):
    """Says how the bands are weighed against the noise."""

    levels: int
    criteria: Criteria
    noise: LocalNoise


@step
def _exposed(predicted: Vec, link: Link) -> Vec:
    return predicted + mul_round(predicted, wide_shorts(link.weighted_prediction[0])) + link.weighted_prediction[1]


@step
def _compare_row(y: int, source: Samples, pictures: Canvases, link: Link, strip: Strip) -> None:
    """Make picture row y of the residual. Its row of tiles has been predicted."""
    ours, residual = ring_row(pictures.ours if pictures.ours.size else strip.loaded, y), ring_row(strip.residual, y)
    if not pictures.ours.size:
        samples.read_row(source, y - MARGIN, ours)
    line = y - compensate.tile_top(compensate.tile_row(y))
    for x in range(MARGIN, ours.size - MARGIN, WIDE):
        prefetch(source.narrow, (y - MARGIN + 2 * CELL, x))
        predicted = canvas.in_range(_exposed(load_wide(strip.predicted, (line, x)), link))
        store(residual, (x,), load_wide(ours, (x,)) - predicted)
    canvas.mirror_sides(residual, source.width)


@step
def _complete_row(y: int, compared: int, source: Samples, pictures: Canvases, link: Link, strip: Strip) -> int:
    """Compute row y of the residual, which may be a mirrored row in the margin.

    `compared` is the last picture row that has been computed so far. Its new value is returned.
    """
    shown, first = MARGIN + canvas.reflect(y - MARGIN, source.height), max(MARGIN + strip.top - HALO, MARGIN)
    for row in range(max(compared + 1, first), shown + 1):
        tiles = compensate.tile_row(row)
        if row == max(first, compensate.tile_top(tiles)):
            compensate.predict_tiles(pictures.theirs, link.vectors, link.tolerance, tiles, strip.tiles, strip.predicted)
        _compare_row(row, source, pictures, link, strip)
    if shown != y:
        canvas.mirror_row(strip.residual, source.height, y)
    return max(compared, shown)


@step
def _soon_read(y: int, vectors: Array) -> int:
    """Return the reference frame's row that will be read soon after row y, going by the middle block's vector."""
    row = min(compensate.tile_row(max(y, MARGIN)), len(vectors) - 1)
    return max(y + _FETCHED_AHEAD + int(vectors[row, vectors.shape[1] // 2, 0]) // SUBPEL, 0)


@kernel
def begin(source: Samples, estimate: Array, variances: Array) -> None:
    """Start the recursion: with no reference frame, the estimate is the frame itself, with all its noise."""
    samples.fill_canvas(source, estimate)
    variances[:] = Q14_ONE


@kernel
def merge(
    source: Samples, pictures: Canvases, weighing: Weighing, link: Link, variances: Variances, strip: Strip
) -> None:
    """Merge our estimate with the motion-compensated reference, in each band of each cell as far as the two agree."""
    (first, end), levels, height = haar.cells_of(strip.top, strip.bottom), weighing.levels, source.height
    into = Subtraction(pictures.ours if pictures.ours.size else strip.loaded, pictures.result, first)
    in_halo = Variances(variances.prior, variances.own, variances.posterior[:0])
    ready, last, compared = CELL * first - HALO, CELL * end + HALO, 0
    for cell in haar.turns(first, end, levels):
        while ready < min(haar.rows_read(cell, levels), last):
            compared, ready = _complete_row(ready, compared, source, pictures, link, strip), ready + 1
        coming = ring_row(pictures.theirs, _soon_read(ready, link.vectors))
        haar.measure(strip.residual, cell, levels, True, strip.bands, coming)
        if haar.needs_shares(cell, first):
            cells, maps = shares.cells_at(cell, height, strip.bands), variances if first <= cell < end else in_halo
            shares.temporal_shares(cells, weighing.criteria, weighing.noise, link, maps, strip.cells)
            haar.remove(strip.residual, cell, levels, True, strip.bands, into)
    canvas.mirror_margins(pictures.result, height, source.width, strip.top, strip.bottom)


@kernel
def fit_vectors(
    source: Samples, theirs: Array, vectors: Array, tolerance: int, quadratics: Array, strip: Strip
) -> None:
    """Fit how the error of each block's prediction changes around its vector."""
    first = strip.top // BLOCK
    for row in range(first, -(-strip.bottom // BLOCK) + 1):
        compensate.predict_tiles(theirs, vectors, tolerance, row, strip.tiles, strip.predicted[BLOCK * (row & 1) :])
        if row > first:  # the row of blocks between this row of tiles and the last is complete
            for line in range(BLOCK):
                samples.read_row(source, canvas.reflect(BLOCK * (row - 1) + line, source.height), strip.loaded[line])
                canvas.mirror_sides(strip.loaded[line], source.width)
            refine.fit_prediction_quadratics(
                strip.loaded, strip.predicted, BLOCK * row - BLOCK // 2, quadratics[row - 1]
            )


@step
def _write_rows(rows: Array, top: int, bottom: int, source: Samples, target: Samples) -> None:
    for y in range(top, min(bottom, source.height)):
        samples.write_row(ring_row(rows, MARGIN + y), y, source, target)


@kernel
def shrink(
    source: Samples, target: Samples, pictures: Canvases, weighing: Weighing, variances: Array, strip: Strip
) -> None:
    """Filter our estimate spatially. Write into the `result` canvas if there is one, and otherwise into `target`."""
    (first, end), levels, ours = haar.cells_of(strip.top, strip.bottom), weighing.levels, pictures.ours
    if not levels:
        _write_rows(ours, strip.top, strip.bottom, source, target)
        return
    into = Subtraction(ours, pictures.result if pictures.result.size else strip.bands.removed, first)
    for cell in haar.turns(first, end, levels):
        haar.measure(ours, cell, levels, False, strip.bands, ring_row(ours, haar.rows_read(cell, levels)))
        if haar.needs_shares(cell, first):
            cells = shares.cells_at(cell, source.height, strip.bands)
            shares.spatial_shares(cells, weighing.criteria, weighing.noise, variances)
            haar.remove(ours, cell, levels, False, strip.bands, into)
        top = CELL * haar.finished(cell, levels) - MARGIN
        if top >= strip.top and not pictures.result.size:
            _write_rows(into.target, top, top + CELL, source, target)
    if pictures.result.size:
        canvas.mirror_margins(pictures.result, source.height, source.width, strip.top, strip.bottom)


@kernel
def second_pass(
    source: Samples, target: Samples, pictures: Canvases, left: wiener.NoiseLeft, restored: float, strip: Strip
) -> None:
    """Wiener-filter our estimate into `target`. The `result` of `shrink` is the pilot, which estimates the signal."""
    blocks, row = strip.blocks, strip.loaded[0]
    blocks.rows[:], blocks.row_weights[:] = 0, 0
    for y in range(MARGIN + strip.top - CELL, MARGIN + strip.bottom, CELL):
        middle = shares.cells_at(y // CELL + 1, source.height, strip.bands)
        wiener.filter_blocks(pictures.ours, pictures.result, y, middle.map_y, left, restored, blocks)
        for done in range(y, y + CELL):
            wiener.take_row(done, blocks, row)
            if strip.top <= done - MARGIN < strip.bottom:
                samples.write_row(row, done - MARGIN, source, target)
