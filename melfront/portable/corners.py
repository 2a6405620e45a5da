"""Learnable filter corners: ordered for any parameter values, and the fixed bank at zero.

Corner j of the fixed bank stands at position j on the bank's own warped scale. The parameters scale the gaps
between those positions, and a smooth rising curve through the fixed corners takes them back to bins. Each
gap also keeps a least width that no parameter touches, so a filter always holds a bin.
"""

import numpy as np
import torch
from torch import Tensor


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
