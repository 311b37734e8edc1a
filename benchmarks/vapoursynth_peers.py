"""Degrain3 or V-BM3D on a video file, to y4m on standard output. With no arguments, lists those that are installed.

python vapoursynth_peers.py NAME FILE SIGMA [luma]
"""

import sys

import numpy as np
from common import read


def degrain3(core, clip, sigma):
    blocks = {"blksize": [16, 16], "overlap": [8, 8]}
    hierarchy = core.mvu.Super(clip, pel=2, **blocks)
    vectors = core.mvu.AnalyseMany(hierarchy, radius=3, **blocks)
    threshold = int(220 * sigma + 300)
    return core.mvu.Degrain3(clip, hierarchy, vectors, thsad=[threshold], thscd1=min(threshold, 16000))


def vbm3d(core, clip, sigma):
    """Both steps, on each plane alone."""
    planes, settings = [], {"profile": "np", "sigma": [1.6 * sigma], "radius": 4}
    for plane in core.std.SplitPlanes(clip):
        plane = core.std.Expr(plane, "x 255 /", plane.format.replace(sample_type=1, bits_per_sample=32))
        basic = core.bm3d.VAggregate(core.bm3d.VBasic(plane, **settings), radius=4, sample=1)
        planes.append(core.bm3d.VAggregate(core.bm3d.VFinal(plane, basic, **settings), radius=4, sample=1))
    return planes


def main():
    peers = {"Degrain3": ("mvu", degrain3), "V-BM3D": ("bm3d", vbm3d)}
    try:
        import vapoursynth as vs
    except ImportError:
        return
    if len(sys.argv) == 1:
        print(*(name for name, (plugin, _) in peers.items() if hasattr(vs.core, plugin)))
        return
    planes = read(sys.argv[2])
    count, height, width = planes[0].shape
    blank = vs.core.std.BlankClip(width=width, height=height, length=count, format=vs.YUV420P8)

    def filled(n, f):
        frame = f.copy()
        for index, plane in enumerate(planes):
            np.asarray(frame[index])[:] = plane[n]
        return frame

    result = peers[sys.argv[1]][1](vs.core, blank.std.ModifyFrame(blank, filled), float(sys.argv[3]))
    if isinstance(result, list):
        result = [vs.core.std.Expr(plane, "x 255 *", vs.GRAY8) for plane in result]
        result = result[0] if "luma" in sys.argv else vs.core.std.ShufflePlanes(result, [0, 0, 0], vs.YUV)
    result.output(sys.stdout.buffer, y4m=True)


if __name__ == "__main__":
    main()
