"""Labelling a piece of any length, an excerpt at a time."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from melfront.music import features, smoothing
from melfront.music.labels import CHORDS, Segment
from melfront.music.profiles import HOP, SAMPLE_RATE, Profile

# In frames, and multiples of smoothing.STEP. The context covers half of a decision's window, 12 frames, and beyond
# that half of the longest constant-Q window, just over 11.
_EXCERPT, _CONTEXT = 1024, 24


def _excerpts(blocks: Iterable[Tensor]) -> Iterator[tuple[Tensor, slice, float]]:
    """Overlapping excerpts: the samples, which of their frames are not context, and the seconds read so far.

    They are cut at the same places whatever the blocks' sizes, so those cannot change even the rounding.
    """
    held, lead, count = torch.zeros(0), 0, 0
    for block in blocks:
        held, count = torch.cat([held, block]), count + len(block)
        while len(held) >= (size := (lead + _EXCERPT + _CONTEXT) * HOP):
            yield held[:size], slice(lead, lead + _EXCERPT), (count - len(held) + size) / SAMPLE_RATE
            held, lead = held[size - 2 * _CONTEXT * HOP :], _CONTEXT
    yield held, slice(lead, len(held) // HOP + smoothing.STEP), count / SAMPLE_RATE


def _costs(means: Tensor, residuals: Callable[[Tensor], Tensor]) -> np.ndarray:
    """(steps, 24). Where a whole window is silent, every chord is free."""
    costs, sounding = means.new_zeros(len(means), len(CHORDS)), means.any(1)
    if sounding.any():
        costs[sounding] = residuals(means[sounding])
    return costs.numpy()


@torch.no_grad()
def label_blocks(
    read: Callable[[], Iterable[Tensor]],
    residuals: Callable[[Tensor], Tensor],
    profile: Profile,
    progress: Callable[[float, float | None], None] = lambda done, total: None,
) -> list[Segment]:
    """The chords of a piece, by a model's `residuals` and `profile`.

    `read` gives the piece in blocks of floats at 11,025 Hz. It is called twice, since silence is judged against the
    loudest frame of all. `progress` gets the seconds done, and the piece's length: None during the first pass.
    """
    loudest = torch.zeros(())
    for wave, own, seconds in _excerpts(read()):
        loudest = loudest.maximum(features.frame_features(wave, profile)[1][own].max())
        progress(seconds, None)

    viterbi, silent_frames = smoothing.Viterbi(len(CHORDS)), bytearray()
    for wave, own, done in _excerpts(read()):
        frames, power = features.frame_features(wave, profile)
        silent = features.is_silent(power, loudest)
        means = smoothing.window_means(frames, silent)[own.start // smoothing.STEP : own.stop // smoothing.STEP]
        viterbi.advance(_costs(means, residuals))
        silent_frames.extend(silent[own].tolist())
        progress(done, seconds)
    return smoothing.to_segments(viterbi.path(), silent_frames, done)
