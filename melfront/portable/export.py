"""What torch.compile, torch.export and ONNX need of the definition.

A captured graph must not branch on its input's size, and a few steps need another form in it.
benchmarks/onnx_dft.py compares the form that the DFT takes in ONNX with the other possible ones.
"""

import sys

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from melfront.dsp.dft import TwoStages, two_stages
from melfront.portable.products import matmul


def is_capturing() -> bool:
    """Whether torch.compile or torch.export is recording."""
    if torch.jit.is_scripting():
        return False
    else:
        return torch.compiler.is_compiling()


def is_onnx() -> bool:
    return torch.compiler.is_exporting() and "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def is_empty(size: int) -> bool:
    """Whether a size is 0. A symbolic size counts as positive, so that asking does not constrain a graph."""
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if isinstance(size, torch.SymInt):
            return False
    return size == 0


def at_least(size: int, least: int) -> int:
    """max(size, least), which would fix a graph to one side."""
    if not torch.jit.is_scripting():  # noqa: SIM102
        if isinstance(size, torch.SymInt):
            return torch.sym_max(size, least)
    return max(size, least)


def gatherable(values: Tensor) -> Tensor:
    """The values, to be indexed along the last axis. A clip too short for one frame leaves that axis empty, where an
    exported graph has no branch to take and no index is valid. So there it gets a spare element at its end."""
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if torch.compiler.is_exporting():
            return pad(values, [0, 1])
    return values


def plus(values: Tensor, constant: float) -> Tensor:
    """values + constant. ONNX's optimiser takes 1e-8 or less for 0 in x + c and x - c, but leaves c - x alone."""
    if constant == 0:
        return values
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if is_onnx():
            return -(-constant - values)
    return values + constant


def frames_from_hops(padded: Tensor, count: int, win: int, hop: int) -> Tensor:
    """Gather whole hops, which the runtime copies as runs, where `unfold` would gather single samples."""
    span = -(-win // hop)
    hops = (padded.shape[1] + win) // hop + 2
    blocks = pad(padded, [0, hops * hop - padded.shape[1]]).reshape(padded.shape[0], hops, hop)
    index = torch.arange(count, device=padded.device).unsqueeze(1) + torch.arange(span, device=padded.device)
    return blocks.index_select(1, index.flatten()).reshape(padded.shape[0], count, span * hop)[..., :win]


def _through_stages(frames: Tensor, n_fft: int, stages: TwoStages) -> Tensor:
    """(batch, count, win) -> (groups, 2 * columns, batch * count). With one frame a column, both stages are large
    products with no transposition between them."""
    rows, groups = stages.first.shape[1], len(stages.second)
    columns, live = n_fft // rows, -(-frames.shape[-1] * rows // n_fft)  # the rest of the rows are zero padding
    first, second = (torch.from_numpy(matrix).to(frames) for matrix in (stages.first[:, :live].copy(), stages.second))
    total = frames.shape[0] * frames.shape[1]
    samples = pad(frames, [0, live * columns - frames.shape[-1]]).reshape(total, live * columns).t()
    return second @ (first @ samples.reshape(live, columns * total)).reshape(groups, 2 * columns, total)


def squared_magnitude_by_products(frames: Tensor, n_fft: int) -> Tensor:
    stages = two_stages(n_fft)
    parts = _through_stages(frames, n_fft, stages)
    groups, columns, total = parts.shape[0], parts.shape[1] // 2, parts.shape[2]
    power = (parts * parts).reshape(groups, 2, columns * total).sum(1).reshape(groups * columns, total)
    ordered = power.index_select(0, torch.from_numpy(stages.order).to(frames.device))
    return ordered.t().reshape(frames.shape[0], frames.shape[1], n_fft // 2 + 1)


def rfft_by_products(frames: Tensor, n_fft: int) -> Tensor:
    """(batch, count, win) -> (batch, count, bins, 2)."""
    stages = two_stages(n_fft)
    places = torch.from_numpy(stages.part_places().ravel()).to(frames.device)
    parts = _through_stages(frames, n_fft, stages).flatten(0, 1).index_select(0, places)
    signs = torch.from_numpy(np.stack([np.ones(n_fft // 2 + 1), stages.imaginary_signs()], 1)).to(frames)
    return parts.t().reshape(frames.shape[0], frames.shape[1], n_fft // 2 + 1, 2) * signs


def irfft_by_products(spectrum: Tensor, n_fft: int) -> Tensor:
    """(batch, count, bins, 2) -> (batch, count, n_fft). The inverse DFT is the transposed one over n_fft, in which a
    complex bin counts twice, as it stands for its mirror image too."""
    stages, n_bins, total = two_stages(n_fft), n_fft // 2 + 1, spectrum.shape[0] * spectrum.shape[1]
    groups, columns = len(stages.second), stages.second.shape[1] // 2
    shares = np.where(2 * np.arange(n_bins) % n_fft == 0, 1, 2) / n_fft
    # The stages have more places than there are bins. The spare ones read bin 0, with a gain of 0.
    sources, gains = np.zeros(groups * 2 * columns, dtype=np.int64), np.zeros(groups * 2 * columns)
    sources[stages.part_places()] = np.arange(2 * n_bins).reshape(n_bins, 2)
    gains[stages.part_places()] = np.stack([shares, shares * stages.imaginary_signs()], 1)
    matrices = stages.first.T, (stages.second * gains.reshape(groups, -1, 1)).transpose(0, 2, 1)
    first, second = (torch.from_numpy(matrix.copy()).to(spectrum) for matrix in matrices)
    parts = spectrum.reshape(total, 2 * n_bins).t().index_select(0, torch.from_numpy(sources).to(spectrum.device))
    samples = first @ (second @ parts.reshape(groups, 2 * columns, total)).reshape(2 * groups, columns * total)
    return samples.reshape(n_fft, total).t().reshape(spectrum.shape[0], spectrum.shape[1], n_fft)


def split_frames(padded: Tensor, count: int, win: int, hop: int) -> Tensor:
    """(batch, samples) -> (batch, count, win)."""
    if not torch.jit.is_scripting():
        if is_onnx():
            return frames_from_hops(padded, count, win, hop)
        if isinstance(count, torch.SymInt):  # torch.export cannot prove that so many frames fit, but need not here
            frames = pad(padded, [0, win + 2 * hop]).unfold(1, win, hop)
            return frames.index_select(1, torch.arange(count, device=padded.device))
    return padded.unfold(1, win, hop).narrow(1, 0, count)


def narrow_samples(signal: Tensor, start: int, count: int) -> Tensor:
    """signal[:, start : start + count]. torch.export cannot prove that they fit, but need not for a gather."""
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if torch.compiler.is_exporting() and not is_onnx():
            return signal.index_select(1, start + torch.arange(count, device=signal.device))
    return signal.narrow(1, start, count)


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


def irfft(spectrum: Tensor, n_fft: int) -> Tensor:
    """(batch, count, bins) -> (batch, count, n_fft)."""
    if _has_fixed_batch(spectrum):
        return torch.fft.irfft(merge_items(spectrum), n_fft).unflatten(0, spectrum.shape[:2])
    return torch.fft.irfft(spectrum, n_fft)


def frames_times(frames: Tensor, matrix: Tensor) -> Tensor:
    """(batch, count, n) @ (n, m)."""
    if _has_fixed_batch(frames):
        return matmul(merge_items(frames), matrix).unflatten(0, frames.shape[:2])
    return matmul(frames, matrix)


def split_blocks(values: Tensor, size: int) -> Tensor:
    """(..., frames) -> (..., blocks, size). The last blocks are filled up with values that do not count."""
    frames = values.shape[-1]
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if is_capturing():  # always two blocks or more, as an axis that may have size 1 would constrain the graph
            firsts = size * torch.arange(frames // size + 2, device=values.device)
            index = firsts.unsqueeze(1) + torch.arange(size, device=values.device)
            return gatherable(values)[..., index.clamp(max=frames - 1)]
    return pad(values, [0, -frames % size]).unflatten(-1, [-1, size])


def merge_blocks(blocks: Tensor, frames: int) -> Tensor:
    """The reverse of `split_blocks`. torch.export cannot prove that merging an axis with a named one is safe."""
    if not torch.jit.is_scripting():  # noqa: SIM102
        if is_capturing():
            frame, size = torch.arange(frames, device=blocks.device), blocks.shape[-1]
            return blocks[..., frame // size, frame % size]
    return blocks.flatten(-2)[..., :frames]
