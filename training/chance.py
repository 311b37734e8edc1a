"""Random choices and random fields, for making examples."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from scipy import ndimage

from codecfilt.core.arrays import Array

T = TypeVar("T")


class Chance:
    def __init__(self, *seed: int) -> None:
        self.rng = np.random.default_rng(seed)

    def maybe(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def between(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def scale(self, low: float, high: float) -> float:
        """Even in its logarithm."""
        return float(np.exp(self.between(np.log(low), np.log(high))))

    def whole(self, low: int, high: int) -> int:
        """Both ends included."""
        return int(self.rng.integers(low, high + 1))

    def pick(self, items: Sequence[T], weights: Sequence[float] | None = None) -> T:
        return items[self.rng.choice(len(items), p=None if weights is None else np.divide(weights, sum(weights)))]

    def normal(self, *shape: int) -> Array:
        return self.rng.standard_normal(shape, np.float32)

    def field(self, shape: Sequence[int], blur: float | Sequence[float]) -> Array:
        """Gaussian noise of unit variance, blurred by `blur` along each axis."""
        values = ndimage.gaussian_filter(self.normal(*shape), blur, mode="wrap", truncate=3)
        return values / np.sqrt(np.mean(values**2))

    def smooth(self, shape: Sequence[int], size: float) -> Array:
        """A picture of unit variance whose features are about `size` samples wide. Cheaper than `field`."""
        step = max(size / 1.5, 1)
        coarse = self.field([int(side / step) + 4 for side in shape], size / step)
        return ndimage.affine_transform(coarse, [1 / step] * 2, output_shape=tuple(shape), order=1)
