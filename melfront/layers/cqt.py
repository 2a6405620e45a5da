"""The constant-Q transform."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from melfront.config.cqt import CQTConfig
from melfront.config.plan import FrameFields, FramePlan, frame_plan
from melfront.layers.base import Layer, exact
from melfront.layers.inputs import as_lengths, as_rows, as_waveform, count_frames, require_device, with_leading
from melfront.portable import framing
from melfront.portable.capture import is_capturing, is_empty
from melfront.portable.products import matmul
from melfront.portable.spectrum import raised


def _by_octave(frames: Tensor, kernels: Tensor, widths: list[int]) -> Tensor:
    """(batch, frames, win) -> power, (batch, bins, frames). A higher octave reads only the middle of a frame."""
    columns = frames.contiguous().flatten(0, 1).t()
    parts: list[Tensor] = []
    for width, kernel in zip(widths, kernels.split(widths, 1)):
        parts.append(matmul(kernel, columns.narrow(0, (widths[0] - width) // 2, width)))
    squares = torch.cat(parts).square()
    return (squares[::2] + squares[1::2]).unflatten(1, frames.shape[:2]).transpose(0, 1)


@torch.jit.script_if_tracing
def _transform(wave: Tensor, lengths: Tensor | None, kernels: Tensor, widths: list[int], fields: FrameFields) -> Tensor:
    plan = FramePlan(*fields)
    require_device(wave, kernels)
    rows, count = as_rows(wave), framing.frame_count(wave.shape[-1], plan)
    if is_empty(rows.shape[0]) or is_empty(count):
        nothing = wave.flatten()[:0].sum().expand(rows.shape[0], len(widths) * kernels.shape[0] // 2, count)
        return with_leading(nothing, wave)
    sizes = None if lengths is None else lengths.reshape(-1)
    if wave.is_cpu and not is_capturing():
        block = max(64, 524288 // plan.win)
        done: list[Tensor] = []
        for group, own in framing.item_groups(rows, sizes, max(1, block // count)):
            pieces = framing.frames_of(group, own, plan).split(block, 1)
            done.append(torch.cat([_by_octave(piece, kernels, widths) for piece in pieces], 2))
        parts = torch.cat(done)
    else:
        parts = _by_octave(framing.frames_of(rows, sizes, plan), kernels, widths)
    counts = None if sizes is None else framing.frame_counts(sizes, plan)
    return with_leading(framing.keep_frames(parts, counts), wave)


class CQT(Layer):
    """(..., samples) -> (..., n_octaves * bins_per_octave, frames): Brown's constant-Q magnitudes.

    Bin k at f Hz is |sum_m x[m] w[m] exp(-2 pi i f m / sample_rate)| / N over a window w of N samples, Q periods
    long. Frame t is centred on sample t * hop_length, with zeros beyond the ends.

    Args:
        sample_rate: In Hz.
        **options: `hop_length` (512), `f_min` (130.8), `n_octaves` (4), `bins_per_octave` (12),
            `window` ("hamming") and `filter_scale` (1), a factor on Q.
    """

    config: CQTConfig
    plan: FramePlan
    kernels: Tensor
    kernels_residual: Tensor

    def __init__(self, sample_rate: int, **options: Any) -> None:
        super().__init__(CQTConfig.build({"sample_rate": sample_rate, **options}))
        kernels = self.config.octave_kernels()
        self.sample_rate, self.hop_length = self.config.sample_rate, self.config.hop_length
        self._widths = [len(kernel) for kernel in kernels]
        self.plan = frame_plan(self.config.framing(self._widths[0]))
        self._register_constant("kernels", np.concatenate(kernels).T)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        return raised(self._power(waveform, lengths), 1.0)

    @torch.jit.export
    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many frames items of these many samples have."""
        return count_frames(lengths, self.plan)

    def _power(self, waveform: Tensor, lengths: Tensor | None) -> Tensor:
        wave = as_waveform(waveform)
        kernels = exact(self.kernels, self.kernels_residual, wave.dtype)
        return _transform(wave, as_lengths(lengths, wave, 1), kernels, self._widths, self.plan)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.config.options().items())
