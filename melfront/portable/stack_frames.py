"""Joining neighbouring frames. Stack u holds the `size` frames from u * stride - left.

As in the framing of samples, T frames make (T + slack) // stride stacks.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def _stack_count(frames: int, stride: int, slack: int) -> int:
    count = (frames + slack) // stride
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if isinstance(frames, torch.SymInt):
            return torch.sym_max(count, 0)  # max() would fix the graph to one side
    return max(count, 0)


def stack_counts(counts: Tensor, stride: int, slack: int) -> Tensor:
    return (counts + slack).clamp(min=0) // stride


@torch.jit.script_if_tracing
def stack_frames(
    features: Tensor,
    counts: Tensor | None,
    size: int,
    stride: int,
    left: int,
    slack: int,
    replicate: bool,
    by_row: bool,
) -> Tensor:
    """(..., rows, frames) -> (..., size * rows, stacks). Outside an item lie zeros, or its end frames."""
    frames, device = features.shape[-1], features.device
    stacks = _stack_count(frames, stride, slack)
    ends = torch.full([1], frames, dtype=torch.long, device=device) if counts is None else counts.unsqueeze(-1)
    # Flat from the start: torch.export cannot prove that merging an axis with a named one is safe.
    position = torch.arange(stacks * size, device=device)
    stack = position // size
    index = position + stack * (stride - size) - left
    nearest = torch.minimum(index, ends - 1).clamp(min=0)
    wanted = stack < stack_counts(ends, stride, slack)
    if not replicate:
        wanted = wanted & (index == nearest)
    index = torch.where(wanted, nearest, frames).unsqueeze(-2)  # all the rest read a frame of zeros
    leading = list(features.shape[:-1])
    stacked = pad(features, [0, 1]).gather(-1, index.expand(leading + [stacks * size]))
    stacked = stacked.reshape(leading + [stacks, size]).transpose(-2, -1)
    return (stacked if by_row else stacked.transpose(-3, -2)).flatten(-3, -2)
