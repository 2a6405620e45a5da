"""The two pitch class profiles. Each gives a frame's 12 values, of unit norm, and its power."""

import functools
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import normalize

from melfront.layers.chroma import Chroma
from melfront.layers.cqt import CQT
from melfront.portable.spectrum import to_power

SAMPLE_RATE, HOP = 11025, 256
Profile = Literal["pcp", "compressed"]

# From C2, to hear the bass. At twice the usual Q, a Hamming window's first null falls on the next semitone.
_F_MIN, _FILTER_SCALE = 65.4, 2
# Stored models hold profiles made with these values: other values need a new name in PROFILES.
_EXPONENT, _TILT_DB = 1 / 8, -1.5


@functools.cache
def _chroma() -> Chroma:
    return Chroma(SAMPLE_RATE, hop_length=HOP, f_min=_F_MIN, filter_scale=_FILTER_SCALE)


@functools.cache
def _cqt() -> CQT:
    return CQT(SAMPLE_RATE, hop_length=HOP, f_min=_F_MIN, filter_scale=_FILTER_SCALE, n_octaves=5)


def pcp(wave: Tensor) -> tuple[Tensor, Tensor]:
    """Li and Qin's profile, over four octaves, as magnitudes."""
    power = _chroma()(wave)
    return normalize(to_power(power, 1.0), dim=-2), power.sum(-2)


def compressed(wave: Tensor) -> tuple[Tensor, Tensor]:
    """A profile, over five octaves, that says which notes sound more than how loud they are.

    The eighth root turns a note that is 15 dB above the others into one under 2 dB above. It also lifts that note's
    harmonics, which can pass for other notes, so each octave counts 1.5 dB less than the one below.
    """
    magnitudes = _cqt()(wave)
    octaves = torch.arange(magnitudes.shape[-2], dtype=magnitudes.dtype) / 12
    tilt = 10 ** (_TILT_DB * octaves / 20)
    classes = (magnitudes * tilt[:, None]).unflatten(-2, (-1, 12)).sum(-3)
    return normalize(to_power(classes.square(), _EXPONENT), dim=-2), magnitudes.square().sum(-2)


PROFILES: dict[str, Callable[[Tensor], tuple[Tensor, Tensor]]] = {"pcp": pcp, "compressed": compressed}
