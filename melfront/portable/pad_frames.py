"""Cutting or padding. T frames become `fixed` if that is above 0, and else (T + slack) // multiple * multiple."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from melfront.portable.export import is_capturing
from melfront.portable.framing import keep_frames, within


def padded_count(frames: int, fixed: int, multiple: int, slack: int) -> int:
    return fixed if fixed > 0 else (frames + slack) // multiple * multiple


def padded_counts(counts: Tensor, fixed: int, multiple: int, slack: int) -> Tensor:
    if fixed > 0:
        return torch.full_like(counts, fixed)
    return (counts + slack) // multiple * multiple


@torch.jit.script_if_tracing
def pad_frames(
    features: Tensor, counts: Tensor | None, fixed: int, multiple: int, slack: int, fill: float, fill_batch: bool
) -> Tensor:
    """(..., rows, frames) -> (..., rows, padded frames). Past an item's own padding lies 0, unless `fill_batch`."""
    frames = features.shape[-1]
    total = padded_count(frames, fixed, multiple, slack)
    if is_capturing():  # by index, since a pad of either sign would make the graph choose between cutting and padding
        index = torch.arange(total, device=features.device).clamp(max=frames)
        result = pad(features, [0, 1], value=fill).index_select(-1, index)
    else:
        result = pad(features[..., :total], [0, max(total - frames, 0)], value=fill)
    if counts is None:
        return result
    padded = padded_counts(counts, fixed, multiple, slack)
    filler = result.new_full([1, total], fill)
    if not fill_batch:
        filler = keep_frames(filler, padded)
    return torch.where(within(torch.minimum(counts, padded), total).unsqueeze(-2), result, filler)
