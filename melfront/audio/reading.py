"""A whole file as mono samples at a chosen rate."""

import os
from collections.abc import Iterator

import numpy as np

from melfront.audio.decoded import AudioError
from melfront.audio.decoding import Source, decode
from melfront.audio.resampling import resampled


def mono(block: np.ndarray, channel: int | None) -> np.ndarray:
    """One channel of (samples, channels), or their average."""
    channels = block.shape[1]
    if channel is not None and channel >= channels:
        raise AudioError(f"it has no channel {channel}: its {channels} are counted from 0")
    if channel is not None or channels == 1:
        return np.ascontiguousarray(block[:, channel or 0])
    with np.errstate(over="ignore", invalid="ignore"):  # `finite` names these
        return sum(block.T[1:], block[:, 0]) / np.float32(channels)  # `mean` is slow along so short an axis


def finite(samples: np.ndarray) -> np.ndarray:
    if not np.isfinite(samples).all():
        raise AudioError("it holds samples that are NaN or infinite")
    return samples


def read_blocks(
    source: Source, sample_rate: int, channel: int | None = None, streamed: bool = False
) -> Iterator[np.ndarray]:
    """Mono float32 at `sample_rate`, a bounded block at a time. Channels are averaged unless one is chosen."""
    with decode(source, streamed) as audio:
        yield from resampled((finite(mono(block, channel)) for block in audio.blocks), audio.rate, sample_rate)


def read(
    path: str | os.PathLike[str], sample_rate: int, channel: int | None = None, duration: float | None = None
) -> np.ndarray:
    """A whole file, or at most its first `duration` seconds. An error names the file."""
    blocks, count = [np.zeros(0, np.float32)], 0
    limit = None if duration is None else round(duration * sample_rate)
    try:
        for block in read_blocks(path, sample_rate, channel):
            blocks.append(block)
            count += len(block)
            if limit is not None and count >= limit:
                break
    except AudioError as error:
        raise AudioError(f"{os.fspath(path)}: {error}") from None
    return np.concatenate(blocks)[:limit]
