"""What each of torchaudio's transforms does, as the options of one of melfront's layers."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from melfront.config.checks import require_same
from melfront.dsp.windows import window
from melfront.extras import require_torchaudio
from melfront.interop import torchaudio_layers as stand_ins
from melfront.layers.compat.checkpoints import kernel_difference
from melfront.layers.compression import LogCompression
from melfront.layers.deltas import Deltas
from melfront.layers.filterbank import MelFilterbank
from melfront.layers.istft import ISTFT
from melfront.layers.mfcc import MFCC, LogMel, MelSpectrogram
from melfront.layers.resample import Resample
from melfront.layers.stft import STFT

_OLD_METHOD_NAMES = {"sinc_interpolation": "sinc_interp_hann", "kaiser_window": "sinc_interp_kaiser"}


class Target(NamedTuple):
    layer: Any
    stand_in: type[stand_ins.StandIn] | None = None  # where torchaudio's call differs from the layer's


# The steps of a transform, and the layer that takes the same ones.
TARGETS: dict[tuple[str, ...], Target] = {
    ("Spectrogram",): Target(STFT),
    ("Spectrogram", "MelScale"): Target(MelSpectrogram),
    ("Spectrogram", "MelScale", "AmplitudeToDB"): Target(LogMel),
    ("Spectrogram", "MelScale", "MFCC"): Target(MFCC),
    ("Spectrogram", "LFCC"): Target(MFCC),
    ("Resample",): Target(Resample),
    ("InverseSpectrogram",): Target(ISTFT, stand_ins.InverseSpectrogram),
    ("MelScale",): Target(MelFilterbank, stand_ins.MelScale),
    ("AmplitudeToDB",): Target(LogCompression, stand_ins.AmplitudeToDB),
    ("ComputeDeltas",): Target(Deltas, stand_ins.ComputeDeltas),
}


def kind_of(module: Any) -> Any:
    """The class of torchaudio.transforms that this is an instance of, or None."""
    package = require_torchaudio("transforms").__name__
    return next((kind for kind in type(module).__mro__ if kind.__module__.startswith(package)), None)


def steps_of(transform: Any) -> list[tuple[str, Any]]:
    """A transform's simplest parts in the order that they run, each with the name of its kind."""
    if isinstance(transform, nn.Sequential):
        return [step for part in transform for step in steps_of(part)]
    name = getattr(kind_of(transform), "__name__", "")
    if name == "MelSpectrogram":
        return [*steps_of(transform.spectrogram), *steps_of(transform.mel_scale)]
    if name == "MFCC":
        return [*steps_of(transform.MelSpectrogram), (name, transform)]
    if name == "LFCC":
        return [*steps_of(transform.Spectrogram), (name, transform)]
    return [(name, transform)]


def target_of(transform: Any) -> Target | None:
    return TARGETS.get(tuple(name for name, _ in steps_of(transform)))


def _frame_options(stft: Any) -> dict[str, Any]:
    if not stft.onesided:
        raise ValueError("cannot honour onesided=False: the spectrum here is one-sided")
    taper = stft.window.detach().cpu().double().numpy()
    is_hann = np.allclose(taper, window("hann", len(taper), periodic=True), rtol=0, atol=5e-7)
    return {
        **{name: getattr(stft, name) for name in ("n_fft", "win_length", "hop_length")},
        "window": "hann" if is_hann else taper,
        "framing": "center" if stft.center else "valid",
        "spectrum_norm": {False: None, True: "window", "window": "window", "frame_length": "n_fft"}[stft.normalized],
    }


def _stft_options(stft: Any) -> dict[str, Any]:
    if stft.pad_mode == "circular" and stft.center:
        raise ValueError("cannot honour pad_mode='circular': use 'reflect', 'replicate' or 'constant'")
    pad_mode = stft.pad_mode if stft.center else "constant"
    return _frame_options(stft) | {"pad": stft.pad, "power": stft.power, "pad_mode": pad_mode}


def _bin_options(sample_rate: int, bins: int) -> dict[str, Any]:
    """torchaudio spaces the bins evenly from 0 to half the rate, rounded down, whatever n_fft is."""
    return {"sample_rate": sample_rate, "bin_hz": sample_rate // 2 / (bins - 1), "above_nyquist": "cut"}


def _bank_options(bank: Any) -> dict[str, Any]:
    return {
        **{name: getattr(bank, name) for name in ("n_mels", "f_min", "f_max", "norm")},
        **_bin_options(bank.sample_rate, len(bank.fb)),
        "n_fft": 2 * (len(bank.fb) - 1),  # unless a Spectrogram says otherwise
        "scale": bank.mel_scale,
    }


def _decibel_options(decibels: Any) -> dict[str, Any]:
    if getattr(kind_of(decibels), "__name__", "") != "AmplitudeToDB":
        raise ValueError(f"cannot honour {type(decibels).__name__} in place of AmplitudeToDB")
    gain = decibels.multiplier / 10
    return {
        "log_gain": gain,
        "log_floor": decibels.amin,
        "log_shift": -10 * gain * decibels.db_multiplier,
        "top_db": None if decibels.top_db is None else decibels.top_db / gain,
    }


def _cepstral_options(transform: Any, count: int, is_natural: bool) -> dict[str, Any]:
    natural = {"log": "ln", "log_offset": 1e-6, "log_floor": 1e-30}
    log = natural if is_natural else _decibel_options(transform.amplitude_to_DB)
    return log | {"n_mfcc": count, "dct_norm": transform.norm, "dct_gain": 1.0 if transform.norm else 2.0}


def _lfcc_options(lfcc: Any) -> dict[str, Any]:
    return {
        **_bin_options(lfcc.sample_rate, len(lfcc.filter_mat)),
        **_cepstral_options(lfcc, lfcc.n_lfcc, lfcc.log_lf),
        "n_mels": lfcc.n_filter,
        "corners": np.linspace(lfcc.f_min, lfcc.f_max, lfcc.n_filter + 2),
        "norm": None,
    }


def _resampling_options(resample: Any) -> dict[str, Any]:
    return {
        **{name: getattr(resample, name) for name in ("lowpass_filter_width", "rolloff", "beta")},
        **{name: int(getattr(resample, name)) for name in ("orig_freq", "new_freq")},
        "resampling_method": _OLD_METHOD_NAMES.get(resample.resampling_method, resample.resampling_method),
    }


def _delta_options(deltas: Any) -> dict[str, Any]:
    if deltas.mode != "replicate":
        raise ValueError(f"cannot honour mode={deltas.mode!r}: the deltas here repeat the end frames")
    return {"order": 1, "window": (deltas.win_length - 1) // 2}


_OPTIONS: dict[str, Any] = {
    "Spectrogram": _stft_options,
    "InverseSpectrogram": _frame_options,
    "MelScale": _bank_options,
    "AmplitudeToDB": _decibel_options,
    "MFCC": lambda mfcc: _cepstral_options(mfcc, mfcc.n_mfcc, mfcc.log_mels),
    "LFCC": _lfcc_options,
    "Resample": _resampling_options,
    "ComputeDeltas": _delta_options,
}


def options_of(transform: nn.Module) -> dict[str, Any]:
    """The options of the transform's target. An argument that has no equal raises a ValueError."""
    if any(buffer.is_meta for buffer in transform.buffers()):
        raise ValueError("cannot read a transform on the meta device: convert the model once it has values")
    return {key: value for name, step in reversed(steps_of(transform)) for key, value in _OPTIONS[name](step).items()}


@torch.no_grad()
def require_unedited(transform: nn.Module, layer: Any) -> None:
    """The layer was built from the transform's arguments, so it knows nothing of later edits to its matrices."""
    steps, bank = dict(steps_of(transform)), getattr(layer, "filterbank", layer)
    if "MelScale" in steps:
        require_same(bank.matrix(), steps["MelScale"].fb.t(), "mel_scale.fb")
    if "LFCC" in steps:
        require_same(bank.matrix(), steps["LFCC"].filter_mat.t(), "filter_mat")
    for name in steps.keys() & {"MFCC", "LFCC"}:
        require_same(layer.dct.matrix(), steps[name].dct_mat.t(), "dct_mat")
    kernel = getattr(steps.get("Resample"), "kernel", None)
    if kernel is not None and kernel_difference(layer.config.sincs()[0], kernel):
        raise ValueError("cannot honour kernel: it differs from what the other arguments give")
