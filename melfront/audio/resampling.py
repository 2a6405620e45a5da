"""Resampling as librosa.load does it: soxr's high quality, and the length rounded up."""

import math
from collections.abc import Iterator

import numpy as np
import soxr

_STEP = 1 << 20  # the most samples that one call may make


def resampled(blocks: Iterator[np.ndarray], source: int, target: int) -> Iterator[np.ndarray]:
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
