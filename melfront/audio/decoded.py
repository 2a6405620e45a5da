"""What the decoders share: their view of a file, what they give, and the limits that every file is held to."""

import os
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

RATES, MAX_CHANNELS, MAX_HOURS = (1000, 768_000), 64, 48
BLOCK = 1 << 17  # samples of all channels that a decoder gives at a time


class AudioError(ValueError):
    """The audio cannot be used. The message gives the cause, but not the file's name."""


class Decoded(NamedTuple):
    rate: int
    channels: int
    blocks: Iterator[np.ndarray]  # (samples, channels) of float32, or of int16 if that was asked for, from the start
    blocks_from: Callable[[int], Iterator[np.ndarray]] | None = None  # only where seeking is exact to the sample
    stated_samples: int | None = None  # by the header, if it tells; in a lossy format it may count the codec's delay


def as_floats(samples: np.ndarray) -> np.ndarray:
    """The float32 samples that the decoder would have given in place of int16."""
    return samples * np.float32(1 / 32768) if samples.dtype == np.int16 else samples


def check_limits(rate: int, channels: int, samples: int) -> None:
    if not RATES[0] <= rate <= RATES[1]:
        raise AudioError(f"its sample rate of {rate} Hz is outside the limits, {RATES[0]} to {RATES[1]}")
    if not 1 <= channels <= MAX_CHANNELS:
        raise AudioError(f"it has {channels} channels, and the limit is {MAX_CHANNELS}")
    if samples > MAX_HOURS * 3600 * rate:
        raise AudioError(f"its length of {samples / rate / 3600:.0f} hours is past the limit of {MAX_HOURS}")


class FileView:
    """The first `length` bytes of a file. It has no name to guess a format from, and a wild seek raises nothing,
    since an exception cannot pass through C. A read that fails ends the file, and `check` then raises its error."""

    def __init__(self, file: BinaryIO, length: int) -> None:
        self._file, self._length, self._position = file, length, 0
        self._errors: list[Exception] = []  # shared with its copies

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        target = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._length}[whence]
        if 0 <= target < 1 << 63:
            self._position = target
        return self._position

    def read(self, count: int) -> bytes:
        data = self.read_at(self._position, count)
        self._position += len(data)
        return data

    def read_at(self, position: int, count: int) -> bytes:
        if self._errors or position >= self._length:
            return b""
        try:
            self._file.seek(position)
            return self._file.read(min(count, self._length - position))
        except Exception as error:
            self._errors.append(error)
            return b""

    def check(self) -> None:
        for error in self._errors:
            raise AudioError(f"it cannot be read: {getattr(error, 'strerror', None) or error}")
