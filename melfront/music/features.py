"""Li and Qin's feature: 24 MFCCs above the 12 values of the pitch class profile."""

import functools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import normalize

from melfront.layers.chroma import Chroma
from melfront.layers.inputs import as_waveform
from melfront.layers.mfcc import MFCC
from melfront.music.labels import CHORDS, Segment, triad
from melfront.portable.spectrum import raised

SAMPLE_RATE, HOP, N_MFCC = 11025, 256, 24
FRAME_SECONDS = HOP / SAMPLE_RATE  # frame t is centred on (t + 1) * FRAME_SECONDS
_SILENT = 1e-9  # a profile's sum; a tone at -78 dBFS gives this


@functools.cache
def _layers() -> tuple[MFCC, Chroma]:
    # From C2, to hear the bass. At twice the usual Q, a Hamming window's first null falls on the next semitone.
    return MFCC.preset("li_qin"), Chroma(SAMPLE_RATE, hop_length=HOP, f_min=65.4, filter_scale=2)


def frame_features(waveform: Tensor) -> tuple[Tensor, Tensor]:
    """(..., samples) at 11,025 Hz -> the features, (..., 36, frames) in float64, and which frames are silent.

    Each frame's profile is scaled to magnitudes of unit norm, so that one loud melody note cannot rule a mean.
    A frame is silent if its profile is next to nothing, or 50 dB below the loudest.
    """
    wave, (mfcc, chroma) = as_waveform(waveform).cpu(), _layers()
    if wave.shape[-1] < 2 * HOP:
        raise ValueError(f"the audio is too short: {wave.shape[-1]} samples, and one frame takes {2 * HOP} (47 ms)")
    if not wave.isfinite().all():
        raise ValueError("the audio holds samples that are NaN or infinite")
    cepstra = mfcc(wave)
    power = chroma(wave)[..., 1 : 1 + cepstra.shape[-1]]
    level = power.sum(-2)
    silent = level < (1e-5 * level.amax(-1, keepdim=True)).clamp(min=_SILENT)
    return torch.cat([cepstra, normalize(raised(power, 1.0), dim=-2)], -2).double(), silent


def segment_features(waveform: Tensor) -> Tensor:
    """(..., samples) at 11,025 Hz -> (..., 36): the means over each segment."""
    return frame_features(waveform)[0].mean(-1)


def labelled_frames(waveform: Tensor, segments: Iterable[Segment]) -> Iterator[tuple[Tensor, int]]:
    """The sounding frames of each major or minor segment of a piece, with its place in CHORDS."""
    frames, silent = frame_features(waveform.detach())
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
