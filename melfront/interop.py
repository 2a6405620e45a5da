"""Front-ends from other programs' settings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from melfront.config.checks import SAMPLE_RATE, nearest
from melfront.dsp.windows import window
from melfront.layers.cmvn import CMVN
from melfront.layers.deltas import Deltas
from melfront.layers.front_end import FrontEnd
from melfront.layers.mfcc import MFCC, LogMel, MelSpectrogram
from melfront.layers.pipeline import Pipeline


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


_HTK_DEFAULTS: dict[str, Any] = {
    "TARGETKIND": "MFCC_0", "TARGETRATE": 100000.0, "WINDOWSIZE": 256000.0, "USEHAMMING": True, "PREEMCOEF": 0.97,
    "ZMEANSOURCE": False, "USEPOWER": False, "NUMCHANS": 20, "NUMCEPS": 12, "CEPLIFTER": 22, "LOFREQ": -1,
    "HIFREQ": -1, "WARPFREQ": 1.0, "WARPLCUTOFF": 0.0, "WARPUCUTOFF": 0.0, "RAWENERGY": True, "ENORMALISE": True,
    "ESCALE": 0.1, "SILFLOOR": 50.0, "DELTAWINDOW": 2, "ACCWINDOW": 2, "SIMPLEDIFFS": False, "ADDDITHER": 0.0,
}  # fmt: skip
_HTK_FILE_SETTINGS = ("SOURCE", "TARGETFORMAT", "SAVE", "BYTEORDER", "NATURAL")


def _htk_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(_HTK_DEFAULTS)
    for name, value in settings.items():
        key = name.upper()
        if key.startswith(_HTK_FILE_SETTINGS):
            continue
        if key not in result:
            raise ValueError(f"cannot honour {name}. {nearest(key, map(str.lower, result))}")
        if isinstance(value, str) and key != "TARGETKIND":
            value = value.upper() in ("T", "TRUE") if isinstance(result[key], bool) else float(value)
        result[key] = value
    for key, honoured in (("SIMPLEDIFFS", False), ("ADDDITHER", 0), ("ACCWINDOW", result["DELTAWINDOW"])):
        if result[key] != honoured:
            raise ValueError(f"cannot honour {key}={result[key]}, only {honoured}")
    return result


def from_htk(settings: Mapping[str, Any], sample_rate: int = 16000, **overrides: Any) -> Pipeline:
    """What HCopy computes under a configuration, such as {"TARGETKIND": "MFCC_0_D_A", "NUMCHANS": 26}.

    Missing settings take HCopy's defaults, and those about files are passed over.
    """
    htk, rate = _htk_settings(settings), SAMPLE_RATE("sample_rate", sample_rate)
    base, *letters = htk["TARGETKIND"].upper().split("_")
    if base not in ("MFCC", "FBANK") or set(letters) - set("EZDATCK" + "0" * (base == "MFCC")):
        raise ValueError(f"cannot honour TARGETKIND={htk['TARGETKIND']}: use MFCC or FBANK with _0 _E _Z _D _A _T")
    options = {
        "sample_rate": rate,
        "win_length": int(htk["WINDOWSIZE"] * rate // 1e7),
        "hop_length": int(htk["TARGETRATE"] * rate // 1e7),
        "window": "hamming" if htk["USEHAMMING"] else "rectangular",
        "preemphasis": htk["PREEMCOEF"],
        "remove_dc": htk["ZMEANSOURCE"],
        "power": 2 if htk["USEPOWER"] else 1,
        "n_mels": htk["NUMCHANS"],
        "f_min": max(htk["LOFREQ"], 0),
        "f_max": htk["HIFREQ"] if htk["HIFREQ"] >= 0 else None,
        "vtln_warp": htk["WARPFREQ"],
        "vtln_low": htk["WARPLCUTOFF"],
        "vtln_high": htk["WARPUCUTOFF"],
    }
    if "E" in letters:
        options["energy"] = "raw" if htk["RAWENERGY"] else "windowed"
        options |= {"energy_top_db": htk["SILFLOOR"] if htk["ENORMALISE"] else None, "energy_scale": htk["ESCALE"]}
    if base == "MFCC":
        c0 = "0" in letters
        options |= {"n_mfcc": htk["NUMCEPS"] + c0, "c0": "last" if c0 else None, "lifter": htk["CEPLIFTER"]}
    front_end = (MFCC if base == "MFCC" else LogMel).preset("htk", **options | overrides)
    stages: list[nn.Module] = []
    if "Z" in letters:
        stages.append(CMVN(variance=False, rows=front_end.n_features - ("E" in letters)))
    if order := sum(letter in letters for letter in "DAT"):
        stages.append(Deltas(order, htk["DELTAWINDOW"]))
    return Pipeline(front_end, *stages)
