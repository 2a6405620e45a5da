"""Steps of the definition in the forms that ONNX needs. benchmarks/onnx_dft.py compares the DFT with its others."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from melfront.dsp.dft import two_stages


def frames_from_hops(padded: Tensor, count: int, win: int, hop: int) -> Tensor:
    """Gather whole hops, which the runtime copies as runs, where `unfold` would gather single samples."""
    span = -(-win // hop)
    hops = (padded.shape[1] + win) // hop + 2
    blocks = pad(padded, [0, hops * hop - padded.shape[1]]).reshape(padded.shape[0], hops, hop)
    index = torch.arange(count, device=padded.device).unsqueeze(1) + torch.arange(span, device=padded.device)
    return blocks.index_select(1, index.flatten()).reshape(padded.shape[0], count, span * hop)[..., :win]


def squared_magnitude_by_products(frames: Tensor, n_fft: int) -> Tensor:
    """With one frame a column, both stages are large products with no transposition between them."""
    stages = two_stages(n_fft)
    rows, groups = stages.first.shape[1], len(stages.second)
    columns, live = n_fft // rows, -(-frames.shape[-1] * rows // n_fft)  # the rest of the rows are zero padding
    first, second = (torch.from_numpy(matrix).to(frames) for matrix in (stages.first[:, :live].copy(), stages.second))
    total = frames.shape[0] * frames.shape[1]
    samples = pad(frames, [0, live * columns - frames.shape[-1]]).reshape(total, live * columns).t()
    parts = second @ (first @ samples.reshape(live, columns * total)).reshape(groups, 2 * columns, total)
    power = (parts * parts).reshape(groups, 2, columns * total).sum(1).reshape(groups * columns, total)
    ordered = power.index_select(0, torch.from_numpy(stages.order).to(frames.device))
    return ordered.t().reshape(frames.shape[0], frames.shape[1], n_fft // 2 + 1)
