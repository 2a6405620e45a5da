"""Each implementation, set up to compute a case's MFCCs with no top_db. An absent one raises ImportError."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.cases import Case

Extractor = Callable[[Tensor], Any]


def _frame_sizes(case: Case) -> dict[str, int]:
    return {"n_fft": case.n_fft, "win_length": case.win_length, "hop_length": case.hop_length}


def numpy(case: Case, device: str) -> Extractor:
    """float32 throughout: strided frames, rfft and two matrix products, an item at a time to stay in the cache."""
    module = case.module()
    weights, dct = (np.ascontiguousarray(layer.matrix().numpy().T) for layer in (module.filterbank, module.dct))
    window, lead = module.stft.window.numpy(), case.win_length // 2

    def one(item: np.ndarray) -> np.ndarray:
        frames = np.lib.stride_tricks.sliding_window_view(np.pad(item, lead), len(window))[:: case.hop_length]
        spectrum = np.fft.rfft(frames * window, case.n_fft)
        return (10 * np.log10(np.maximum((spectrum.real**2 + spectrum.imag**2) @ weights, 1e-10)) @ dct).T

    return lambda wave: np.stack([one(item) for item in wave.numpy()])


def librosa(case: Case, device: str) -> Extractor:
    from librosa import feature, power_to_db

    sizes = _frame_sizes(case) | {"n_mels": case.n_mels}

    def run(wave: Tensor) -> np.ndarray:
        power = feature.melspectrogram(y=wave.numpy(), sr=case.sample_rate, **sizes)
        return feature.mfcc(S=power_to_db(power, top_db=None), n_mfcc=case.n_mfcc)

    return run


def torchaudio(case: Case, device: str) -> Any:
    from torchaudio.transforms import MFCC

    sizes = _frame_sizes(case) | {"n_mels": case.n_mels}
    conventions = {"pad_mode": "constant", "norm": "slaney", "mel_scale": "slaney"}
    transform = MFCC(case.sample_rate, case.n_mfcc, melkwargs=sizes | conventions)
    transform.amplitude_to_DB.top_db = None
    return transform.to(device)


def _librosa_names(case: Case) -> dict[str, Any]:
    return {"sr" if name == "sample_rate" else name: value for name, value in case.options().items()} | {"top_db": None}


def nnaudio(case: Case, device: str) -> Extractor:
    from nnAudio.features import MFCC

    return MFCC(**_librosa_names(case), pad_mode="constant", verbose=False).to(device)


def auvux(case: Case, device: str) -> Extractor:
    from auvux import dsp

    return dsp.MFCC(**_librosa_names(case), backend=device)


def specux(case: Case, device: str) -> Extractor:
    """Its window is always as long as the FFT, so a shorter one is padded with zeros."""
    from specux import feature

    margin = (case.n_fft - case.win_length) // 2
    window = torch.nn.functional.pad(torch.hann_window(case.win_length, device=device), [margin, margin])
    return functools.partial(feature.mfcc, **_librosa_names(case) | {"win_length": None, "window": window})


def flashmel(case: Case, device: str) -> Extractor:
    """It stops at the mel bands, so torch ops finish the job."""
    from flashmel import MelSpectrogram

    sizes = {name: value for name, value in case.options().items() if name != "n_mfcc"}
    mel = MelSpectrogram(**sizes, pad_mode="constant", norm="slaney", mel_scale="slaney").to(device)
    dct = case.module().dct.matrix().to(device)
    return lambda wave: dct @ (10 * mel(wave).clamp(min=1e-10).log10())


def _melfront(**options: Any) -> Callable[[Case, str], Extractor]:
    return lambda case, device: case.module(**options).to(device)


class Peer(NamedTuple):
    build: Callable[[Case, str], Extractor]
    devices: tuple[str, ...]  # where it computes; in a GPU run, NumPy stays on the CPU
    trains: bool
    pad_mode: Literal["constant", "reflect"] = "constant"  # it changes only the frames at the ends of a clip


PEERS = {
    "melfront": Peer(_melfront(), ("cpu", "cuda"), True),
    "melfront, portable": Peer(_melfront(backend="portable"), ("cpu", "cuda"), True),
    "melfront, cuda": Peer(_melfront(backend="cuda"), ("cuda",), True),
    "melfront, triton": Peer(_melfront(backend="triton"), ("cuda",), True),
    "melfront, learnable": Peer(_melfront(learnable=True), ("cpu", "cuda"), True),
    "melfront, learnable, portable": Peer(_melfront(learnable=True, backend="portable"), ("cuda",), True),
    "melfront, learnable, cuda": Peer(_melfront(learnable=True, backend="cuda"), ("cuda",), True),
    "NumPy": Peer(numpy, ("cpu",), False),
    "librosa": Peer(librosa, ("cpu",), False),
    "torchaudio": Peer(torchaudio, ("cpu", "cuda"), True),
    "nnAudio": Peer(nnaudio, ("cpu", "cuda"), True),
    "auvux-dsp": Peer(auvux, ("cpu", "cuda"), True),
    "specux": Peer(specux, ("cpu", "cuda"), True, pad_mode="reflect"),
    "flashmel": Peer(flashmel, ("cuda",), False),
}


def torchaudio_spectrogram(case: Case) -> Extractor:
    from torchaudio.transforms import Spectrogram

    return Spectrogram(**_frame_sizes(case), pad_mode="constant")


def auvux_spectrogram(case: Case) -> Extractor:
    from auvux import dsp

    return dsp.STFT(sr=case.sample_rate, **_frame_sizes(case), output="power", backend="cpu")


SPECTROGRAMS = {"torchaudio": torchaudio_spectrogram, "auvux-dsp": auvux_spectrogram}  # the power alone, on the CPU
