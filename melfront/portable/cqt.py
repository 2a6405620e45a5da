"""The constant-Q transform, as one matrix product for each octave."""

import torch
from torch import Tensor

from melfront.config.plan import FrameFields, FramePlan
from melfront.portable.blocks import frame_blocks, has_no_frames, join_blocks, no_frames
from melfront.portable.export_forms import merge_items
from melfront.portable.framing import frame_counts, keep_frames
from melfront.portable.products import matmul


def _by_octave(frames: Tensor, kernels: Tensor, widths: list[int]) -> Tensor:
    """(batch, frames, win) -> power, (batch, frames, bins). A higher octave reads only the middle of a frame."""
    columns = merge_items(frames).t()
    parts: list[Tensor] = []
    for width, kernel in zip(widths, kernels.split(widths, 1)):
        parts.append(matmul(kernel, columns.narrow(0, (widths[0] - width) // 2, width)))
    squares = torch.cat(parts).square()
    return (squares[::2] + squares[1::2]).unflatten(1, frames.shape[:2]).permute(1, 2, 0)


@torch.jit.script_if_tracing
def constant_q_power(
    wave: Tensor, lengths: Tensor | None, kernels: Tensor, widths: list[int], fields: FrameFields
) -> Tensor:
    """(batch, samples) -> (batch, bins, frames)."""
    plan = FramePlan(*fields)
    if has_no_frames(wave, plan):
        return no_frames(wave, None, len(widths) * kernels.shape[0] // 2, plan)
    blocks = frame_blocks(wave, lengths, plan, max(64, 524288 // plan.win))
    power = join_blocks([_by_octave(frames, kernels, widths) for frames in blocks], wave.shape[0])
    return keep_frames(power, None if lengths is None else frame_counts(lengths, plan)).contiguous()
