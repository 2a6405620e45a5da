"""From frames to their spectrum: by the FFT, or at constant Q by one matrix product for each octave."""

import torch
from torch import Tensor

from melfront.config.plan import FrameFields, FramePlan
from melfront.portable.export import is_onnx, merge_items, plus, rfft, rfft_by_products, squared_magnitude_by_products
from melfront.portable.framing import (
    frame_blocks,
    frame_counts,
    frames_of,
    has_no_frames,
    join_blocks,
    keep_frames,
    no_frames,
    within,
)
from melfront.portable.products import matmul


def remove_dc(frames: Tensor, plan: FramePlan) -> Tensor:
    return frames - frames.mean(-1, keepdim=True) if plan.remove_dc else frames


def apply_window(frames: Tensor, window: Tensor, plan: FramePlan) -> Tensor:
    """All that is done to a frame before its FFT."""
    frames = remove_dc(frames, plan)
    if plan.frame_emphasis != 0:
        previous = torch.cat([frames[..., :1], frames[..., :-1]], -1)  # the first sample stands in for its own
        frames = frames - plan.frame_emphasis * previous
    return frames * window


def squared_magnitude(frames: Tensor, n_fft: int) -> Tensor:
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if is_onnx():
            return squared_magnitude_by_products(frames, n_fft)
    real, imag = torch.view_as_real(rfft(frames, n_fft)).unbind(-1)
    return torch.addcmul(real * real, imag, imag)


def to_power(squared: Tensor, power: float) -> Tensor:
    """|X| ** power from |X| ** 2, with a gradient of 0 rather than infinity at silence."""
    if power == 2:
        return squared
    silent = squared == 0
    return torch.where(silent, 0.0, torch.where(silent, 1.0, squared).pow(power / 2))


def power_spectrum(frames: Tensor, window: Tensor, plan: FramePlan) -> Tensor:
    """(..., win) -> (..., bins)."""
    squared = squared_magnitude(apply_window(frames, window, plan), plan.n_fft)
    return to_power(plus(squared, plan.power_offset), plan.power)


@torch.jit.script_if_tracing
def complex_spectrum(wave: Tensor, lengths: Tensor | None, window: Tensor, inset: int, fields: FrameFields) -> Tensor:
    """(batch, samples) -> (batch, bins, frames). The window starts `inset` samples into the FFT's frame."""
    plan = FramePlan(*fields)
    if has_no_frames(wave, plan):
        nothing = no_frames(wave, None, plan.n_fft // 2 + 1, plan)
        return torch.complex(nothing, nothing)
    frames = torch.nn.functional.pad(apply_window(frames_of(wave, lengths, plan), window, plan), [inset, 0])
    counts = None if lengths is None else frame_counts(lengths, plan)
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if is_onnx():  # its exporter has few operations for complex tensors, so they come last
            parts = rfft_by_products(frames, plan.n_fft)
            if counts is not None:
                parts = torch.where(within(counts, parts.shape[1])[:, :, None, None], parts, 0.0)
            return torch.view_as_complex(parts.transpose(1, 2).contiguous())
    return keep_frames(rfft(frames, plan.n_fft).transpose(1, 2), counts)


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
