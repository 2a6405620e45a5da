"""Cutting or padding. T frames become `fixed` if that is above 0, and else (T + slack) // multiple * multiple."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from melfront.portable.framing import keep_frames


def padded_count(frames: int, fixed: int, multiple: int, slack: int) -> int:
    return fixed if fixed > 0 else (frames + slack) // multiple * multiple


def padded_counts(counts: Tensor, fixed: int, multiple: int, slack: int) -> Tensor:
    if fixed > 0:
        return torch.full_like(counts, fixed)
    return torch.div(counts + slack, multiple, rounding_mode="floor") * multiple


@torch.jit.script_if_tracing
def pad_frames(
    features: Tensor, counts: Tensor | None, fixed: int, multiple: int, slack: int, fill: float, fill_batch: bool
) -> Tensor:
    """(..., rows, frames) -> (..., rows, padded frames). Past an item's own padding lies 0, unless `fill_batch`."""
    frames = features.shape[-1]
    # By index, since a pad of either sign would make a captured graph choose between cutting and padding.
    index = torch.arange(padded_count(frames, fixed, multiple, slack), device=features.device).clamp(max=frames)
    result = pad(features, [0, 1], value=fill).index_select(-1, index)
    if counts is None:
        return result
    padded = padded_counts(counts, fixed, multiple, slack)
    result = keep_frames(result, torch.minimum(counts, padded), fill)
    return result if fill_batch else keep_frames(result, padded)
