"""Deltas, CMVN and PCEN."""

import math
from dataclasses import dataclass

from melfront.config.checks import (
    BANDS,
    SAMPLE_RATE,
    SAMPLES,
    Options,
    flag,
    one_of,
    option,
    optional,
    real,
    sequence,
    whole,
)


@dataclass(frozen=True, kw_only=True)
class DeltasConfig(Options):
    order: int = option(2, whole(1, 8))
    window: int = option(2, whole(1, 100))
    style: str = option("htk", one_of("htk", "kaldi"))


@dataclass(frozen=True, kw_only=True)
class CMVNConfig(Options):
    variance: bool = option(True, flag)
    window: int | None = option(None, optional(whole(1, 10**6)))
    min_window: int = option(100, whole(1, 10**6))
    center: bool = option(False, flag)
    mean: tuple[float, ...] | None = option(None, optional(sequence))
    std: tuple[float, ...] | None = option(None, optional(sequence))
    rows: int | None = option(None, optional(whole(1, 10**6)))

    def resolve(self) -> None:
        if self.mean is not None and self.window is not None:
            raise ValueError(f"mean gives fixed statistics and window={self.window} sliding ones: give one")
        if self.std is not None and (self.mean is None or len(self.std) != len(self.mean) or min(self.std) <= 0):
            raise ValueError("std must be positive, and come with a mean of the same length")


@dataclass(frozen=True, kw_only=True)
class PCENConfig(Options):
    sample_rate: int = option(16000, SAMPLE_RATE)
    hop_length: int = option(None, optional(SAMPLES))
    gain: float = option(0.98, real(0, 4))
    bias: float = option(2.0, real(0))
    power: float = option(0.5, real(0, 4))
    time_constant: float = option(0.4, real(1e-6, 1e3))
    eps: float = option(1e-6, real(1e-20))
    b: float | None = option(None, optional(real(1e-6, 1)))
    input_gain: float = option(1.0, real(1e-20))
    learnable: bool = option(False, flag)
    n_mels: int = option(1, BANDS)

    def resolve(self) -> None:
        if self.hop_length is None:
            self._set("hop_length", max(1, round(self.sample_rate / 100)))
        start = {"gain": self.gain, "power": self.power, "b": self.smoothing}
        if self.learnable and (self.bias == 0 or not all(0 < value < 1 for value in start.values())):
            raise ValueError(f"learnable=True needs bias={self.bias:g} above 0, and these between 0 and 1: {start}")

    @property
    def smoothing(self) -> float:
        """The smoother's weight on each new frame."""
        if self.b is not None:
            return self.b
        frames = self.time_constant * self.sample_rate / self.hop_length
        return (math.sqrt(1 + 4 * frames**2) - 1) / (2 * frames**2)
