"""Li and Qin's feature: 24 MFCCs above the 12 values of the pitch class profile."""

import functools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import normalize

from melfront.config.checks import one_of
from melfront.layers.inputs import as_waveform
from melfront.layers.mfcc import MFCC
from melfront.music.labels import CHORDS, Segment, triad
from melfront.music.profiles import HOP, PROFILES, SAMPLE_RATE, Profile

N_MFCC = 24
FRAME_SECONDS = HOP / SAMPLE_RATE  # frame t is centred on (t + 1) * FRAME_SECONDS
_SILENT = 1e-9  # a frame's power; a tone at -78 dBFS gives this


@functools.cache
def _mfcc() -> MFCC:
    return MFCC.preset("li_qin")


def frame_features(waveform: Tensor, profile: Profile = "pcp") -> tuple[Tensor, Tensor]:
    """(..., samples) at 11,025 Hz -> the features, (..., 36, frames) in float64, and each frame's constant-Q power.

    Each frame's profile has unit norm, so that one loud melody note cannot rule a mean.
    """
    one_of(*PROFILES)("profile", profile)
    wave = as_waveform(waveform).cpu()
    if wave.shape[-1] < 2 * HOP:
        raise ValueError(f"the audio is too short: {wave.shape[-1]} samples, and one frame takes {2 * HOP} (47 ms)")
    if not wave.isfinite().all():
        raise ValueError("the audio holds samples that are NaN or infinite")
    cepstra = _mfcc()(wave)
    classes, power = (values[..., 1 : 1 + cepstra.shape[-1]] for values in PROFILES[profile](wave))
    return torch.cat([cepstra, classes], -2).double(), power


def is_silent(power: Tensor, loudest: Tensor) -> Tensor:
    """Which frames hold next to nothing, or lie 50 dB below the piece's loudest."""
    return power < (1e-5 * loudest).clamp(min=_SILENT)


def segment_features(waveform: Tensor, profile: Profile = "pcp") -> Tensor:
    """The chord recogniser's features, averaged over each segment: (..., samples) at 11,025 Hz -> (..., 36).

    If they are for a `ChordModel`, pass that model's `profile`.

    >>> melfront.music.segment_features(0.1 * torch.randn(3, 11025)).shape
    torch.Size([3, 36])
    """
    return frame_features(waveform, profile)[0].mean(-1)


def labelled_frames(waveform: Tensor, segments: Iterable[Segment]) -> Iterator[tuple[Tensor, int]]:
    """The sounding frames of each major or minor segment of a piece, with its place in CHORDS."""
    frames, power = frame_features(waveform.detach())
    silent = is_silent(power, power.max())
    times = (1 + torch.arange(frames.shape[1])) * FRAME_SECONDS
    for start, end, label in segments:
        if (name := triad(label)) in CHORDS and (inside := ~silent & (start <= times) & (times < end)).sum() >= 4:
            yield frames[:, inside], CHORDS.index(name)


class Scaling:
    """Puts the two halves on one footing. The profile gets zero mean and unit norm, so that a noise floor plays
    no part; the MFCCs are standardised by the training set, to a norm near `mfcc_weight`."""

    def __init__(self, training: Tensor, mfcc_weight: float) -> None:
        self._mean = training[:, :N_MFCC].mean(0)
        self._gain = mfcc_weight / N_MFCC**0.5 / training[:, :N_MFCC].std(0, correction=0).clamp(min=0.1)

    def __call__(self, features: Tensor) -> Tensor:
        """(items, 36) -> the same shape."""
        profile = normalize(features[:, N_MFCC:] - features[:, N_MFCC:].mean(1, keepdim=True), dim=1)
        return torch.cat([(features[:, :N_MFCC] - self._mean) * self._gain, profile], 1)
