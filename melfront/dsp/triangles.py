"""Triangular filters. The formulas use operators alone, so they serve NumPy arrays and tensors alike."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from typing import Any as Array
else:
    Array = "Tensor"  # the name under which TorchScript compiles these functions


def triangles(corners: Array, points: Array) -> Array:
    """(corners - 2, points): filter b rises from corner b to 1 at corner b + 1, and ends at corner b + 2."""
    low, peak, high = corners[:-2, None], corners[1:-1, None], corners[2:, None]
    # Corners snapped to bins may coincide. That side is then vertical, and the peak belongs to the falling one.
    rising = 1 + (points - peak) / (peak - low).clip(1e-9)
    falling = (high - points) / (high - peak).clip(1e-9)
    height = rising * (points < peak) + falling * (points >= peak)
    return height * (height > 0)


def vtln_warp(hz: np.ndarray, factor: float, cutoffs: tuple[float, float], ends: tuple[float, float]) -> np.ndarray:
    """Divide by `factor` between the cutoffs, and join up linearly so that both ends stay in place."""
    low, high = cutoffs
    return np.interp(hz, [ends[0], low, high, ends[1]], [ends[0], low / factor, high / factor, ends[1]])
