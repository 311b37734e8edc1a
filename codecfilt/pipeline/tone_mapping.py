"""HDR to SDR: BT.2100's PQ or HLG, through the curve of BT.2390, into BT.709.

FFmpeg's `scale` can do this too, but spends six seconds on its table for each excerpt and chunk, and PyAV cannot tell
it the video's peak.
"""

import functools
from dataclasses import replace

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.kernels.jit import kernel, step
from codecfilt.media import graph, pixels
from codecfilt.media.video import BT709_MATRIX, LIMITED_RANGE, Video, VideoInfo

_PQ, _BT709 = 16, 1  # FFmpeg's codes of the transfer curve, and for BT.709 of the primaries too
_WHITE_NITS = 203  # BT.2408's reference white, which becomes the peak of SDR
_USUAL_PEAK_NITS = 1000  # HLG's nominal peak, and that of most PQ that states none
_HLG_GAMMA = 1.2  # at that peak
_SDR_GAMMA = 2.4  # BT.1886
_STEP = 16  # between the table's nodes, in 10-bit levels. Black and the neutral colour then lie on nodes
_BT2020_LUMA, _BT709_LUMA = np.array([0.2627, 0.6780, 0.0593]), np.array([0.2126, 0.7152, 0.0722])
_TO_BT709 = np.array([[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]])  # BT.2087
_M1, _M2, _C1, _C2, _C3 = 2610 / 16384, 2523 / 32, 107 / 128, 2413 / 128, 2392 / 128  # SMPTE ST 2084
_HLG_A, _HLG_B, _HLG_C = 0.17883277, 0.28466892, 0.55991073


def _pq_to_nits(signal: Array) -> Array:
    root = signal ** (1 / _M2)
    return 10000 * (np.maximum(root - _C1, 0) / (_C2 - _C3 * root)) ** (1 / _M1)  # type: ignore[no-any-return]


def _nits_to_pq(nits: Array | float) -> Array:
    root = (np.asarray(nits) / 10000) ** _M1
    return ((_C1 + _C2 * root) / (1 + _C3 * root)) ** _M2  # type: ignore[no-any-return]


def _hlg_to_nits(signal: Array) -> Array:
    scene = np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - _HLG_C) / _HLG_A) + _HLG_B) / 12)
    return _USUAL_PEAK_NITS * scene * (scene @ _BT2020_LUMA)[..., None] ** (_HLG_GAMMA - 1)  # type: ignore[no-any-return]


def _rolled_off(nits: Array, peak: float) -> Array:
    """Return the light with its highlights compressed by BT.2390's EETF, so that `peak` becomes white."""
    top = _nits_to_pq(peak)
    signal, white = np.minimum(_nits_to_pq(nits) / top, 1), _nits_to_pq(_WHITE_NITS) / top
    knee = 1.5 * white - 0.5
    t = np.maximum(signal - knee, 0) / (1 - knee)
    spline = (2 * t**3 - 3 * t**2 + 1) * knee + (t**3 - 2 * t**2 + t) * (1 - knee) + (3 * t**2 - 2 * t**3) * white
    return _pq_to_nits(top * np.where(signal < knee, signal, spline))


def _matrix_to_yuv(luma: Array) -> Array:
    return np.array([luma, ((0, 0, 1) - luma) / (2 - 2 * luma[2]), ((1, 0, 0) - luma) / (2 - 2 * luma[0])])


def to_sdr(yuv: Array, transfer: int, peak: float) -> Array:
    """Return 8-bit levels for 10-bit ones, both of the limited range, with Y, U and V along the last axis."""
    signal = np.clip((yuv - (64, 512, 512)) / (876, 896, 896) @ np.linalg.inv(_matrix_to_yuv(_BT2020_LUMA)).T, 0, 1)
    nits = np.maximum((_pq_to_nits if transfer == _PQ else _hlg_to_nits)(signal) @ _TO_BT709.T, 0)
    brightest = np.maximum(nits.max(axis=-1, keepdims=True), 1e-9)  # scaling all three alike keeps the hue
    light = np.minimum(nits / brightest * _rolled_off(brightest, peak) / _WHITE_NITS, 1)
    return light ** (1 / _SDR_GAMMA) @ _matrix_to_yuv(_BT709_LUMA).T * (219, 224, 224) + (16, 128, 128)  # type: ignore[no-any-return]


@functools.lru_cache(maxsize=2)
def _table(transfer: int, peak: float) -> Array:
    nodes = np.moveaxis(np.indices([1024 // _STEP + 1] * 3) * float(_STEP), 0, -1)
    return np.ascontiguousarray(to_sdr(nodes, transfer, peak), np.float32)


def _peak(info: VideoInfo) -> float:
    stated = (info.light_level and info.light_level[0]) or (info.mastering and info.mastering[-1])
    return float(np.clip(stated, 2 * _WHITE_NITS, 10000)) if stated and info.transfer == _PQ else _USUAL_PEAK_NITS


def tone_mapped(video: Video, threads: int) -> Video:
    """Return HDR video as 8-bit 4:2:0 BT.709."""
    if video.info.pixels.name != "yuv420p10le" or video.info.full_range:
        video = graph.apply(video, "scale=out_range=limited:out_color_matrix=bt2020,format=yuv420p10le", threads)
    table = _table(video.info.transfer, _peak(video.info))

    def mapped(frame: Frame) -> Frame:
        planes = tuple(np.empty(plane.shape, np.uint8) for plane in frame.planes)
        _map(table, *frame.planes, *planes)
        return Frame(planes, 8, props=frame.props)

    colours = {"range": LIMITED_RANGE, "primaries": _BT709, "transfer": _BT709, "matrix": BT709_MATRIX}
    info = replace(video.info, pixels=pixels.planar_form("yuv420p"), mastering=None, light_level=None, **colours)  # type: ignore[arg-type]
    return Video(info, map(mapped, video.frames))


@step
def _level(sample: int) -> int:
    """A damaged picture can have more than ten bits set."""
    return min(np.int64(sample), 1023)  # type: ignore[return-value]


@step
def _along_v(table: Array, y: int, u: int, v: int, plane: int) -> float:
    low = table[y, u, v // _STEP, plane]
    return low + (table[y, u, v // _STEP + 1, plane] - low) * (v % _STEP / _STEP)  # type: ignore[no-any-return]


@step
def _along_u(table: Array, y: int, u: int, v: int, plane: int) -> float:
    low = _along_v(table, y, u // _STEP, v, plane)
    return low + (_along_v(table, y, u // _STEP + 1, v, plane) - low) * (u % _STEP / _STEP)


@step
def _look_up(table: Array, y: int, u: int, v: int, plane: int) -> int:
    low = _along_u(table, y // _STEP, u, v, plane)
    return int(low + (_along_u(table, y // _STEP + 1, u, v, plane) - low) * (y % _STEP / _STEP) + 0.5)


@kernel
def _map(table: Array, y: Array, u: Array, v: Array, new_y: Array, new_u: Array, new_v: Array) -> None:
    """Each luma pixel goes with the chroma that covers it, and each chroma pixel with the mean of its luma."""
    for row, column in np.ndindex(u.shape[0], u.shape[1]):
        blue, red, summed = _level(u[row, column]), _level(v[row, column]), 0
        for down, across in np.ndindex(2, 2):
            place = min(2 * row + down, y.shape[0] - 1), min(2 * column + across, y.shape[1] - 1)
            level = _level(y[place])
            new_y[place], summed = _look_up(table, level, blue, red, 0), summed + level
        new_u[row, column] = _look_up(table, summed // 4, blue, red, 1)
        new_v[row, column] = _look_up(table, summed // 4, blue, red, 2)
