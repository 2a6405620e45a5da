"""The inverse STFT: (batch, frames, bins, 2) -> (batch, samples). It takes the plan and window of the transform."""

from typing import NamedTuple

from torch import Tensor

from melfront.kernels.op import Kernel, Op
from melfront.kernels.ops.complex_spectrum import NUMBA_FIELDS, SpectrumPlan, require_framing, why_not_numba
from melfront.portable.synthesis import inverse_spectrum


class InverseInputs(NamedTuple):
    spectrum: Tensor  # (batch, frames, bins, 2)
    lengths: Tensor | None  # each item's samples
    window: Tensor
    extent: Tensor  # (0, samples). Its shape gives the result's width, which in the plan would be a compiled constant.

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


INVERSE_SPECTRUM = Op(
    "inverse_spectrum",
    InverseInputs,
    SpectrumPlan,
    {"numba": Kernel("melfront.kernels.cpu.inverse_spectrum", NUMBA_FIELDS, ("spectrum",), why_not=why_not_numba)},
)
