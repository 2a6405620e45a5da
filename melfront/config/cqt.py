"""The constant-Q transform's bins."""

from typing import Annotated, TypedDict

import numpy as np

from melfront.config.checks import SAMPLE_RATE, SAMPLES, one_of, real, whole
from melfront.config.options import Config, Option, RateOption
from melfront.config.stft import STFTConfig
from melfront.dsp import windows

REFERENCE_HZ = 130.8  # C3, pitch class 0
_LONGEST = 65_536


class CQTOptions(TypedDict, total=False):
    hop_length: Annotated[int, Option(512, "The step in samples.", SAMPLES)]
    f_min: Annotated[float, Option(REFERENCE_HZ, "The frequency of the lowest bin in Hz.", real(1))]
    n_octaves: Annotated[int, Option(4, "How many octaves, from f_min up.", whole(1, 12))]
    bins_per_octave: Annotated[int, Option(12, "The number of bins in each octave.", whole(1, 96))]
    filter_scale: Annotated[float, Option(1.0, "A factor on the windows' lengths.", real(0.25, 16))]
    window: Annotated[str, Option("hamming", "Any window that STFT knows by name.", one_of(*windows.WINDOWS))]


class CQTConfig(Config, options=[RateOption, CQTOptions]):
    sample_rate: int
    hop_length: int
    f_min: float
    n_octaves: int
    bins_per_octave: int
    filter_scale: float
    window: str

    def resolve(self) -> None:
        SAMPLE_RATE("sample_rate", self.sample_rate)
        if (top := self.frequencies()[-1]) >= self.sample_rate / 2:
            raise ValueError(
                f"n_octaves={self.n_octaves} from f_min={self.f_min:g} reach {top:.0f} Hz, past the Nyquist "
                f"frequency at sample_rate={self.sample_rate}: lower either"
            )
        if (longest := self.window_lengths()[0]) >= _LONGEST:
            raise ValueError(
                f"f_min={self.f_min:g} needs a window of {longest} samples, and the limit is {_LONGEST}: raise "
                "f_min, or lower sample_rate, bins_per_octave or filter_scale"
            )

    def frequencies(self) -> np.ndarray:
        return self.f_min * 2 ** (np.arange(self.n_octaves * self.bins_per_octave) / self.bins_per_octave)

    def window_lengths(self) -> np.ndarray:
        """Q periods of each frequency, where a `filter_scale` of 1 makes a bin as wide as the step to the next."""
        quality = self.filter_scale / (2 ** (1 / self.bins_per_octave) - 1)
        return np.round(quality * self.sample_rate / self.frequencies()).astype(np.int64)

    def octave_kernels(self) -> list[np.ndarray]:
        """(even width, 2 bins_per_octave) for each octave: real and imaginary parts in turn, all centred."""
        kernels, shape = [], (self.n_octaves, self.bins_per_octave)
        for lengths, frequencies in zip(self.window_lengths().reshape(shape), self.frequencies().reshape(shape)):
            kernel = np.zeros((lengths[0] + lengths[0] % 2, self.bins_per_octave), np.complex128)
            for column, length, hz in zip(kernel.T, lengths, frequencies):
                wave = np.exp(-2j * np.pi * hz / self.sample_rate * np.arange(length))
                start = len(kernel) // 2 - length // 2
                column[start : start + length] = wave * windows.window(self.window, length, periodic=False) / length
            kernels.append(kernel.view(np.float64))
        return kernels

    def framing(self, width: int) -> STFTConfig:
        return STFTConfig(n_fft=width, hop_length=self.hop_length)

    def pitch_classes(self) -> np.ndarray:
        return np.round(12 * np.log2(self.frequencies() / REFERENCE_HZ)).astype(np.int64) % 12
