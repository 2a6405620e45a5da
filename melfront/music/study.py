"""Sigurdsson, Petersen and Lehn-Schiøler's set-up, which both comparisons share."""

import csv
import functools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import soxr
import torch

from melfront import presets
from melfront.config.front_end import STAGES, option_names
from melfront.config.stft import fft_size_for
from melfront.layers.mfcc import MFCC
from melfront.messages import warn

T = TypeVar("T")
Piece = tuple[str, np.ndarray, int]  # a name, floats as (samples,) or (samples, channels), and their rate
PAPER_PRESETS = ("davis", "htk", "auditory_toolbox", "isp")
_LEAST_FRAMES = 50


class UnusablePiece(ValueError):
    pass


def checked_presets(names: Sequence[str], least: int) -> list[str]:
    for name in (distinct := list(dict.fromkeys(names))):
        presets.find(name)
    if len(distinct) < least:
        raise ValueError(f"this comparison needs at least {least} different presets, not {distinct}")
    return distinct


@functools.cache
def implementation(name: str, rate: int) -> MFCC:
    """A preset on 20 ms frames at half overlap, with every order from 1 that its bands allow."""
    win = round(rate / 50)
    options: dict[str, Any] = {"sample_rate": rate, "win_length": win, "hop_length": win // 2, "hop_multiple": 1}
    options |= {"framing": "snip", "drop_last": False, "c0": None, "energy": None}
    options |= {"f_max": 8000} if name == "htk" else {}
    known = option_names(list(STAGES))
    try:
        if presets.options(name, options, known).get("n_fft", 0) < win:
            options["n_fft"] = fft_size_for(win)
        row = presets.options(name, options, known)
        return MFCC(**row | {"n_mfcc": row["n_mels"] - 1})
    except ValueError as error:
        raise ValueError(f"the preset {name} cannot be compared at {rate} Hz: {error}") from None


def resample(samples: np.ndarray, source: int, target: int) -> np.ndarray:
    """(samples, channels) in float32."""
    channels = np.asarray(samples[:, None] if samples.ndim == 1 else samples, np.float32)
    return channels if source == target else soxr.resample(channels, source, target)


def coefficients(name: str, rate: int, channels: np.ndarray, original: np.ndarray) -> np.ndarray:
    """(frames, orders) of the channels' average, standardised. Frames in which `original` is digital silence are
    left out: they measure the logarithm's floor."""
    module, mono = implementation(name, rate), torch.from_numpy(original.mean(1))
    values = module(torch.from_numpy(channels.mean(1))).t().double()
    least = max(_LEAST_FRAMES, 2 * values.shape[1])
    if len(values) < least:
        raise UnusablePiece(f"it is too short: {name} needs {least / 100 + 0.01:g} s")
    values = values[mono.unfold(0, module.stft.win_length, module.stft.hop_length).any(1)]
    if len(values) < least:
        raise UnusablePiece(f"it is silent, or sounds for under {least / 100:g} s")
    if not (values.std(0) > 1e-6).all():
        raise UnusablePiece(f"its {name} coefficients do not vary, so they have no correlation")
    return ((values - values.mean(0)) / values.std(0, correction=0)).numpy()


def mean_over_pieces(
    pieces: Iterable[Piece], measure: Callable[[np.ndarray, int], dict[T, np.ndarray]]
) -> dict[T, np.ndarray]:
    """The mean of each result over the pieces that can be used. It warns of the others."""
    results = []
    for name, samples, rate in pieces:
        try:
            results.append(measure(samples, rate))
        except UnusablePiece as error:
            warn(f"{name} is left out, as {error}")
    if not results:
        raise ValueError("there is no piece to compare: each one is silent or too short")
    return {key: np.mean([result[key] for result in results], 0) for key in results[0]}


def write_csv(path: Path, header: str, rows: Iterable[Iterable[Any]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header.split(), *rows])
