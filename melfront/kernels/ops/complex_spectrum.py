"""The complex STFT: (batch, samples) -> (batch, frames, bins, 2), real and imaginary parts last.

`torch.view_as_complex(result).transpose(1, 2)` is then laid out in memory as the result of torch.stft is.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from melfront.config.plan import FramePlan
from melfront.kernels.op import Kernel, Op, Probe, require_tensor
from melfront.kernels.ops.features import (
    CUDA_SAMPLES,
    Operands,
    Sizes,
    example_signal,
    why_not_cuda_frames,
    why_not_numba_size,
    with_less_padding,
)
from melfront.portable.framing import frame_count
from melfront.portable.spectrum import complex_spectrum


class SpectrumPlan(NamedTuple):
    frames: FramePlan  # its `power` and `power_offset` play no part
    inset: int = 0  # the window starts so many samples into the FFT's frame, which turns each bin's phase


def require_framing(first: Tensor, lengths: Tensor | None, window: Tensor, plan: SpectrumPlan) -> None:
    """The checks that the spectrum and its inverse share. `first` is the waveform or the spectrum."""
    dtype = torch.float64 if first.dtype is torch.float64 else torch.float32
    require_tensor("window", window, [plan.frames.win], dtype, first)
    if lengths is not None:
        require_tensor("lengths", lengths, first.shape[:1], torch.int64, first)
    if not 0 <= plan.inset <= plan.frames.n_fft - plan.frames.win:
        raise ValueError(f"inset={plan.inset} puts part of the window outside the FFT's frame")


class SpectrumInputs(NamedTuple):
    wave: Tensor  # (batch, samples): floats, or int16
    lengths: Tensor | None
    window: Tensor

    def sizes(self) -> Sizes:
        return Sizes(is_long=self.wave.shape[-1] > CUDA_SAMPLES)

    def check(self, plan: SpectrumPlan) -> None:
        if self.wave.dim() != 2:
            raise ValueError(f"wave must be (batch, samples), not {list(self.wave.shape)}")
        require_framing(self.wave, self.lengths, self.window, plan)

    def output_shape(self, plan: SpectrumPlan) -> tuple[int, int, int, int]:
        batch, samples = self.wave.shape
        return batch, frame_count(samples, plan.frames), plan.frames.n_fft // 2 + 1, 2

    def portable(self, plan: SpectrumPlan) -> Tensor:
        wave, lengths, window, *_ = self.operands().as_floats().clamped()
        return torch.view_as_real(complex_spectrum(wave, lengths, window, plan.inset, plan.frames).transpose(1, 2))

    def operands(self) -> Operands:
        """As those of a front-end with no filters. Only its float64 pass would read the window's residual."""
        return Operands(self.wave, self.lengths, self.window, torch.zeros_like(self.window), None, None)


def why_not_numba(plan: SpectrumPlan, _: object) -> str:
    return why_not_numba_size(plan.frames.n_fft)


def why_not_cuda(plan: SpectrumPlan, sizes: Sizes) -> str:
    return why_not_cuda_frames(plan.frames, sizes)


def _example(plan: SpectrumPlan, _: Sizes, dtype: torch.dtype) -> SpectrumInputs:
    return SpectrumInputs(*example_signal(plan.frames, dtype))


FIELDS = (
    *(f"frames.{name}" for name in ("n_fft", "win", "hop", "lead", "slack", "min_frames", "pad", "pad_mode")),
    *(f"frames.{name}" for name in ("signal_emphasis", "frame_emphasis", "remove_dc", "duration")),
    *("frames.power", "frames.power_offset", "inset"),
)
_DTYPES = torch.float32, torch.float16, torch.bfloat16, torch.int16

COMPLEX_SPECTRUM = Op(
    "complex_spectrum",
    SpectrumInputs,
    SpectrumPlan,
    {
        "numba": Kernel("melfront.kernels.cpu.complex_spectrum", FIELDS, ("wave",), _DTYPES, why_not_numba),
        "cuda": Kernel("melfront.kernels.cuda.complex_spectrum", FIELDS, ("wave",), _DTYPES, why_not_cuda),
    },
    sizes=SpectrumInputs.sizes,
    probe=Probe(_example, smaller_plan=with_less_padding),
)
