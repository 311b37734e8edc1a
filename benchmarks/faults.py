"""Faults to add to luma of shape (frames, height, width), in 8-bit levels. The tests use them too."""

import numpy as np
from scipy import ndimage


def lit(luma, gain):
    return 16 + (luma - 16) * gain


def flicker(luma, rng):
    return lit(luma, np.exp(rng.normal(0, 0.05, (len(luma), 1, 1))))


def bands(luma, rng):
    times, rows, _ = np.ogrid[: len(luma), : luma.shape[1], :1]
    return lit(luma, 1 + 0.07 * np.sin(rows / 9 + 2.2 * times))


def patches(luma, rng):
    field = ndimage.gaussian_filter(rng.standard_normal(luma.shape), (0, *np.divide(luma.shape[1:], 5)), mode="wrap")
    return lit(luma, 1 + 0.04 * field / field.std())


def dust(luma, rng):
    luma, (rows, columns) = luma.copy(), np.indices(luma.shape[1:])
    for frame in luma:
        for _ in range(2 + frame.size // 20_000):
            (y, x), (tall, wide), slant = rng.uniform(0, frame.shape), rng.uniform(1, 5, 2), rng.uniform(-1, 1)
            near = np.s_[max(int(y) - 16, 0) : int(y) + 16, max(int(x) - 16, 0) : int(x) + 16]
            down, across = rows[near] - y, columns[near] - x
            cover = np.clip(2 - 1.5 * np.hypot(down / tall, (across + slant * down) / wide), 0, 1)
            frame[near] += cover * (rng.choice([18, 232]) - frame[near])
    return luma


def dropouts(luma, rng):
    luma = luma.copy()
    for frame in luma:
        for row, start in rng.integers(0, frame.shape, (3, 2)):
            frame[row, start : start + rng.integers(12, 60)] = rng.choice([18, 232])
    return luma


def impulses(luma, rng):
    return np.where(rng.random(luma.shape) < 0.03, rng.uniform(0, 255, luma.shape), luma)


def scratches(luma, rng):
    for share, depth in (0.3, 30), (0.7, -25):
        places = share * luma.shape[2] + np.cumsum(rng.normal(0, 0.7, len(luma)))
        luma = luma + depth * np.exp(-((np.arange(luma.shape[2]) - places[:, None, None]) ** 2) / 1.6)
    return luma


def hot_pixels(luma, rng):
    sites = rng.random(luma.shape[1:])
    return np.where(sites < 0.0006, 250, np.where(sites > 0.9997, 5, luma))


def rows(luma, rng):
    return luma + rng.normal(0, 3, (*luma.shape[:2], 1))


def columns(luma, rng):
    return luma + rng.normal(0, 3, luma.shape[2])


#: Each with the name that --repair knows it by.
KINDS = {
    flicker: "flicker",
    bands: "flicker",
    patches: "flicker",
    dust: "dust",
    dropouts: "dust",
    impulses: "dust",
    scratches: "scratches",
    hot_pixels: "pixels",
    rows: "stripes",
    columns: "stripes",
}
