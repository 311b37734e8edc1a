"""Dense optical flow: the block field, refined by Lucas and Kanade's method.

A flow is (2, rows, columns) of float32 pixels, down and right. It is solved at the centres of 4 x 4 cells and
interpolated to every pixel.
"""

import numpy as np
from scipy import ndimage

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL, MotionField
from codecfilt.kernels.jit import kernel, step

_CELL = 4
_WINDOW_SIGMA = 1.5  # the sigma of the Lucas-Kanade window, in cells
# The weight of the neighbours' flow, in residual variances. It decides where the picture has no gradient.
_PULL = 0.15
_ITERATIONS = 2
# A pixel counts as occluded if the flow's divergence is below this, in pixels per pixel.
_OCCLUDING_DIVERGENCE = -0.3
# A pixel also counts as occluded if the squared error around it exceeds the noise's variance times the first number,
# plus the second, in squared levels.
_OCCLUDING_ERROR = (5.0, 100.0)


@step
def _cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Return Keys' kernel with a = -0.75, which blurs less than his -0.5: blur in the warp is blur in the result."""
    s = 1 - t
    return -0.75 * t * s * s, (1.25 * t - 2.25) * t * t + 1, (1.25 * s - 2.25) * s * s + 1, -0.75 * s * t * t


@kernel
def _warp(plane: Array, flow: Array, out: Array) -> None:
    height, width = plane.shape
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            v, u = min(max(y + flow[0, y, x], 0.0), height - 1.0), min(max(x + flow[1, y, x], 0.0), width - 1.0)
            row, column = int(v), int(u)
            down, across = _cubic_weights(v - row), _cubic_weights(u - column)
            a, b = np.uintp(max(column - 1, 0)), np.uintp(column)
            c, d = np.uintp(min(column + 1, width - 1)), np.uintp(min(column + 2, width - 1))
            value = 0.0
            for tap in range(4):
                line = plane[min(max(row - 1 + tap, 0), height - 1)]
                value += down[tap] * (
                    across[0] * line[a] + across[1] * line[b] + across[2] * line[c] + across[3] * line[d]
                )
            out[y, x] = value


def warp(plane: Array, flow: Array) -> Array:
    """Return `plane` at each pixel's position plus `flow`, bicubic."""
    out = np.empty(flow.shape[1:], plane.dtype)
    _warp(plane, flow, out)
    return out


@kernel
def _sample(grid: Array, rows: Array, columns: Array, out: Array) -> None:
    for y in range(out.shape[1]):
        for x in range(out.shape[2]):
            v, u = min(max(rows[y, x], 0.0), grid.shape[1] - 1.0), min(max(columns[y, x], 0.0), grid.shape[2] - 1.0)
            top, left = int(v), int(u)
            bottom, right = min(top + 1, grid.shape[1] - 1), min(left + 1, grid.shape[2] - 1)
            for part in range(len(grid)):
                upper = grid[part, top, left] + (u - left) * (grid[part, top, right] - grid[part, top, left])
                lower = grid[part, bottom, left] + (u - left) * (grid[part, bottom, right] - grid[part, bottom, left])
                out[part, y, x] = upper + (v - top) * (lower - upper)


def _bilinear(grid: Array, rows: Array, columns: Array) -> Array:
    shape = np.broadcast_shapes(rows.shape, columns.shape)
    out = np.empty((len(grid), *shape), np.float32)
    _sample(np.ascontiguousarray(grid, np.float32), np.broadcast_to(rows, shape), np.broadcast_to(columns, shape), out)
    return out


def still(shape: tuple[int, ...]) -> Array:
    return np.zeros((2, -(-shape[0] // _CELL), -(-shape[1] // _CELL)), np.float32)


def continued(cells: Array, field: MotionField) -> Array:
    """Return the flow to the frame after next: `cells`, then the blocks of `field` from where that lands."""
    landed = ((np.indices(cells.shape[1:]) + 0.5) * _CELL + cells) / BLOCK - 0.5
    return cells + _bilinear(field.vectors.transpose(2, 0, 1) / SUBPEL, landed[0], landed[1])


def dense(cells: Array, shape: tuple[int, ...], subsampling: tuple[int, int] = (0, 0)) -> Array:
    """Return the flow at every pixel of a plane, in that plane's pixels."""
    rows, columns = (
        (np.arange(size) + 0.5) * (1 << shift) / _CELL - 0.5 for size, shift in zip(shape, subsampling, strict=True)
    )
    return _bilinear(cells / np.array([1 << shift for shift in subsampling]).reshape(2, 1, 1), rows[:, None], columns)


@kernel
def _cell_sums(reference: Array, warped: Array, sums: Array) -> None:
    """Sum in each cell the structure tensor, slope times residual, and the squared residual.

    Slopes of one picture multiply those of the other, so that their independent noise adds nothing.
    """
    height, width = reference.shape
    for y in range(height):
        up, down = max(y - 1, 0), min(y + 1, height - 1)
        for x in range(width):
            left, right = max(x - 1, 0), min(x + 1, width - 1)
            ry, rx = (reference[down, x] - reference[up, x]) / 2, (reference[y, right] - reference[y, left]) / 2
            wy, wx = (warped[down, x] - warped[up, x]) / 2, (warped[y, right] - warped[y, left]) / 2
            error = reference[y, x] - warped[y, x]
            terms = (
                ry * wy,
                rx * wx,
                (ry * wx + rx * wy) / 2,
                error * (ry + wy) / 2,
                error * (rx + wx) / 2,
                1.0 * error * error,
            )
            for term in range(len(terms)):
                sums[y // _CELL, x // _CELL, term] += terms[term]


def smoothed(plane: Array) -> Array:
    """Return the plane blurred as `refine` needs it, since the gradients of a noisy picture are unreliable."""
    return ndimage.gaussian_filter(plane, 0.8, radius=2)  # type: ignore[no-any-return]


def refine(reference: Array, other: Array, cells: Array) -> Array:
    """Return `cells`, corrected so that `other` warps onto `reference`."""
    for _ in range(_ITERATIONS):
        sums = np.zeros((*cells.shape[1:], 6), np.float32)
        _cell_sums(reference, warp(other, dense(cells, reference.shape)), sums)
        yy, xx, xy, y, x, error = ndimage.gaussian_filter(
            sums, (_WINDOW_SIGMA, _WINDOW_SIGMA, 0), truncate=2.5
        ).transpose(2, 0, 1)
        pull = _PULL * (error + _CELL**2)
        towards = pull * (ndimage.uniform_filter(cells, (1, 3, 3), mode="nearest") - cells)
        yy, xx = np.maximum(yy, 0), np.maximum(xx, 0)
        xy = np.clip(xy, -np.sqrt(yy * xx), np.sqrt(yy * xx))
        yy, xx, y, x = yy + pull, xx + pull, y + towards[0], x + towards[1]
        cells = cells + np.clip(
            np.array([xx * y - xy * x, yy * x - xy * y]) / np.maximum(yy * xx - xy * xy, pull * pull), -1, 1
        )
    return cells


def occluded(flow: Array, reference: Array, warped: Array, sigma: float) -> Array:
    """Return True where `warped` does not match `reference`: the flow converges, leaves the frame, or is wrong."""
    divergence = sum(np.gradient(flow[axis], axis=axis) for axis in (0, 1) if flow.shape[axis + 1] > 1)
    rows, columns = (
        np.arange(flow.shape[1], dtype=np.float32)[:, None] + flow[0],
        np.arange(flow.shape[2], dtype=np.float32) + flow[1],
    )
    outside = (rows < -1) | (rows > flow.shape[1]) | (columns < -1) | (columns > flow.shape[2])
    error = ndimage.uniform_filter(np.square(reference - warped), 5)
    return (
        outside | (divergence < _OCCLUDING_DIVERGENCE) | (error > _OCCLUDING_ERROR[0] * sigma**2 + _OCCLUDING_ERROR[1])
    )  # type: ignore[no-any-return]
