"""Filter matrices, (bands, bins), that the bank's own options do not give."""

import numpy as np


def symmetric_triangles(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Peaks of 1. Each filter falls as steeply as it rose, so on a mel scale it ends before the next one's peak."""
    peaks, widths = corners[1:-1, None], np.diff(corners)[:-1, None]
    return np.maximum(1 - np.abs(points - peaks) / widths, 0)


def unit_sum_triangles(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each filter's weights sum to 1, unless it holds no point."""
    weights = np.array([np.interp(points, corners[band : band + 3], [0, 1, 0]) for band in range(len(corners) - 2)])
    sums = weights.sum(1, keepdims=True)
    return weights / np.where(sums > 0, sums, 1)
