"""A learnable bank's weights, from its parameter."""

from typing import NamedTuple

from torch import Tensor

from melfront.portable.corners import follow, shifts
from melfront.portable.triangles import filter_matrix


class Centres(NamedTuple):
    """A learnable bank before its weights are built. The tensors have one type."""

    offsets: Tensor  # (bands + 1,): the parameter
    corners: Tensor  # (2, bands + 2): the fixed bank's, in bins and on the triangles' axis
    bins: Tensor  # (4, bins): see `filter_matrix`
    movable: Tensor  # (4, bands + 1): see `movable_part`
    axis: Tensor  # (4, points): the `curve` from bins to the triangles' axis
    area_bin_hz: float  # 0 leaves the peaks at 1
    fold: bool  # whether filters past Nyquist take the mirrored bins
    curved: bool  # whether the triangles' axis is other than bins


def learned_corners(offsets: Tensor, corners: Tensor, movable: Tensor) -> Tensor:
    """(bands + 2,), in bins."""
    return corners[0] + shifts(offsets, movable)


def learned_weights(centres: Centres) -> Tensor:
    """(bands, bins)."""
    fixed = centres.corners
    corners = learned_corners(centres.offsets, fixed, centres.movable)
    knots = corners
    if centres.curved:
        knots = fixed[1] + (follow(centres.axis, corners) - follow(centres.axis, fixed[0]))
    return filter_matrix(corners, knots, centres.bins, centres.area_bin_hz, centres.fold)
