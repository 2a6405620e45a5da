"""A batch's frames in blocks that a CPU's cache can hold, and a batch that has none."""

import torch
from torch import Tensor

from melfront.config.plan import FramePlan
from melfront.portable.capture import is_capturing, is_empty
from melfront.portable.framing import frame_count, frames_of


def has_no_frames(wave: Tensor, plan: FramePlan) -> bool:
    return is_empty(wave.shape[0]) or is_empty(frame_count(wave.shape[1], plan))


def no_frames(wave: Tensor, weights: Tensor | None, rows: int, plan: FramePlan) -> Tensor:
    """An empty (batch, rows, frames) that is still in the autograd graph."""
    nothing = wave[:0].sum() if weights is None else wave[:0].sum() + weights[:0].sum()
    return nothing.expand(wave.shape[0], rows, frame_count(wave.shape[1], plan))


def frame_blocks(wave: Tensor, lengths: Tensor | None, plan: FramePlan, size: int) -> list[Tensor]:
    """Views (items, frames, win) of about `size` frames: several whole items, or a stretch of one."""
    if not wave.is_cpu or is_capturing():  # an accelerator wants the whole batch
        return [frames_of(wave, lengths, plan)]
    items = max(1, size // frame_count(wave.shape[1], plan))
    blocks: list[Tensor] = []
    # split, unlike slicing, has a backward pass that is linear in the number of pieces
    for index, group in enumerate(wave.split(items)):
        own = None if lengths is None else lengths.narrow(0, index * items, group.shape[0])
        blocks.extend(frames_of(group, own, plan).split(size, 1))
    return blocks


def join_blocks(blocks: list[Tensor], batch: int) -> Tensor:
    """Each block's (items, frames, rows) -> (batch, rows, frames)."""
    if len(blocks) == 1:
        return blocks[0].transpose(1, 2)
    return torch.cat([block.flatten(0, 1) for block in blocks]).unflatten(0, [batch, -1]).transpose(1, 2)
