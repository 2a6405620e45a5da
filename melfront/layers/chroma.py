"""The pitch class profile."""

import numpy as np
from torch import Tensor
from typing_extensions import Unpack

from melfront.config.cqt import CQTConfig, CQTOptions
from melfront.config.options import Backend, BackendOption, RateOption, documented
from melfront.config.plan import FramePlan
from melfront.layers.base import Transform
from melfront.layers.cqt import CQT
from melfront.portable.products import matmul


@documented(RateOption, CQTOptions, BackendOption)
class Chroma(Transform):
    """Constant-Q power summed by pitch class, from C to B: (..., samples) -> (..., 12, frames). It is not normalised.

    >>> a4 = torch.sin(2 * torch.pi * 440 * torch.arange(22050) / 22050)
    >>> int(melfront.Chroma(22050)(a4).sum(-1).argmax())  # C is 0, so A is 9
    9
    """

    config: CQTConfig
    classes: Tensor

    def __init__(self, sample_rate: int, *, backend: Backend = "auto", **options: Unpack[CQTOptions]) -> None:
        cqt = CQT(sample_rate, **options)
        super().__init__(cqt.config)
        self.cqt, self.sample_rate = cqt, cqt.sample_rate
        self._register_constant("classes", np.arange(12)[:, None] == self.config.pitch_classes())
        self.backend = backend

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        power = self.cqt(waveform, lengths).square()
        return matmul(self.classes.to(power.dtype), power)

    def frame_plan(self) -> FramePlan:
        return self.cqt.plan

    def output_rows(self, rows: int) -> int:
        return 12
