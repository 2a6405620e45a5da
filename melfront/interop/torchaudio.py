"""Front-ends from torchaudio's transforms."""

from typing import Any

import numpy as np
from torch import nn
from typing_extensions import Unpack

from melfront.config.checks import require_same
from melfront.config.front_end import FrontEndOptions
from melfront.config.stft import with_framing
from melfront.dsp.windows import window
from melfront.extras import require_torchaudio
from melfront.layers.front_end import FrontEnd
from melfront.layers.istft import ISTFT
from melfront.layers.mfcc import MFCC, LogMel, MelSpectrogram
from melfront.layers.stft import STFT

# The steps of a transform, and the layer that takes the same ones.
_LAYERS: dict[tuple[str, ...], Any] = {
    ("Spectrogram",): STFT,
    ("InverseSpectrogram",): ISTFT,
    ("Spectrogram", "MelScale"): MelSpectrogram,
    ("Spectrogram", "MelScale", "AmplitudeToDB"): LogMel,
    ("Spectrogram", "MelScale", "MFCC"): MFCC,
}


def _steps(transform: Any) -> list[tuple[str, Any]]:
    """A transform's simplest parts in the order that they run, each with the name of its kind."""
    transforms = require_torchaudio("transforms")
    if isinstance(transform, nn.Sequential):
        return [step for part in transform for step in _steps(part)]
    if isinstance(transform, transforms.MelSpectrogram):
        return [("Spectrogram", transform.spectrogram), ("MelScale", transform.mel_scale)]
    if isinstance(transform, transforms.MFCC):
        return [*_steps(transform.MelSpectrogram), ("MFCC", transform)]
    for name in ("Spectrogram", "InverseSpectrogram", "MelScale", "AmplitudeToDB"):
        if isinstance(transform, getattr(transforms, name)):
            return [(name, transform)]
    return [(f"{type(transform).__module__}.{type(transform).__name__}", transform)]


def _stft_options(stft: Any) -> dict[str, Any]:
    if stft.pad_mode == "circular" and stft.center:
        raise ValueError("cannot honour pad_mode='circular': use 'reflect', 'replicate' or 'constant'")
    if not stft.onesided:
        raise ValueError("cannot honour onesided=False: the spectrum here is one-sided")
    taper = stft.window.detach().cpu().double().numpy()
    is_hann = np.allclose(taper, window("hann", len(taper), periodic=True), rtol=0, atol=5e-7)
    return {
        **{name: getattr(stft, name) for name in ("n_fft", "win_length", "hop_length", "pad")},
        "power": getattr(stft, "power", None),  # the inverse has none
        "window": "hann" if is_hann else taper,
        "framing": "center" if stft.center else "valid",
        "pad_mode": stft.pad_mode if stft.center else "constant",
        "spectrum_norm": {False: None, True: "window", "window": "window", "frame_length": "n_fft"}[stft.normalized],
    }


def _bank_options(bank: Any) -> dict[str, Any]:
    return {
        **{name: getattr(bank, name) for name in ("sample_rate", "n_mels", "f_min", "f_max", "norm")},
        "scale": bank.mel_scale,
        "bin_hz": bank.sample_rate // 2 / (len(bank.fb) - 1),
        "above_nyquist": "cut",
    }


def _decibel_options(decibels: Any) -> dict[str, Any]:
    gain = decibels.multiplier / 10
    return {
        "log_gain": gain,
        "log_floor": decibels.amin,
        "log_shift": -10 * gain * decibels.db_multiplier,
        "top_db": None if decibels.top_db is None else decibels.top_db / gain,
    }


def _cepstral_options(mfcc: Any) -> dict[str, Any]:
    natural = {"log": "ln", "log_offset": 1e-6, "log_floor": 1e-30}
    log = natural if mfcc.log_mels else _decibel_options(mfcc.amplitude_to_DB)
    return log | {"n_mfcc": mfcc.n_mfcc, "dct_norm": mfcc.norm, "dct_gain": 1.0 if mfcc.norm else 2.0}


_OPTIONS = {
    "Spectrogram": _stft_options,
    "InverseSpectrogram": _stft_options,
    "MelScale": _bank_options,
    "AmplitudeToDB": _decibel_options,
    "MFCC": _cepstral_options,
}


def from_torchaudio(transform: nn.Module, **overrides: Unpack[FrontEndOptions]) -> FrontEnd | STFT | ISTFT:
    """The module that equals a torchaudio transform on each clip alone.

    It takes `MFCC`, `MelSpectrogram`, `Spectrogram`, `InverseSpectrogram`, or an nn.Sequential of `MelSpectrogram` and
    `AmplitudeToDB`. Keywords such as `learnable=True` are passed on. An argument that has no equal raises a ValueError.
    """
    steps = _steps(transform)
    names = tuple(name for name, _ in steps)
    if names not in _LAYERS:
        raise TypeError(
            "transform must be torchaudio's MFCC, MelSpectrogram, Spectrogram or InverseSpectrogram, or a Sequential "
            f"of MelSpectrogram and AmplitudeToDB, not {' then '.join(names) or 'an empty Sequential'}"
        )
    kind, parts = _LAYERS[names], dict(steps)
    options = {key: value for name, part in steps for key, value in _OPTIONS[name](part).items()}
    result = kind(**options)
    if "MelScale" in parts:
        require_same(result.filterbank.matrix(), parts["MelScale"].fb.t(), "mel_scale.fb")
    if "MFCC" in parts:
        require_same(result.dct.matrix(), parts["MFCC"].dct_mat.t(), "dct_mat")
    if overrides.keys() & {"sample_rate", "n_fft"}:
        options.pop("bin_hz", None)  # it came from the transform's own two
    return (kind(**options | with_framing(overrides)) if overrides else result).to(parts[names[0]].window.device)
