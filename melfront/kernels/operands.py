"""The tensors of one computation."""

from typing import NamedTuple

import torch
from torch import Tensor

from melfront.config.plan import Plan
from melfront.portable import chain
from melfront.portable.framing import frame_count


class Operands(NamedTuple):
    wave: Tensor  # (batch, samples): floats, or int16
    lengths: Tensor | None
    window: Tensor
    residual: Tensor  # what the window lost when it was rounded to float32
    weights: Tensor | None  # (bands, bins); a zero lies outside its filter, and a fused kernel gives it no gradient
    dct: Tensor | None

    @property
    def n_bands(self) -> int | None:
        """None for a spectrogram, which has no filters."""
        return None if self.weights is None else self.weights.shape[0]

    def as_floats(self) -> "Operands":
        """With the waveform in the constants' type."""
        wave = self.wave.to(self.window.dtype)
        return self._replace(wave=wave / 32768 if self.wave.dtype is torch.int16 else wave)

    def clamped(self) -> "Operands":
        """Lengths on a GPU cannot be checked without waiting for it, so they are kept inside the waveform."""
        if self.lengths is None or self.lengths.is_cpu:
            return self
        return self._replace(lengths=self.lengths.clamp(0, self.wave.shape[1]))

    def portable(self, plan: Plan) -> Tensor:
        return chain.features(self.as_floats().wave, self.clamped().lengths, self.window, self.weights, self.dct, plan)

    def output_shape(self, plan: Plan) -> tuple[int, int, int]:
        batch, samples = self.wave.shape
        return batch, chain.row_count(self.weights, self.dct, plan), frame_count(samples, plan.frames)

    def check(self, plan: Plan) -> None:
        """The kernels check no bounds, so every size that they rely on is checked here."""
        wave, lengths, window, residual, weights, dct = self
        device, frames, bins = wave.device, plan.frames, plan.frames.n_fft // 2 + 1
        bank = (bins, bins) if weights is None else weights.shape
        for tensor in (window, residual, weights, dct):
            if tensor is not None and (tensor.dtype is not torch.float32 or tensor.device != device):
                raise TypeError(f"the kernel needs float32 on {device}, not {tensor.dtype} on {tensor.device}")
        if wave.dim() != 2 or not window.shape == residual.shape == (frames.win,):
            raise ValueError(f"wave must be (batch, samples) and window ({frames.win},)")
        if len(bank) != 2 or bank[0] == 0 or bank[1] != frames.n_fft // 2 + 1:
            raise ValueError(f"weights must be (bands, {frames.n_fft // 2 + 1}), not {list(bank)}")
        if dct is not None and (dct.dim() != 2 or dct.shape[1] != bank[0]):
            raise ValueError(f"dct must be (coefficients, {bank[0]}), not {list(dct.shape)}")
        if lengths is not None and (lengths.shape, lengths.dtype, lengths.device) != (
            wave.shape[:1],
            torch.int64,
            device,
        ):
            raise ValueError(f"lengths must be int64 on {device}, one for each of the {wave.shape[0]} items")

    def laid_out(self) -> "Operands":
        """As the kernels read them: contiguous, except that the waveform's rows may lie anywhere."""
        wave, lengths, window, residual, weights, dct = self
        if wave.stride(1) != 1 or wave.is_neg():
            wave = wave.resolve_neg().contiguous()
        return Operands(
            wave,
            None if lengths is None else lengths.contiguous(),
            window.contiguous(),
            residual.contiguous(),
            None if weights is None else weights.contiguous(),
            None if dct is None else dct.contiguous(),
        )
