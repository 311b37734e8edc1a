"""The undecimated Haar transform of a whole plane, in plain NumPy."""

import numpy as np

SIGNS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])  # low-pass, across, down, diagonal


def taps(level):
    before = 2**level // 2
    return [(y - before, x - before) for y in (0, 2**level) for x in (0, 2**level)]


def analyse(picture, levels):
    bands = []
    for level in range(levels):
        low, *details = np.tensordot(SIGNS, [np.roll(picture, (-y, -x), (0, 1)) for y, x in taps(level)], 1)
        bands, picture = bands + details, low / 4
    return np.array([*bands, low])


def synthesise(bands):
    picture = bands[-1] / 4
    for level in reversed(range(len(bands) // 3)):
        corners = np.tensordot(SIGNS.T, [picture, *bands[3 * level : 3 * level + 3] / 4], 1)
        picture = np.mean(
            [np.roll(corner, tap, (0, 1)) for corner, tap in zip(corners, taps(level), strict=True)], axis=0
        )
    return picture
