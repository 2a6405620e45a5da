"""Learnable filter corners: ordered for any parameter values, and the fixed bank at zero.

Corner j of the fixed bank stands at position j on the bank's own warped scale. The parameters scale the gaps
between those positions, and a smooth rising curve through the fixed corners takes them back to bins. Each
gap also keeps a least width that no parameter touches, so a filter always holds a bin.
"""

import numpy as np
import torch
from torch import Tensor


def curve(values: np.ndarray) -> np.ndarray:
    """(2, points): rising `values` and slopes at them with which a cubic through them also rises."""
    gaps = np.diff(values)
    inner = 2 * gaps[:-1] * gaps[1:] / np.maximum(gaps[:-1] + gaps[1:], 1e-300)  # Fritsch and Butland's mean
    return np.stack([values, np.concatenate([gaps[:1], inner, gaps[-1:]])])


def follow(table: Tensor, position: Tensor) -> Tensor:
    """The cubic Hermite curve through a `curve` table, whose points stand at 0, 1, 2 ..."""
    index = position.detach().floor().clamp(0, table.shape[1] - 2).nan_to_num(0.0).long()
    left, right = table.index_select(1, index), table.index_select(1, index + 1)
    t, rise = position - index, right[0] - left[0]
    bend = 3 * rise - 2 * left[1] - right[1] + t * (left[1] + right[1] - 2 * rise)
    return left[0] + t * (left[1] + t * bend)


def movable_part(corners: np.ndarray, least_gap: float) -> np.ndarray:
    """The `curve` of the corners once each gap's least width is set aside."""
    gaps = np.diff(corners)
    return curve(np.concatenate([[0], np.cumsum(gaps - np.minimum(least_gap, 0.9 * gaps))]))


def shifts(offsets: Tensor, movable: Tensor) -> Tensor:
    """How many bins each corner has moved. Both ends stay."""
    gaps = (offsets - offsets.detach().max()).exp()
    drift = (gaps / gaps.mean() - 1).cumsum(0)[:-1]
    position = torch.arange(1, offsets.shape[0], device=offsets.device) + drift
    return torch.nn.functional.pad(follow(movable, position) - movable[0, 1:-1], [1, 1])
