"""Segments of a recording. Each has the samples that decoding the whole has there, whatever the format."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from melfront.audio import decoded
from melfront.audio.decoded import AudioError, Decoded, as_floats
from melfront.deleting import nameless_file

_OVERSHOOT = 0.5  # seconds by which a segment may end past its recording, as in Kaldi
_IN_MEMORY = 1 << 26  # bytes


def _mono(block: np.ndarray, channel: int | None) -> np.ndarray:
    """One channel of (samples, channels), or their average."""
    channels = block.shape[1]
    if channel is not None and channel >= channels:
        raise AudioError(f"it has no channel {channel}: channels are counted from 0, and it has {channels}")
    if channel is not None or channels == 1:
        return np.ascontiguousarray(block[:, channel or 0])
    block = as_floats(block)
    with np.errstate(over="ignore", invalid="ignore"):  # `_finite` names these
        return sum(block.T[1:], block[:, 0]) / np.float32(channels)  # `mean` is slow along so short an axis


def _finite(samples: np.ndarray) -> np.ndarray:
    if samples.dtype != np.int16 and not np.isfinite(samples).all():
        raise AudioError("it holds samples that are NaN or infinite")
    return samples


def span(offset: float, duration: float | None, rate: int) -> tuple[int, int | None]:
    """The first sample, and the one after the last. Segments that touch in seconds touch in samples too."""
    return round(offset * rate), None if duration is None else round((offset + duration) * rate)


def _check_inside(start: int, stop: int | None, reached: int, rate: int) -> None:
    if (start and reached <= start != stop) or (stop is not None and stop - reached > _OVERSHOOT * rate):
        until = "" if stop is None else f" to {stop / rate:g} s"
        end = f" at {reached / rate:g} s" if reached > start else ""  # a seek past the end does not tell where that is
        raise AudioError(f"the segment from {start / rate:g} s{until} reaches past the recording's end{end}")


def segment(audio: Decoded, channel: int | None, start: int, stop: int | None) -> Iterator[np.ndarray]:
    """Mono blocks of the samples from `start` up to `stop`, or to the end. This uses up `audio`."""
    blocks, position = (audio.blocks_from(start), start) if start and audio.blocks_from else (audio.blocks, 0)
    for block in blocks:
        if len(inside := block[max(start - position, 0) : None if stop is None else stop - position]):
            yield _finite(_mono(inside, channel))
        position += len(block)
        if stop is not None and position >= stop:
            break
    _check_inside(start, stop, position, audio.rate)


class Segments:
    """Many segments for the price of one decoding, if they come in the order of their starts. They may overlap.

    The samples from the latest start onwards are kept as they are decoded: in memory, or in a nameless file in the
    folder `scratch` if they are many.
    """

    def __init__(self, audio: Decoded, channel: int | None, scratch: Path | None = None) -> None:
        self.rate = audio.rate
        self._audio, self._blocks, self._channel = audio, audio.blocks, channel
        self._kept = nameless_file(scratch, in_memory=_IN_MEMORY)
        self._first = self._end = 0  # `_kept` holds these samples of the recording
        self._type: np.dtype = np.dtype(np.float32)  # of those samples
        self._fault: AudioError | None = None

    def close(self) -> None:
        self._kept.close()

    def has_passed(self, start: int) -> bool:
        """Whether a segment from there needs the recording to be opened anew."""
        return start < self._first

    def read(self, start: int, stop: int | None) -> Iterator[np.ndarray]:
        """Like `segment`."""
        self._move_to(start)
        position = start
        while position != stop and (position < self._end or self._decode_more()):
            count = min(self._end - position, decoded.BLOCK, decoded.BLOCK if stop is None else stop - position)
            yield _finite(self._kept_samples(position, count))
            position += count
        _check_inside(start, stop, position, self.rate)

    def _keep(self, index: int, samples: np.ndarray) -> None:
        self._kept.seek(self._type.itemsize * index)
        self._kept.write(samples.data)

    def _kept_samples(self, position: int, count: int) -> np.ndarray:
        self._kept.seek(self._type.itemsize * (position - self._first))
        return np.frombuffer(bytearray(self._kept.read(self._type.itemsize * count)), self._type)

    def _decode_more(self) -> bool:
        if self._fault:  # the decoder has stopped, and that must not pass for the recording's end
            raise self._fault.with_traceback(None)
        try:
            if (block := next(self._blocks, None)) is None:
                return False
            samples = _mono(block, self._channel)
        except AudioError as error:
            self._fault = error
            raise
        self._type = samples.dtype
        self._keep(self._end - self._first, samples)
        self._end += len(samples)
        return True

    def _move_to(self, start: int) -> None:
        assert not self.has_passed(start)
        if self._audio.blocks_from and start > self._end + decoded.BLOCK:
            self._blocks, self._first, self._end = self._audio.blocks_from(start), start, start
        while self._end <= start:
            self._first = self._end
            if not self._decode_more():
                return
        # Drop what is behind only once it outweighs what is ahead, so that the copying stays linear.
        if start - self._first > self._end - start:
            for position in range(start, self._end, decoded.BLOCK):
                self._keep(position - start, self._kept_samples(position, min(decoded.BLOCK, self._end - position)))
            self._first = start
