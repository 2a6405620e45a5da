"""Spectral losses: for each, the options of one layer a scale, and the weights of the distances."""

import math
from typing import NamedTuple

from melfront.presets.models import MODELS
from melfront.presets.rows import Reader, Row


class LossPreset(NamedTuple):
    layer: str
    scales: tuple[Row, ...]
    distances: Row
    reflect_then_zeros: bool = False  # pad as EnCodec does; see `losses.ReflectThenZeros`
    readers: tuple[Reader, ...] = ()


def _frames(sample_rate: int, n_fft: int, hop_length: int, win_length: int) -> Row:
    return {"sample_rate": sample_rate, "n_fft": n_fft, "hop_length": hop_length, "win_length": win_length}


def _dac(n_fft: int) -> Row:
    bands = {"n_mels": 5 * n_fft // 32, "log": "log10", "log_floor": 1e-5}
    return _frames(44100, n_fft, n_fft // 4, n_fft) | {"pad_mode": "reflect", "power": 1.0} | bands


def _encodec(n_fft: int) -> Row:
    bands = {"n_mels": 64, "f_min": 64.0, "scale": "htk", "norm": None}
    return _frames(24000, n_fft, n_fft // 4, n_fft) | {"framing": "cover", "spectrum_norm": "window"} | bands


def _auraloss(n_fft: int, hop_length: int, win_length: int) -> Row:
    return _frames(44100, n_fft, hop_length, win_length) | {"pad_mode": "reflect", "power": 1.0}


SHARED: Row = {"refine_quiet_bands": False}  # the originals stay in float32 too

LOSSES: dict[str, LossPreset] = {
    "dac": LossPreset("LogMel", tuple(_dac(32 << octave) for octave in range(7)), {"l1": 1.0}),
    "hifigan": LossPreset(
        "LogMel", (MODELS["hifigan"].options | {"f_max": None},), {"l1": 45.0}, readers=MODELS["hifigan"].readers
    ),
    "encodec": LossPreset(
        "MelSpectrogram",
        tuple(_encodec(64 << octave) for octave in range(5)),
        {"l1": 0.1, "log_l2": 0.1 / math.log(10) ** 2, "offset": 1e-5},  # its logarithm is log10
        reflect_then_zeros=True,
    ),
    "auraloss": LossPreset(
        "STFT",
        (_auraloss(1024, 120, 600), _auraloss(2048, 240, 1200), _auraloss(512, 50, 240)),
        {"l1": 0.0, "convergence": 1 / 3, "log_l1": 1 / 3, "floor": 1e-4, "offset": 0.0},
    ),
}
