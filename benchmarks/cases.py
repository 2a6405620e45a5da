"""The four workloads."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

import melfront


class Case(NamedTuple):
    batch: int
    seconds: float
    sample_rate: int
    n_fft: int
    win_length: int
    hop_length: int
    n_mels: int
    n_mfcc: int

    def wave(self) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        return 0.1 * torch.randn(self.batch, round(self.seconds * self.sample_rate), generator=generator)

    def options(self) -> dict[str, int]:
        return {name: value for name, value in self._asdict().items() if name not in ("batch", "seconds")}

    def module(self, **options: Any) -> melfront.MFCC:
        return melfront.MFCC(**self.options(), **options)

    @property
    def frames(self) -> int:
        return self.batch * (round(self.seconds * self.sample_rate) // self.hop_length + 1)


CASES = {
    "speech": Case(32, 10, 16000, 512, 400, 160, 40, 13),
    "asr": Case(32, 10, 16000, 400, 400, 160, 80, 40),
    "music": Case(16, 30, 22050, 2048, 2048, 512, 128, 20),
    "clip": Case(1, 1, 16000, 512, 400, 160, 40, 13),
}
