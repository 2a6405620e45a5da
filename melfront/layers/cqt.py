"""The constant-Q transform."""

import numpy as np
from torch import Tensor
from typing_extensions import Unpack

from melfront.config.cqt import CQTConfig, CQTOptions
from melfront.config.options import Backend, BackendOption, RateOption, documented
from melfront.config.plan import FramePlan, frame_plan
from melfront.layers.base import Transform, exact
from melfront.layers.inputs import as_rows, as_waveform, require_device, row_lengths, with_leading
from melfront.portable.spectrum import constant_q_power, to_power


@documented(RateOption, CQTOptions, BackendOption)
class CQT(Transform):
    """(..., samples) -> (..., n_octaves * bins_per_octave, frames): Brown's constant-Q magnitudes.

    Bin k at f Hz is |sum_m x[m] w[m] exp(-2 pi i f m / sample_rate)| / N over a window w of N samples, Q periods
    long. Frame t is centred on sample t * hop_length, with zeros beyond the ends.

    >>> melfront.CQT(22050, n_octaves=4, bins_per_octave=12, hop_length=512)(torch.zeros(2, 22050)).shape
    torch.Size([2, 48, 44])
    """

    config: CQTConfig
    plan: FramePlan
    kernels: Tensor
    kernels_residual: Tensor

    def __init__(self, sample_rate: int, *, backend: Backend = "auto", **options: Unpack[CQTOptions]) -> None:
        super().__init__(CQTConfig.build({"sample_rate": sample_rate, **options}))
        kernels = self.config.octave_kernels()
        self.sample_rate, self.hop_length = self.config.sample_rate, self.config.hop_length
        self._widths = [len(kernel) for kernel in kernels]
        self.plan = frame_plan(self.config.framing(self._widths[0]))
        self._register_constant("kernels", np.concatenate(kernels).T)
        self.backend = backend

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        wave = as_waveform(waveform)
        require_device(wave, self.kernels)
        kernels = exact(self.kernels, self.kernels_residual, wave.dtype)
        power = constant_q_power(as_rows(wave), row_lengths(lengths, wave), kernels, self._widths, self.plan)
        return with_leading(to_power(power, 1.0), wave)

    def frame_plan(self) -> FramePlan:
        return self.plan

    def output_rows(self, rows: int) -> int:
        return self.config.n_octaves * self.config.bins_per_octave

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.config.options().items())
