"""Triangular filters. The formulas use operators alone, so they serve a fixed bank's float64 arrays and a
learnable bank's tensors alike."""

from torch import Tensor


def _triangles(corners: Tensor, points: Tensor) -> Tensor:
    """(corners - 2, points): filter b rises from corner b to 1 at corner b + 1, and ends at corner b + 2."""
    distance = corners[:, None] - points
    before = distance > 0
    # Corners snapped to bins may coincide. That side is then vertical, and the peak belongs to the falling one.
    falling = distance[1:] / (corners[1:] - corners[:-1]).clip(1e-9)[:, None]
    steps = before[:-1] + falling * (before[1:] != before[:-1])  # each goes from 1 to 0 across its gap
    height = steps[1:] - steps[:-1]
    return height * (height > 0)


def filter_matrix(corners: Tensor, knots: Tensor, bins: Tensor, area_bin_hz: float, fold: bool) -> Tensor:
    """`corners` are in bins, and `knots` are the same on the axis along which the triangles are straight.

    The rows of `bins` are each bin's place on that axis and its gain, then the same for its mirror image.
    """
    weights = _triangles(knots, bins[0]) * bins[1]
    if fold:
        weights = weights + _triangles(knots, bins[2]) * bins[3]
    if area_bin_hz > 0:
        weights = weights * (2 / area_bin_hz / (corners[2:] - corners[:-2]).clip(1e-9))[:, None]
    return weights
