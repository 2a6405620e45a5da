"""An item's samples, from its file, its archive or its command."""

import collections
import contextlib
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from melfront.audio import AudioError, decode
from melfront.audio.decoded import Decoded, as_floats
from melfront.audio.reading import resampled
from melfront.audio.segments import Segments, segment, span
from melfront.corpus.inputs.archives import Archives
from melfront.corpus.items import Item
from melfront.corpus.resampling import Resampler
from melfront.deleting import nameless_file


def _span(item: Item, rate: int) -> tuple[int, int | None]:
    return span(item.offset, item.duration, 1 if item.in_samples else rate)


def _run(command: str, folder: str, scratch: Path | None) -> BinaryIO:
    """The command's output, in a nameless file."""
    with contextlib.ExitStack() as on_error:
        file = on_error.enter_context(nameless_file(scratch, buffering=0))
        # The one place where text becomes a command: a wav.scp pipe, which the user has allowed by a flag.
        result = subprocess.run(
            command, shell=True, stdin=subprocess.DEVNULL, stdout=file, stderr=subprocess.PIPE, cwd=folder
        )
        if result.returncode:
            complaint = os.fsdecode(result.stderr).strip()[-300:]
            raise AudioError(f"the command ended with status {result.returncode}: {complaint}")
        on_error.pop_all()
    return file


class Sources:
    """Reads `items` on one thread, one at a time. The latest recording stays open, so its command is run once and
    its segments are decoded once. An OSError means that the scratch folder cannot be written."""

    def __init__(
        self,
        items: list[Item],
        sample_rate: int,
        channel: int | None,
        scratch: Path | None,
        folder: str,
        resampler: Resampler = resampled,
        keep_int16: bool = False,
    ) -> None:
        self._resampler, self._keep_int16 = resampler, keep_int16
        self._sample_rate, self._channel, self._scratch, self._folder = sample_rate, channel, scratch, folder
        self._uses = collections.Counter(item.recording for item in items)
        self._archives = Archives(scratch)
        self._recording: Any = None
        self._file: BinaryIO | None = None  # its bytes, unless it is a plain file
        self._fault: AudioError | None = None  # why it cannot be opened
        self._decoder = contextlib.ExitStack()
        self._segments: tuple[int | None, Segments] | None = None  # with their channel

    def blocks(self, item: Item) -> Iterator[np.ndarray]:
        """Mono samples at the run's rate. The call before this one must have been read as far as it ever will be."""
        try:
            rate, blocks = self.native_blocks(item)
            yield from self._resampler(map(as_floats, blocks), rate, self._sample_rate)
        except Exception as error:
            raise self.fault(error) from None

    def fault(self, error: Exception) -> AudioError | OSError:
        """What to raise for an error in reading. Whatever a decoder makes of one strange file, the others go on."""
        if isinstance(error, AudioError | OSError):
            return error
        self._close_decoder()
        return AudioError(f"it cannot be decoded: {type(error).__name__}: {error}")

    def close(self) -> None:
        self._turn_to(None)
        self._archives.close()

    def _close_decoder(self) -> None:
        self._decoder.close()
        self._segments = None

    def _turn_to(self, recording: Any) -> None:
        self._close_decoder()
        if self._file:
            self._file.close()
        self._recording, self._file, self._fault = recording, None, None

    def _open(self, item: Item) -> Decoded:
        self._close_decoder()
        if self._fault:
            raise self._fault.with_traceback(None)
        try:
            if self._file is None and item.is_command:
                self._file = _run(item.source, self._folder, self._scratch)
            elif self._file is None and item.is_archived:
                self._file = self._archives.open(item)
            audio = decode(self._file or item.source, streamed=item.is_command, keep_int16=self._keep_int16)
            return self._decoder.enter_context(audio)
        except AudioError as error:
            self._fault = error
            raise

    def native_blocks(self, item: Item) -> tuple[int, Iterator[np.ndarray]]:
        """The audio's own rate, and mono samples at that rate. Pass any error of either step to `fault`."""
        if item.recording != self._recording:
            self._turn_to(item.recording)
        channel = self._channel if item.channel is None else item.channel
        if self._uses[item.recording] == 1:
            audio = self._open(item)
            return audio.rate, segment(audio, channel, *_span(item, audio.rate))
        segments = self._segments[1] if self._segments and self._segments[0] == channel else None
        if segments is None or segments.has_passed(_span(item, segments.rate)[0]):
            segments = Segments(self._open(item), channel, self._scratch)
            self._decoder.callback(segments.close)
            self._segments = channel, segments
        return segments.rate, segments.read(*_span(item, segments.rate))
