"""Time derivatives by regression."""

import torch
from torch import Tensor

from melfront.portable.export import gatherable, is_empty
from melfront.portable.framing import keep_frames


def _repeat_ends(features: Tensor, counts: Tensor | None, margin: int) -> Tensor:
    """With each item's own first and last frames repeated `margin` times."""
    frames = features.shape[-1]
    index = torch.arange(-margin, frames + margin, device=features.device).clamp(max=frames - 1)
    if counts is not None:
        index = torch.minimum(index, (counts - 1).unsqueeze(-1).unsqueeze(-1))
    index = index.clamp(min=0).expand(list(features.shape[:-1]) + [frames + 2 * margin])
    return gatherable(features).gather(-1, index)


def _slope(values: Tensor, window: int) -> Tensor:
    """sum_q q (v[t + q] - v[t - q]) / (2 sum_q q^2), for the frames that have `window` on both sides."""
    size = values.shape[-1] - 2 * window
    total = values.narrow(-1, window + 1, size) - values.narrow(-1, window - 1, size)
    for q in range(2, window + 1):
        total = total + q * (values.narrow(-1, window + q, size) - values.narrow(-1, window - q, size))
    return total / (window * (window + 1) * (2 * window + 1) / 3)


@torch.jit.script_if_tracing
def append_deltas(features: Tensor, counts: Tensor | None, order: int, window: int, repeat_once: bool) -> Tensor:
    """(..., rows, frames) -> (..., rows * (order + 1), frames)."""
    frames = features.shape[-1]
    if is_empty(frames):
        return torch.cat([features for _ in range(order + 1)], -2)
    blocks, values = [features], _repeat_ends(features, counts, order * window) if repeat_once else features
    for step in range(1, order + 1):
        values = _slope(values if repeat_once else _repeat_ends(values, counts, window), window)
        blocks.append(values.narrow(-1, (order - step) * window, frames) if repeat_once else values)
    return keep_frames(torch.cat(blocks, -2), counts)
