"""The three front-ends: the whole chain, and the same chain cut short.

A front-end is its stages, run in order, as each `_run_stages` here shows. While none of them is hooked or wrapped,
`FrontEnd` gets the same result in one fused step.
"""

from torch import Tensor
from typing_extensions import Unpack

from melfront.config.filterbank import Scale
from melfront.config.front_end import FrontEndOptions, LogMelOptions, MelSpectrogramOptions, MFCCOptions
from melfront.config.options import Backend, BandsOption, RateOption, documented
from melfront.layers.front_end import FrontEnd


@documented(FrontEndOptions)
class MFCC(FrontEnd):
    """Mel-frequency cepstral coefficients: (..., samples) -> (..., n_mfcc, frames).

    The waveform is floats in [-1, 1], or int16. For a padded batch, pass each item's number of samples as `lengths`.
    The four stages are the modules `stft`, `filterbank`, `compression` and `dct`.

    >>> mfcc = melfront.MFCC(16000)
    >>> features, frame_lengths = mfcc.forward_with_lengths(torch.zeros(2, 16000), torch.tensor([16000, 9000]))
    >>> features.shape, frame_lengths.tolist()
    (torch.Size([2, 13, 101]), [101, 57])
    """

    stage_names = ("stft", "filterbank", "compression", "energy", "dct")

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
        scale: Scale = "slaney",
        top_db: float | None = None,
        learnable: bool = False,
        backend: Backend = "auto",
        **options: Unpack[MFCCOptions],
    ) -> None:
        sizes = {"n_mfcc": n_mfcc, "n_mels": n_mels, "n_fft": n_fft, "win_length": win_length, "hop_length": hop_length}
        bank = {"f_min": f_min, "f_max": f_max, "scale": scale, "learnable": learnable}
        super().__init__({"sample_rate": sample_rate, **sizes, **bank, "top_db": top_db, "backend": backend, **options})

    def _run_stages(self, wave: Tensor, lengths: Tensor | None, counts: Tensor | None) -> Tensor:
        spectrum = self.stft(wave, lengths)
        if self.plan.log_place == "bins":  # log_first=True
            return self.dct(self.filterbank(self.compression(spectrum, counts), counts), counts)
        bands = self.filterbank(spectrum, counts)
        logs = self.compression(bands, counts)
        return self.dct(logs, counts)


@documented(RateOption, BandsOption, LogMelOptions)
class LogMel(FrontEnd):
    """The log-mel spectrogram, in dB by default: (..., samples) -> (..., n_mels, frames). It is `MFCC` without the DCT.

    >>> melfront.LogMel.preset("kaldi", n_mels=80)(torch.zeros(2, 16000)).shape
    torch.Size([2, 80, 98])
    """

    stage_names = ("stft", "filterbank", "compression", "energy")

    def __init__(self, sample_rate: int, n_mels: int = 40, **options: Unpack[LogMelOptions]) -> None:
        super().__init__({"sample_rate": sample_rate, "n_mels": n_mels, **options})

    def _run_stages(self, wave: Tensor, lengths: Tensor | None, counts: Tensor | None) -> Tensor:
        spectrum = self.stft(wave, lengths)
        if self.plan.log_place == "bins":
            return self.filterbank(self.compression(spectrum, counts), counts)
        return self.compression(self.filterbank(spectrum, counts), counts)


@documented(RateOption, BandsOption, MelSpectrogramOptions)
class MelSpectrogram(FrontEnd):
    """The power in each mel band: (..., samples) -> (..., n_mels, frames). It is `LogMel` without the logarithm.

    >>> melfront.MelSpectrogram(16000, n_mels=64)(torch.zeros(2, 16000)).shape
    torch.Size([2, 64, 101])
    """

    stage_names = ("stft", "filterbank")

    def __init__(self, sample_rate: int, n_mels: int = 40, **options: Unpack[MelSpectrogramOptions]) -> None:
        super().__init__({"sample_rate": sample_rate, "n_mels": n_mels, **options})

    def _run_stages(self, wave: Tensor, lengths: Tensor | None, counts: Tensor | None) -> Tensor:
        return self.filterbank(self.stft(wave, lengths), counts)
