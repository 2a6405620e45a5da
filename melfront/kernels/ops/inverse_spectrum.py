"""The inverse STFT: (batch, frames, bins, 2) -> (batch, samples). It takes the plan and window of the transform."""

from typing import NamedTuple

import torch
from torch import Tensor

from melfront.kernels.op import Kernel, Op, Probe
from melfront.kernels.ops.complex_spectrum import FIELDS, SpectrumPlan, require_framing, why_not_cuda, why_not_numba
from melfront.kernels.ops.features import CUDA_SAMPLES, Sizes, example_signal, with_less_padding
from melfront.kernels.probe import noise
from melfront.portable.framing import frame_count
from melfront.portable.synthesis import inverse_spectrum


class InverseInputs(NamedTuple):
    spectrum: Tensor  # (batch, frames, bins, 2)
    lengths: Tensor | None  # each item's samples
    window: Tensor
    extent: Tensor  # (0, samples). Its shape gives the result's width, which in the plan would be a compiled constant.

    def sizes(self) -> Sizes:
        return Sizes(is_long=self.extent.shape[-1] > CUDA_SAMPLES)

    def check(self, plan: SpectrumPlan) -> None:
        frames, n_bins = plan.frames, plan.frames.n_fft // 2 + 1
        if self.spectrum.dim() != 4 or self.spectrum.shape[2:] != (n_bins, 2):
            raise ValueError(f"spectrum must be (batch, frames, {n_bins}, 2), not {list(self.spectrum.shape)}")
        if self.extent.dim() != 2:
            raise ValueError(f"extent must be (0, samples), not {list(self.extent.shape)}")
        if frames.remove_dc or frames.signal_emphasis or frames.frame_emphasis or frames.duration:
            raise ValueError("the inverse cannot undo remove_dc, preemphasis or duration")
        require_framing(self.spectrum, self.lengths, self.window, plan)

    def output_shape(self, plan: SpectrumPlan) -> tuple[int, int]:
        return self.spectrum.shape[0], self.extent.shape[1]

    def portable(self, plan: SpectrumPlan) -> Tensor:
        return inverse_spectrum(self.spectrum, self.lengths, self.window, plan.inset, self.extent.shape[1], plan.frames)


def _example(plan: SpectrumPlan, _: Sizes, dtype: torch.dtype) -> InverseInputs:
    wave, lengths, window = example_signal(plan.frames, dtype)
    spectrum = noise(len(wave), frame_count(wave.shape[1], plan.frames), plan.frames.n_fft // 2 + 1, 2)
    return InverseInputs(spectrum, lengths, window, wave[:0])


INVERSE_SPECTRUM = Op(
    "inverse_spectrum",
    InverseInputs,
    SpectrumPlan,
    {
        "numba": Kernel("melfront.kernels.cpu.inverse_spectrum", FIELDS, ("spectrum",), why_not=why_not_numba),
        "cuda": Kernel("melfront.kernels.cuda.inverse_spectrum", FIELDS, ("spectrum",), why_not=why_not_cuda),
    },
    sizes=InverseInputs.sizes,
    probe=Probe(_example, smaller_plan=with_less_padding),
)
