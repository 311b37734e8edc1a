"""HDR to SDR: BT.2100's PQ or HLG, through the curve of BT.2390, into BT.709.

FFmpeg's `scale` can do this too, but spends six seconds on its table for each excerpt and chunk, and PyAV cannot tell
it the video's peak.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.frame import Frame
from codecfilt.kernels.jit import kernel, step
from codecfilt.media import graph, pixels
from codecfilt.media.video import BT709_MATRIX, LIMITED_RANGE, UNSPECIFIED, Video, VideoInfo

_PQ, _BT709 = 16, 1  # FFmpeg's codes of the transfer curve, and for BT.709 of the primaries too
_WHITE_NITS = 203  # BT.2408's reference white, which becomes the peak of SDR
_USUAL_PEAK_NITS = 1000  # HLG's nominal peak, and that of most PQ that states none
_HLG_GAMMA = 1.2  # HLG's system gamma at its nominal peak
_SDR_GAMMA = 2.4  # BT.1886
_NODES = 4096  # the steps in each table of a curve; between them it is interpolated
_BT2020, _ICTCP = 9, 14  # H.273's codes: BT.2020's primaries and matrix, and BT.2100's other matrix
_D65 = (0.3127, 0.3290)
# By H.273's code: x and y of red, green, blue and white.
_PRIMARIES = {
    1: ((0.640, 0.330), (0.300, 0.600), (0.150, 0.060), _D65),
    4: ((0.67, 0.33), (0.21, 0.71), (0.14, 0.08), (0.310, 0.316)),
    5: ((0.64, 0.33), (0.29, 0.60), (0.15, 0.06), _D65),
    **dict.fromkeys((6, 7), ((0.630, 0.340), (0.310, 0.595), (0.155, 0.070), _D65)),
    9: ((0.708, 0.292), (0.170, 0.797), (0.131, 0.046), _D65),
    11: ((0.680, 0.320), (0.265, 0.690), (0.150, 0.060), (0.314, 0.351)),
    12: ((0.680, 0.320), (0.265, 0.690), (0.150, 0.060), _D65),
}
# By H.273's code of the matrix: the weights of red and blue in luma.
_LUMA_WEIGHTS = {1: (0.2126, 0.0722), 4: (0.30, 0.11), 5: (0.299, 0.114), 6: (0.299, 0.114), 7: (0.212, 0.087)}
_LUMA_WEIGHTS[_BT2020] = (0.2627, 0.0593)
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])
# BT.2100's matrices for ICtCp: from RGB to LMS, and from the signals of L, M and S for PQ and for HLG.
_RGB_TO_LMS = np.array([[1688, 2146, 262], [683, 2951, 462], [99, 309, 3688]]) / 4096
_PQ_TO_ICTCP = np.array([[2048, 2048, 0], [6610, -13613, 7003], [17933, -17390, -543]]) / 4096
_HLG_TO_ICTCP = np.array([[2048, 2048, 0], [3625, -7465, 3840], [9500, -9212, -288]]) / 4096
_M1, _M2, _C1, _C2, _C3 = 2610 / 16384, 2523 / 32, 107 / 128, 2413 / 128, 2392 / 128  # SMPTE ST 2084
_HLG_A, _HLG_B, _HLG_C = 0.17883277, 0.28466892, 0.55991073


def _pq_to_nits(signal: Array) -> Array:
    root = signal ** (1 / _M2)
    return 10000 * (np.maximum(root - _C1, 0) / (_C2 - _C3 * root)) ** (1 / _M1)  # type: ignore[no-any-return]


def _nits_to_pq(nits: Array | float) -> Array:
    root = (np.asarray(nits) / 10000) ** _M1
    return ((_C1 + _C2 * root) / (1 + _C3 * root)) ** _M2  # type: ignore[no-any-return]


def _hlg_to_scene_light(signal: Array) -> Array:
    return np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - _HLG_C) / _HLG_A) + _HLG_B) / 12)


def _rolled_off(nits: Array, peak: float) -> Array:
    """Return the light with its highlights compressed by BT.2390's EETF, so that `peak` becomes white."""
    top = _nits_to_pq(peak)
    signal, white = np.minimum(_nits_to_pq(nits) / top, 1), _nits_to_pq(_WHITE_NITS) / top
    knee = 1.5 * white - 0.5
    t = np.maximum(signal - knee, 0) / (1 - knee)
    spline = (2 * t**3 - 3 * t**2 + 1) * knee + (t**3 - 2 * t**2 + t) * (1 - knee) + (3 * t**2 - 2 * t**3) * white
    return _pq_to_nits(top * np.where(signal < knee, signal, spline))


def rgb_to_yuv(matrix: int) -> Array:
    red, blue = _LUMA_WEIGHTS[matrix]
    luma = np.array([red, 1 - red - blue, blue])
    return np.array([luma, ((0, 0, 1) - luma) / (2 - 2 * blue), ((1, 0, 0) - luma) / (2 - 2 * red)])


def _rgb_to_xyz(primaries: int) -> Array:
    """Return the matrix for linear light, with the white adapted to D65."""
    *colours, white, d65 = (np.array([x / y, 1, (1 - x - y) / y]) for x, y in (*_PRIMARIES[primaries], _D65))
    unscaled = np.array(colours).T
    adaptation = np.linalg.inv(_BRADFORD) @ np.diag(_BRADFORD @ d65 / (_BRADFORD @ white)) @ _BRADFORD
    return adaptation @ (unscaled * np.linalg.solve(unscaled, white))  # type: ignore[no-any-return]


class Hdr(NamedTuple):
    """Says how HDR video is coded, in H.273's codes, and how bright it gets, in nits."""

    transfer: int
    peak: float = _USUAL_PEAK_NITS
    primaries: int = _BT2020
    matrix: int = _BT2020

    @classmethod
    def of(cls, info: VideoInfo) -> "Hdr":
        stated = (info.light_level and info.light_level[0]) or (info.mastering and info.mastering[-1])
        peak = float(np.clip(stated, 2 * _WHITE_NITS, 10000)) if stated and info.transfer == _PQ else _USUAL_PEAK_NITS
        primaries, matrix = (_BT2020 if code == UNSPECIFIED else code for code in (info.primaries, info.matrix))
        matrix = _BT2020 if info.pixels.family != "yuv" else matrix
        if primaries not in _PRIMARIES or matrix not in (*_LUMA_WEIGHTS, _ICTCP):
            raise CodecfiltError(
                f"HDR with primaries {primaries} and matrix {matrix} of H.273 cannot be mapped to SDR here; "
                "keep it as HDR with --pix-fmt source, or convert it with ffmpeg's zscale first"
            )
        return cls(info.transfer, peak, primaries, matrix)

    @property
    def to_signal(self) -> Array:
        """Return the matrix from Y, U and V, each less its black level and in 10-bit levels, to the coded signals."""
        ictcp = _PQ_TO_ICTCP if self.transfer == _PQ else _HLG_TO_ICTCP
        return np.linalg.inv(ictcp if self.matrix == _ICTCP else rgb_to_yuv(self.matrix)) / (876, 896, 896)  # type: ignore[no-any-return]

    @property
    def to_bt709(self) -> Array:
        """Return the matrix from the signals' linear light to that of BT.709's red, green and blue."""
        to_rgb = np.linalg.inv(_RGB_TO_LMS) if self.matrix == _ICTCP else np.eye(3)
        return np.linalg.inv(_rgb_to_xyz(_BT709)) @ _rgb_to_xyz(self.primaries) @ to_rgb  # type: ignore[no-any-return]


def to_sdr(yuv: Array, hdr: Hdr) -> Array:
    """Return 8-bit levels for 10-bit ones, both of the limited range, with Y, U and V along the last axis.

    This is the formula. `_map` does the same through tables of its curves.
    """
    signal = np.clip((yuv - (64, 512, 512)) @ hdr.to_signal.T, 0, 1)
    nits = (_pq_to_nits if hdr.transfer == _PQ else _hlg_to_scene_light)(signal) @ hdr.to_bt709.T
    if hdr.transfer != _PQ:
        nits *= _hlg_gain(np.maximum(nits @ rgb_to_yuv(BT709_MATRIX)[0], 0))[..., None]
    nits = np.maximum(nits, 0)
    light = np.minimum(nits * _highlight_gain(nits.max(axis=-1, keepdims=True), hdr.peak), 1)
    return light ** (1 / _SDR_GAMMA) @ rgb_to_yuv(BT709_MATRIX).T * (219, 224, 224) + (16, 128, 128)  # type: ignore[no-any-return]


def _hlg_gain(luminance: Array) -> Array:
    """Return the factor from the scene's light to the display's nits: HLG's OOTF."""
    return _USUAL_PEAK_NITS * luminance ** (_HLG_GAMMA - 1)  # type: ignore[no-any-return]


def _highlight_gain(brightest: Array, peak: float) -> Array:
    """Return the factor from nits to SDR's light. It goes by a pixel's brightest channel, which keeps the hue."""
    brightest = np.maximum(brightest, 1e-9)
    return _rolled_off(brightest, peak) / brightest / _WHITE_NITS  # type: ignore[no-any-return]


# The rows of `_tables`' curves. All but the first are looked up by the fourth root, since they are steep near zero.
_TO_LIGHT, _OOTF, _HIGHLIGHTS, _GAMMA = range(4)
_MOST_NITS = 80_000  # a saturated colour of PQ lies far beyond 10,000 in BT.709's primaries


@functools.lru_cache(maxsize=2)
def _tables(hdr: Hdr) -> tuple[Array, Array]:
    """Return the three matrices of `to_sdr` in their order, and its curves."""
    nodes, is_pq = np.arange(_NODES + 2) / _NODES, hdr.transfer == _PQ
    curves = [
        (_pq_to_nits if is_pq else _hlg_to_scene_light)(nodes),
        np.ones_like(nodes) if is_pq else _hlg_gain(nodes**4),
        _highlight_gain(_MOST_NITS * nodes**4, hdr.peak),
        nodes ** (4 / _SDR_GAMMA),
    ]
    return np.array([hdr.to_signal, hdr.to_bt709, rgb_to_yuv(BT709_MATRIX)]), np.array(curves)


def tone_mapped(video: Video, threads: int, depth: int = 8) -> Video:
    """Return HDR video as 4:2:0 BT.709 of this many bits."""
    tables = _tables(Hdr.of(video.info))
    if video.info.pixels.name != "yuv420p10le" or video.info.full_range:
        # YUV is not converted to another matrix here. It is labelled BT.2020 only because the scaler may not support
        # its real matrix.
        video = Video(replace(video.info, matrix=_BT2020), video.frames) if video.info.pixels.family == "yuv" else video
        video = graph.apply(video, "scale=out_range=limited:out_color_matrix=bt2020,format=yuv420p10le", threads)

    def mapped(frame: Frame) -> Frame:
        planes = tuple(np.empty(plane.shape, np.uint8 if depth == 8 else np.uint16) for plane in frame.planes)
        _map(*tables, *frame.planes, *planes, float(1 << depth - 8))
        return Frame(planes, depth, props=frame.props)

    colours = {"range": LIMITED_RANGE, "primaries": _BT709, "transfer": _BT709, "matrix": BT709_MATRIX}
    form = pixels.planar_form("yuv420p").at_least(depth)
    info = replace(video.info, pixels=form, mastering=None, light_level=None, **colours)  # type: ignore[arg-type]
    return Video(info, map(mapped, video.frames))


@step
def _look_up(curves: Array, curve: int, place: float) -> float:
    """Return a curve's value at a `place` from 0 to 1. Beyond those, it stays level."""
    exact = min(max(place, 0.0), 1.0) * _NODES
    node = int(exact)
    return curves[curve, node] + (curves[curve, node + 1] - curves[curve, node]) * (exact - node)  # type: ignore[no-any-return]


@step
def _by_fourth_root(curves: Array, curve: int, value: float) -> float:
    return _look_up(curves, curve, math.sqrt(math.sqrt(max(value, 0.0))))


@step
def _times(matrices: Array, which: int, a: float, b: float, c: float) -> tuple[float, float, float]:
    return (
        matrices[which, 0, 0] * a + matrices[which, 0, 1] * b + matrices[which, 0, 2] * c,
        matrices[which, 1, 0] * a + matrices[which, 1, 1] * b + matrices[which, 1, 2] * c,
        matrices[which, 2, 0] * a + matrices[which, 2, 1] * b + matrices[which, 2, 2] * c,
    )


@step
def _pixel_to_sdr(matrices: Array, curves: Array, y: float, u: float, v: float) -> tuple[float, float, float]:
    """Return Y from 0 to 1, and U and V from -0.5 to 0.5."""
    r, g, b = _times(matrices, 0, y - 64, u - 512, v - 512)
    r, g, b = _look_up(curves, _TO_LIGHT, r), _look_up(curves, _TO_LIGHT, g), _look_up(curves, _TO_LIGHT, b)
    r, g, b = _times(matrices, 1, r, g, b)
    gain = _by_fourth_root(curves, _OOTF, _times(matrices, 2, r, g, b)[0])
    gain *= _by_fourth_root(curves, _HIGHLIGHTS, gain * max(r, g, b) / _MOST_NITS)
    r, g = _by_fourth_root(curves, _GAMMA, gain * r), _by_fourth_root(curves, _GAMMA, gain * g)
    return _times(matrices, 2, r, g, _by_fourth_root(curves, _GAMMA, gain * b))


@kernel
def _map(
    matrices: Array, curves: Array, y: Array, u: Array, v: Array, new_y: Array, new_u: Array, new_v: Array, level: float
) -> None:
    """Each luma pixel is mapped with the chroma that covers it. New chroma is the mean over those four pixels.

    `level` is the size of an 8-bit level in the new planes.
    """
    for row, column in np.ndindex(u.shape[0], u.shape[1]):
        blue, red, blues, reds = float(u[row, column]), float(v[row, column]), 0.0, 0.0
        for down, across in np.ndindex(2, 2):
            place = min(2 * row + down, y.shape[0] - 1), min(2 * column + across, y.shape[1] - 1)
            luma, new_blue, new_red = _pixel_to_sdr(matrices, curves, float(y[place]), blue, red)
            new_y[place], blues, reds = int(0.5 + level * (16 + 219 * luma)), blues + new_blue, reds + new_red
        new_u[row, column], new_v[row, column] = (
            int(0.5 + level * (128 + 224 * blues / 4)),
            int(0.5 + level * (128 + 224 * reds / 4)),
        )
