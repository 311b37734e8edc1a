"""Solving groups of patches on all threads, and averaging their estimates."""

from collections.abc import Callable

import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that kernels call, so that its threads can be limited)
from threadpoolctl import threadpool_limits

from codecfilt.core.arrays import Array
from codecfilt.dsp.patches import aggregate
from codecfilt.stages.base import Context

# Groups of patches in one batch. This many hide the cost of a call, and still let a job stop promptly.
_GROUPS_PER_BATCH = 64
_BATCHES_PER_THREAD = 8  # Batches in flight for each thread, which bounds the memory.


def aggregated(
    shape: tuple[int, ...], references: Array, solve: Callable[[Array], tuple[Array, Array, float]], context: Context
) -> tuple[Array, float]:
    """Return the mean of all estimates of each pixel in a stack of frames, and the mean share of noise kept.

    `solve` takes some of the reference patches, and returns estimated patches, their places, and the sum of that
    share. Batches are solved on all threads but added in order, so that the sums do not depend on the threads.
    """
    sums, counts, kept = np.zeros(shape, np.float32), np.zeros(shape, np.float32), 0.0
    batches = [references[start : start + _GROUPS_PER_BATCH] for start in range(0, len(references), _GROUPS_PER_BATCH)]
    at_once = _BATCHES_PER_THREAD * context.workers.count
    # The matrices are small and our own threads fill the cores; those of BLAS would only get in their way.
    with threadpool_limits(1, "blas"):
        for start in range(0, len(batches), at_once):
            for patches, places, share in context.workers.map(solve, batches[start : start + at_once]):
                aggregate(patches, places, sums, counts)
                kept += share
    return sums / counts, kept / len(references)
