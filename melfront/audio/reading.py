"""A file as mono samples at a chosen rate."""

import math
import os
from collections.abc import Iterator

import numpy as np
import soxr

from melfront.audio.decoded import AudioError
from melfront.audio.decoding import Source, decode
from melfront.audio.segments import segment, span

_STEP = 1 << 20  # the most samples that one call may make


def resampled(blocks: Iterator[np.ndarray], source: int, target: int) -> Iterator[np.ndarray]:
    """Resample as librosa.load does: with soxr's high quality, and the length rounded up."""
    if source == target:
        yield from blocks
        return
    resampler, taken, given = soxr.ResampleStream(source, target, 1, quality="HQ"), 0, 0
    step = max(_STEP * source // target, 1)
    for block in blocks:
        for start in range(0, len(block), step):
            result = resampler.resample_chunk(block[start : start + step])
            given += len(result)
            yield result
        taken += len(block)
    rest = np.zeros(math.ceil(taken * (target / source)) - given, np.float32)
    tail = resampler.resample_chunk(rest[:0], last=True)[: len(rest)]
    rest[: len(tail)] = tail
    yield rest


def read_blocks(
    path: Source, sample_rate: int, channel: int | None = None, offset: float = 0.0, duration: float | None = None,
    streamed: bool = False,
) -> Iterator[np.ndarray]:  # fmt: skip
    """Mono float32 at `sample_rate`, a bounded block at a time. Channels are averaged unless one is chosen."""
    with decode(path, streamed=streamed) as audio:
        yield from resampled(segment(audio, channel, *span(offset, duration, audio.rate)), audio.rate, sample_rate)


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
