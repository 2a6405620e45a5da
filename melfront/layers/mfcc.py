"""The three front-ends: the whole chain, and the same chain cut short."""

from typing import Any

from melfront.layers.front_end import FrontEnd


class MelSpectrogram(FrontEnd):
    """(..., samples) -> (..., n_mels, frames): power in each band. Takes `MFCC`'s options up to the filters."""

    _stages = ("stft", "filterbank")

    def __init__(self, sample_rate: int, n_mels: int = 40, **options: Any) -> None:
        super().__init__({"sample_rate": sample_rate, "n_mels": n_mels, **options})


class LogMel(FrontEnd):
    """(..., samples) -> (..., n_mels, frames): dB in each band. Takes `MFCC`'s options up to the DCT."""

    _stages = ("stft", "filterbank", "compression", "energy")

    def __init__(self, sample_rate: int, n_mels: int = 40, **options: Any) -> None:
        super().__init__({"sample_rate": sample_rate, "n_mels": n_mels, **options})


class MFCC(FrontEnd):
    """(..., samples) -> (..., n_mfcc, frames), for floats in [-1, 1] or int16.

    Args:
        sample_rate: In Hz.
        n_mfcc: Coefficients, at most `n_mels`.
        n_mels: Filters.
        n_fft: FFT size; by default the next power of two that holds the window.
        win_length: Window in samples; by default 25 ms, or `n_fft` if that is shorter.
        hop_length: Step in samples; by default 10 ms.
        f_min, f_max: The bank's limits in Hz; by default 0 and half the sample rate.
        scale: "slaney", "htk", "bark", "erb", or a pair of functions (from Hz, to Hz).
        top_db: Keep values within this many dB of their own clip's peak.
        learnable: Learn the filter centres.
        backend: "auto", "portable", "numba" or "triton".
        **options: The rest of docs/layers.md: windows, framing, pre-emphasis, energy, liftering ...
    """

    _stages = ("stft", "filterbank", "compression", "energy", "dct")

    def __init__(
        self,
        sample_rate: int,
        n_mfcc: int = 13,
        n_mels: int = 40,
        n_fft: int | None = None,
        win_length: int | None = None,
        hop_length: int | None = None,
        f_min: float = 0.0,
        f_max: float | None = None,
        scale: Any = "slaney",
        top_db: float | None = None,
        learnable: bool = False,
        backend: str = "auto",
        **options: Any,
    ) -> None:
        options.update(sample_rate=sample_rate, n_mfcc=n_mfcc, n_mels=n_mels)
        options.update(n_fft=n_fft, win_length=win_length, hop_length=hop_length)
        options.update(f_min=f_min, f_max=f_max, scale=scale, top_db=top_db, learnable=learnable, backend=backend)
        super().__init__(options)
