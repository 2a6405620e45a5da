"""Exact seeking in MP3, by counting its frames. Its own table of contents only tells where a second roughly lies.

The count holds while frames of one form follow each other without a gap. From a little before such a run ends, the
ordinary decoding from the start takes over, since FFmpeg alone knows what it trims at a join or at the end.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import av
import numpy as np

from melfront.audio import decoded
from melfront.audio.decoded import FileView
from melfront.audio.headers import mp3_rate

_KILOBITS = {  # by samples in a frame; 0 is the free format, whose frames state no size
    1152: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    576: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}
_RUN_IN = 128  # frames decoded and dropped: a frame may borrow 255 bytes from others that hold only 3 each
_MARGIN = 16  # frames that cover the most that is trimmed at either end, 4,624 samples
_LONGEST_FRAME, _CHUNK = 1441, 1 << 18  # bytes


def _frame_size(head: bytes, rate: int, channels: int) -> int:
    """The bytes of the Layer III frame with these first four, or 0 if it is none of this rate and these channels."""
    if len(head) < 4 or head[0] != 0xFF or head[1] & 0xE6 != 0xE2 or mp3_rate(head) != rate:
        return 0
    if (head[3] >> 6 == 3) != (channels == 1):
        return 0
    samples = _frame_samples(rate)
    kilobits = _KILOBITS[samples][head[2] >> 4]
    return kilobits and 125 * samples * kilobits // rate + (head[2] >> 1 & 1)


def _frame_samples(rate: int) -> int:
    return 1152 if rate >= 32000 else 576


class Mp3Seeker:
    """Gives a file's `blocks` from later and later samples on. `reopen` gives FFmpeg's view of the file anew."""

    def __init__(self, file: FileView, audio: decoded.Decoded, stated_samples: int, reopen: Callable[[], Any]) -> None:
        self._file, self._audio, self._reopen = file, audio, reopen
        self._limit = stated_samples or 1 << 62  # FFmpeg may trim there, though more frames follow
        self._step = _frame_samples(audio.rate)
        self._in_order = 0  # samples that `audio.blocks` has given
        self._mark: tuple[int, int] | None = None  # a frame's first sample, and its byte
        self._is_run_over = False
        self._sizes: dict[bytes, int] = {}  # of frames, by their header

    def blocks_from(self, start: int) -> Iterator[np.ndarray]:
        if start > self._in_order + _RUN_IN * self._step and not self._is_run_over:
            for block in self._counted(start):
                start += len(block)
                yield block
            self._is_run_over = True
        for block in self._audio.blocks:  # an earlier call may have begun it
            wanted, self._in_order = block[max(start - self._in_order, 0) :], self._in_order + len(block)
            if len(wanted):
                yield wanted

    def _first_mark(self) -> tuple[int, int]:
        """The first frame begins before sample 0, by what FFmpeg trims."""
        with self._reopen() as container:
            packets = list(itertools.islice(container.demux(audio=0), _MARGIN))
            samples = sum(frame.samples for packet in packets for frame in packet.decode())
            return samples - len(packets) * self._step, packets[0].pos

    def _after(self, position: int, count: int) -> int | None:
        """The byte that lies `count` frames on, or None if the run ends first. This loop is what a seek costs."""
        sizes = self._sizes
        while count:
            data, inside = self._file.read_at(position, min(count * _LONGEST_FRAME, _CHUNK)), 0
            last = max(len(data) - 4, 0)
            while count and inside <= last:
                if (size := sizes.get(head := data[inside : inside + 4])) is None:
                    if not (size := _frame_size(head, self._audio.rate, self._audio.channels)):
                        return None
                    sizes[head] = size
                inside += size
                count -= 1
            position += inside
        return position

    def _decoded(self, start: int) -> Iterator[tuple[int, np.ndarray]]:
        """Each frame's first sample, and its (channels, samples), from the frame that holds `start`."""
        sample, first = self._mark or self._first_mark()
        passed = max((start - sample) // self._step - _RUN_IN, 0)
        if (position := self._after(first, passed)) is None:
            return
        sample += passed * self._step
        self._mark = sample, position
        codec: Any = av.CodecContext.create("mp3float", "r")
        while (end := self._after(position, _MARGIN)) and self._after(end, _MARGIN):
            data, position, inside = self._file.read_at(position, end - position), end, 0
            while inside < len(data):
                if sample + self._step > self._limit:
                    return
                size = self._sizes[data[inside : inside + 4]]
                (frame,) = codec.decode(av.Packet(data[inside : inside + size]))
                if sample + self._step > start:
                    yield sample, frame.to_ndarray()
                sample, inside = sample + self._step, inside + size

    def _counted(self, start: int) -> Iterator[np.ndarray]:
        frames = (values[:, max(start - sample, 0) :] for sample, values in self._decoded(start))
        count = max(decoded.BLOCK // (self._step * self._audio.channels), 1)
        try:
            while parts := list(itertools.islice(frames, count)):
                yield np.concatenate(parts, 1).T
        except (av.FFmpegError, ValueError):  # a damaged frame, which the ordinary decoding will name
            return
