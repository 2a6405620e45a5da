"""Steps of the definition that torch.export needs in another form."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from melfront.portable.capture import is_onnx
from melfront.portable.onnx_forms import frames_from_hops
from melfront.portable.products import matmul


def split_frames(padded: Tensor, count: int, win: int, hop: int) -> Tensor:
    """(batch, samples) -> (batch, count, win)."""
    if not torch.jit.is_scripting():
        if is_onnx():
            return frames_from_hops(padded, count, win, hop)
        if isinstance(count, torch.SymInt):  # torch.export cannot prove that so many frames fit, but need not here
            frames = pad(padded, [0, win + 2 * hop]).unfold(1, win, hop)
            return frames.index_select(1, torch.arange(count, device=padded.device))
    return padded.unfold(1, win, hop).narrow(1, 0, count)


def _has_fixed_batch(frames: Tensor) -> bool:
    """Whether time alone is symbolic. To merge the first two axes, torch then asks whether their product divides the
    batch size, cannot prove that it does not, and refuses a named axis. FFTs and products merge them too."""
    if torch.jit.is_scripting():
        return False
    else:
        batch, count = frames.shape[:2]
        return torch.compiler.is_exporting() and isinstance(count, torch.SymInt) and not isinstance(batch, torch.SymInt)


def merge_items(frames: Tensor) -> Tensor:
    """(batch, count, win) -> (batch * count, win)."""
    return torch.cat(frames.unbind(0)) if _has_fixed_batch(frames) else frames.contiguous().flatten(0, 1)


def rfft(frames: Tensor, n_fft: int) -> Tensor:
    """(batch, count, win) -> (batch, count, bins)."""
    if _has_fixed_batch(frames):
        return torch.fft.rfft(merge_items(frames), n_fft).unflatten(0, frames.shape[:2])
    return torch.fft.rfft(frames, n_fft)


def frames_times(frames: Tensor, matrix: Tensor) -> Tensor:
    """(batch, count, n) @ (n, m)."""
    if _has_fixed_batch(frames):
        return matmul(merge_items(frames), matrix).unflatten(0, frames.shape[:2])
    return matmul(frames, matrix)
