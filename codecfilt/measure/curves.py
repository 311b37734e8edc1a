"""Comparing two rate-quality curves. Where they cannot be compared, the answer says why instead of guessing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

Curve = Sequence[tuple[float, float]]  # bytes and quality


def _log_rate(curve: Curve) -> Any:
    """Return log bytes as a function of quality, or None if more bytes do not always give more quality."""
    rates, qualities = np.array(sorted(curve), float).T
    if np.any(np.diff(qualities) <= 0) or np.any(np.diff(rates) <= 0):
        return None
    return PchipInterpolator(qualities, np.log(rates))


def bd_rate(plain: Curve, filtered: Curve) -> dict[str, Any]:
    """Return Bjøntegaard's mean difference in bytes at equal quality, in percent; negative is a saving."""
    if len(plain) < 2:
        return {"percent": None, "reason": "it needs two CRFs or more"}
    anchor, test = _log_rate(plain), _log_rate(filtered)
    if anchor is None or test is None:
        return {
            "percent": None,
            "reason": f"the {'plain' if anchor is None else 'filtered'} curve bends back: more bytes give less quality",
        }
    low, high = max(anchor.x[0], test.x[0]), min(anchor.x[-1], test.x[-1])
    if low >= high:
        return {"percent": None, "reason": "the curves do not overlap in quality"}
    mean_gap = (test.integrate(low, high) - anchor.integrate(low, high)) / (high - low)
    return {"percent": 100 * float(np.expm1(mean_gap)), "reason": None}


def equal_quality_saving(plain: Curve, filtered: Curve) -> dict[str, Any]:
    """Return the share of bytes saved at the best quality that both reach.

    If even the smallest filtered encode beats every plain one, its saving is given, as a lower bound.
    """
    quality = min(max(q for _, q in plain), max(q for _, q in filtered))
    plain_bytes, plain_exact = _cheapest(plain, quality)
    filtered_bytes, exact = _cheapest(filtered, quality)
    if not plain_exact:
        return {
            "saving": None,
            "quality": None,
            "at_least": False,
            "reason": "every plain encode beats every filtered one",
        }
    return {"saving": 1 - filtered_bytes / plain_bytes, "quality": quality, "at_least": not exact, "reason": None}


def _cheapest(curve: Curve, quality: float) -> tuple[float, bool]:
    """Return the least bytes that reach `quality`; and False if the curve starts above it, so that fewer might do."""
    rising: list[tuple[float, float]] = []
    for point in sorted(curve):
        if not rising or (point[0] > rising[-1][0] and point[1] > rising[-1][1]):
            rising.append(point)
    if quality <= rising[0][1] or len(rising) == 1:
        return rising[0][0], quality >= rising[0][1]
    return float(np.exp(_log_rate(rising)(quality))), True
