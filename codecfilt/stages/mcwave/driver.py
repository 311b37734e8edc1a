"""The compiled drivers of mcwave. Each takes one plane of one frame through its steps, strip by strip.

Threads meet at the interpreter's lock only between calls. `strips` are rows of (top, bottom) in the picture.
"""

from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp import canvas, haar
from codecfilt.dsp.canvas import MARGIN
from codecfilt.dsp.haar import CELL, HALO, Bands, Subtraction
from codecfilt.dsp.jit import kernel, step
from codecfilt.motion import compensate
from codecfilt.stages.mcwave import shares
from codecfilt.stages.mcwave.local_noise import LocalNoise
from codecfilt.stages.mcwave.shares import Criteria, Link, Strip, Variances

# What `merge` is to do. A strip can be blended only once its neighbours have been compared.
LOAD, MIRROR, COMPARE, BLEND = 1, 2, 4, 8
_NO_NARROW, _NO_WIDE = np.empty((0, 0), np.uint8), np.empty((0, 0), np.uint16)


class Samples(NamedTuple):
    """A plane of a frame. One of the two arrays is empty, so that one compiled form serves every depth."""

    narrow: Array
    wide: Array
    depth: int


def samples_of(plane: Array, depth: int) -> Samples:
    return Samples(plane, _NO_WIDE, depth) if depth == 8 else Samples(_NO_NARROW, plane, depth)


class Workspace(NamedTuple):
    """One thread's scratch."""

    bands: Bands
    #: For `subtract_prediction`, `temporal_shares` and the second pass.
    tiles: Array
    origins: Array
    rows: Array
    blocks: Array


class Canvases(NamedTuple):
    #: This frame's estimate, that of the other frame, their difference, and the result, which may be `ours`.
    ours: Array
    theirs: Array
    residual: Array
    result: Array
    #: Of the picture within them.
    height: int
    width: int


class Weighing(NamedTuple):
    """How the bands are weighed against the noise."""

    levels: int
    criteria: Criteria
    noise: LocalNoise


@step
def _strip(top: int, bottom: int, height: int, bands: Bands) -> Strip:
    return Strip(
        bands.energy, (MARGIN + top - HALO) // CELL, haar.cells_to(top, bottom), -(-height // CELL), bands.share
    )


@step
def _prepare(
    steps: int, top: int, bottom: int, source: Samples, pictures: Canvases, vectors: Array, tolerance: int, tiles: Array
) -> None:
    if steps & LOAD and source.depth == 8:
        canvas.import_rows(source.narrow, source.depth, pictures.ours, top, bottom)
    elif steps & LOAD:
        canvas.import_rows(source.wide, source.depth, pictures.ours, top, bottom)
    if steps & MIRROR:
        canvas.mirror_margins(pictures.ours, pictures.height, pictures.width, top, bottom)
    if steps & COMPARE:
        ours, theirs, residual = pictures.ours, pictures.theirs, pictures.residual
        compensate.subtract_prediction(ours, theirs, vectors, tolerance, top, bottom, tiles, residual)
        canvas.mirror_margins(residual, pictures.height, pictures.width, top, bottom)


@step
def _blend(
    top: int, bottom: int, pictures: Canvases, weighing: Weighing, link: Link, variances: Variances, scratch: Workspace
) -> None:
    levels, strip = weighing.levels, _strip(top, bottom, pictures.height, scratch.bands)
    haar.measure_strip(pictures.residual, top, bottom, levels, scratch.bands)
    shares.temporal_shares(strip, weighing.criteria, weighing.noise, link, variances, scratch.origins, scratch.rows)
    into = Subtraction(pictures.ours, pictures.result, MARGIN + top - HALO)
    haar.remove_shares(pictures.residual, top, bottom, levels, scratch.bands, into)
    canvas.mirror_margins(pictures.result, pictures.height, pictures.width, top, bottom)


@kernel
def merge(
    steps: int,
    source: Samples,
    pictures: Canvases,
    weighing: Weighing,
    link: Link,
    tolerance: int,
    variances: Variances,
    strips: Array,
    scratch: Workspace,
) -> None:
    """Move our estimate toward theirs, as far as each band of each cell agrees.

    Blending follows two strips behind comparing, while those rows are still in the cache: the last strip may be too
    short to hold all that the one before it reads.
    """
    for index in range(len(strips) + 2):
        if index < len(strips):
            _prepare(
                steps, strips[index, 0], strips[index, 1], source, pictures, link.vectors, tolerance, scratch.tiles
            )
        if index >= 2 and steps & BLEND:
            _blend(strips[index - 2, 0], strips[index - 2, 1], pictures, weighing, link, variances, scratch)


@kernel
def export(rows: Array, first: int, source: Samples, target: Samples, top: int, bottom: int) -> None:
    """As `canvas.export_rows`."""
    if target.depth == 8:
        canvas.export_rows(rows, first, source.narrow, source.depth, target.narrow, target.depth, top, bottom)
    elif source.depth == 8:
        canvas.export_rows(rows, first, source.narrow, source.depth, target.wide, target.depth, top, bottom)
    else:
        canvas.export_rows(rows, first, source.wide, source.depth, target.wide, target.depth, top, bottom)


@kernel
def shrink(
    source: Samples,
    target: Samples,
    pictures: Canvases,
    weighing: Weighing,
    variances: Array,
    strips: Array,
    scratch: Workspace,
) -> None:
    """Take the noise that is left out of our estimate, into `target`; or into the `result` canvas, if there is one."""
    ours, bands, levels, to_canvas = pictures.ours, scratch.bands, weighing.levels, pictures.result.size > 0
    for index in range(len(strips)):
        top, bottom = strips[index, 0], strips[index, 1]
        if levels:
            haar.measure_strip(ours, top, bottom, levels, bands)
            strip = _strip(top, bottom, pictures.height, bands)
            shares.spatial_shares(strip, weighing.criteria, weighing.noise, variances)
            into = Subtraction(ours, pictures.result if to_canvas else bands.removed, (MARGIN + top - HALO) * to_canvas)
            haar.remove_shares(ours, top, bottom, levels, bands, into)
        if to_canvas:
            canvas.mirror_margins(pictures.result, pictures.height, pictures.width, top, bottom)
        else:
            export(bands.removed if levels else ours, HALO if levels else MARGIN + top, source, target, top, bottom)
