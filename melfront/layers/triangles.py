"""Triangular filters. The formulas use operators alone, so they serve a fixed bank's float64 arrays and a
learnable bank's tensors alike."""

from torch import Tensor


def _triangles(corners: Tensor, points: Tensor) -> Tensor:
    """(corners - 2, points): filter b rises from corner b to 1 at corner b + 1, and ends at corner b + 2."""
    low, peak, high = corners[:-2, None], corners[1:-1, None], corners[2:, None]
    # Corners snapped to bins may coincide. That side is then vertical, and the peak belongs to the falling one.
    rising = 1 + (points - peak) / (peak - low).clip(1e-9)
    falling = (high - points) / (high - peak).clip(1e-9)
    height = rising * (points < peak) + falling * (points >= peak)
    return height * (height > 0)


def filter_matrix(corners: Tensor, knots: Tensor, bins: Tensor, area_bin_hz: float, fold: bool) -> Tensor:
    """`corners` are in bins, and `knots` are the same on the axis along which the triangles are straight.

    The rows of `bins` are each bin's place on that axis and its gain, then the same for its mirror image.
    """
    weights = _triangles(knots, bins[0]) * bins[1]
    if fold:
        weights = weights + _triangles(knots, bins[2]) * bins[3]
    if area_bin_hz > 0:
        weights = weights * (2 / area_bin_hz / (corners[2:, None] - corners[:-2, None]).clip(1e-9))
    return weights
