"""What a decoder gives, and the limits that every file is held to."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

RATES, MAX_CHANNELS, MAX_HOURS = (1000, 768_000), 64, 48
BLOCK = 1 << 17  # samples of all channels that a decoder gives at a time


class AudioError(ValueError):
    """The audio cannot be used. The message gives the cause, but not the file's name."""


class Decoded(NamedTuple):
    rate: int
    channels: int
    blocks: Iterator[np.ndarray]  # float32, (samples, channels), from the start
    blocks_from: Callable[[int], Iterator[np.ndarray]] | None = None  # only where seeking is exact to the sample


def check_limits(rate: int, channels: int, samples: int) -> None:
    if not RATES[0] <= rate <= RATES[1]:
        raise AudioError(f"its sample rate of {rate} Hz is outside the limits, {RATES[0]} to {RATES[1]}")
    if not 1 <= channels <= MAX_CHANNELS:
        raise AudioError(f"it has {channels} channels, and the limit is {MAX_CHANNELS}")
    if samples > MAX_HOURS * 3600 * rate:
        raise AudioError(f"its length of {samples / rate / 3600:.0f} hours is past the limit of {MAX_HOURS}")
