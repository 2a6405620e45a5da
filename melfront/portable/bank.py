"""Triangular filters, fixed or learnable.

The formulas of the triangles use operators alone, so they serve a fixed bank's float64 arrays and a learnable bank's
tensors alike.

A learnable bank's corners are ordered for any parameter values, and are the fixed bank's at zero. Corner j of the fixed
bank stands at position j on the bank's own warped scale. The parameters scale the gaps between those positions, and a
smooth rising curve through the fixed corners takes them back to bins. Each gap also keeps a least width that no
parameter touches, so a filter always holds a bin.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from melfront.config.filterbank import FilterbankConfig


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


def curve(values: np.ndarray) -> np.ndarray:
    """(4, points - 1): the cubics, highest power first, of a smooth rising curve through rising `values`."""
    gaps = np.diff(values)
    inner = 2 * gaps[:-1] * gaps[1:] / np.maximum(gaps[:-1] + gaps[1:], 1e-300)  # Fritsch and Butland's mean
    left, right = np.concatenate([gaps[:1], inner]), np.concatenate([inner, gaps[-1:]])  # the slopes
    return np.stack([left + right - 2 * gaps, 3 * gaps - 2 * left - right, left, values[:-1]])


def follow(table: Tensor, position: Tensor) -> Tensor:
    """The value of a `curve`, whose points stand at 0, 1, 2 ..."""
    index = position.long().clamp(0, table.shape[1] - 1)  # NaN too gets some place in the table
    cubic, square, slope, start = table.index_select(1, index).unbind(0)
    t = position - index
    return start.addcmul(t, slope.addcmul(t, square.addcmul(t, cubic)))


def movable_part(corners: np.ndarray, least_gap: float) -> np.ndarray:
    """The `curve` of the corners once each gap's least width is set aside."""
    gaps = np.diff(corners)
    return curve(np.concatenate([[0], np.cumsum(gaps - np.minimum(least_gap, 0.9 * gaps))]))


def shifts(offsets: Tensor, movable: Tensor) -> Tensor:
    """How many bins each corner has moved. Both ends stay."""
    gaps = offsets.shape[0]
    drift = (offsets.softmax(0) - 1 / gaps).cumsum(0)[:-1]
    position = torch.arange(1, gaps, device=offsets.device) + gaps * drift
    return torch.nn.functional.pad(follow(movable, position) - movable[3, 1:], [1, 1])


def triangle_settings(config: FilterbankConfig) -> tuple[float, bool, bool]:
    """The last three fields of `Centres`."""
    fold = config.above_nyquist == "fold" and config.f_max > config.nyquist
    return config.bin_hz if config.norm else 0.0, fold, config.triangles == "scale"


def bank_constants(config: FilterbankConfig, offsets: Sequence[float] = ()) -> dict[str, np.ndarray]:
    """The weights, and the tables of `Centres`. With `offsets`, the bank stands where those learned values put it."""
    corners, index = config.corner_bins(), np.arange(config.n_fft // 2 + 1.0)
    mirror = config.n_fft - index
    has_mirror = (index > 0) & (mirror > index)
    tables: dict[str, Any] = {
        "bins": np.stack([config.on_axis(index), config.bin_gains(), config.on_axis(mirror), has_mirror]),
        # Two gaps of over half a bin hold one; where the bins at the limits are dropped, it takes 1.5.
        "movable": movable_part(corners, 0.8 if config.drop_edge_bins else 0.55),
        "axis": curve(config.on_axis(np.arange(max(corners[-1], 0) + 2))),
    }
    if offsets:
        corners = corners + shifts(torch.from_numpy(np.array(offsets)), torch.from_numpy(tables["movable"])).numpy()
    placed: Any = np.stack([corners, config.on_axis(corners)])
    weights: Any = config.filters
    if weights is None:
        weights = filter_matrix(placed[0], placed[1], tables["bins"], *triangle_settings(config)[:2])
    return {"corners": placed, **tables, "weights": np.array(weights) + 0.0}  # adding 0 turns -0 into 0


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
