"""Front-ends from torchaudio's transforms."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from melfront.dsp.windows import window
from melfront.layers.front_end import FrontEnd
from melfront.layers.mfcc import MFCC, MelSpectrogram


def _require_same(ours: Tensor, theirs: Tensor, name: str) -> None:
    theirs = theirs.detach().cpu().float().t()
    if ours.shape != theirs.shape or not torch.allclose(ours, theirs, rtol=0, atol=2e-3 * float(theirs.abs().max())):
        raise ValueError(f"cannot honour {name}: it differs from what the transform's arguments give")


def _mel_options(transform: Any) -> dict[str, Any]:
    stft, bank = transform.spectrogram, transform.mel_scale
    if stft.pad_mode == "circular" and stft.center:
        raise ValueError("cannot honour pad_mode='circular': use 'reflect', 'replicate' or 'constant'")
    for name, refused in (("power", stft.power is None), ("onesided", not stft.onesided)):
        if refused:
            raise ValueError(f"cannot honour {name}={getattr(stft, name)}: the filters need a real, one-sided spectrum")
    taper = stft.window.detach().cpu().double().numpy()
    is_hann = np.allclose(taper, window("hann", len(taper), periodic=True), rtol=0, atol=5e-7)
    return {
        **{name: getattr(stft, name) for name in ("n_fft", "win_length", "hop_length", "pad", "power")},
        **{name: getattr(bank, name) for name in ("sample_rate", "n_mels", "f_min", "f_max", "norm")},
        "window": "hann" if is_hann else taper,
        "center": bool(stft.center),
        "pad_mode": stft.pad_mode if stft.center else "constant",
        "spectrum_norm": {False: None, True: "window", "window": "window", "frame_length": "n_fft"}[stft.normalized],
        "scale": bank.mel_scale,
        "bin_hz": bank.sample_rate // 2 / (stft.n_fft // 2),
        "above_nyquist": "cut",
    }


def from_torchaudio(transform: nn.Module, **overrides: Any) -> FrontEnd:
    """The module that equals a `torchaudio.transforms.MFCC` or `MelSpectrogram` on each clip alone.

    Keywords such as `learnable=True` are passed on. An argument that has no equal raises a ValueError.
    """
    from torchaudio import transforms

    result: FrontEnd
    if isinstance(transform, transforms.MelSpectrogram):
        mel, options, kind = transform, _mel_options(transform), MelSpectrogram
    elif isinstance(transform, transforms.MFCC):
        mel, decibels, kind = transform.MelSpectrogram, transform.amplitude_to_DB, MFCC  # type: ignore[assignment]
        options = _mel_options(mel) | {"n_mfcc": transform.n_mfcc, "dct_norm": transform.norm}
        options["dct_gain"] = 1.0 if transform.norm else 2.0
        if transform.log_mels:
            options |= {"log": "ln", "log_offset": 1e-6, "log_floor": 1e-30}
        else:
            gain = decibels.multiplier / 10
            options |= {"log_gain": gain, "log_floor": decibels.amin, "log_shift": -10 * gain * decibels.db_multiplier}
            options["top_db"] = None if decibels.top_db is None else decibels.top_db / gain
    else:
        raise TypeError(f"transform must be torchaudio's MFCC or MelSpectrogram, not {type(transform).__name__}")
    result = kind(**options)
    _require_same(result.filterbank.matrix(), mel.mel_scale.fb, "mel_scale.fb")
    if isinstance(result, MFCC):
        _require_same(result.dct.matrix(), transform.dct_mat, "dct_mat")  # type: ignore[arg-type]
    return (kind(**options | overrides) if overrides else result).to(mel.mel_scale.fb.device)
