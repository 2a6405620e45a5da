"""Reading the items of one shard."""

import os
import subprocess
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from melfront.audio import AudioError, decode, read_blocks
from melfront.corpus.items import Item


class Sources:
    """Gives each item's samples. A command's output, and a recording that is cut into segments but cannot be
    sought in, are first saved to a scratch file, so that their next segment costs no more decoding."""

    def __init__(self, scratch: Path, sample_rate: int, channel: int | None, folder: str) -> None:
        self._scratch, self._sample_rate, self._channel, self._folder = scratch, sample_rate, channel, folder
        self._copies: dict[int, tuple[str, Path]] = {}  # each thread's latest (source, copy)

    def blocks(self, item: Item) -> Iterator[np.ndarray]:
        path = self._seekable_file(item) if item.is_command or item.offset else item.source
        return read_blocks(path, self._sample_rate, self._channel, item.offset, item.duration, item.is_command)

    def close(self) -> None:
        for thread in list(self._copies):
            self._forget(thread)

    def _forget(self, thread: int) -> None:
        if thread in self._copies:
            self._copies.pop(thread)[1].unlink(missing_ok=True)

    def _seekable_file(self, item: Item) -> str | Path:
        thread = threading.get_ident()
        if thread in self._copies and self._copies[thread][0] == item.source:
            return self._copies[thread][1]
        self._forget(thread)
        copy = self._scratch / uuid.uuid4().hex
        try:
            if item.is_command:
                self._run(item.source, copy)
            elif not self._unpack(item.source, copy):
                return item.source
        except BaseException:
            copy.unlink(missing_ok=True)
            raise
        self._copies[thread] = item.source, copy
        return copy

    def _run(self, command: str, copy: Path) -> None:
        # The one place where text becomes a command: a wav.scp pipe, which the user has allowed by a flag.
        with copy.open("wb") as file:
            result = subprocess.run(
                command, shell=True, stdin=subprocess.DEVNULL, stdout=file, stderr=subprocess.PIPE, cwd=self._folder
            )
        if result.returncode:
            complaint = os.fsdecode(result.stderr).strip()[-300:]
            raise AudioError(f"the command ended with status {result.returncode}: {complaint}")

    @staticmethod
    def _unpack(source: str, copy: Path) -> bool:
        with decode(source) as audio:
            if not audio.seekable:
                with soundfile.SoundFile(copy, "w", audio.rate, audio.channels, "FLOAT", format="W64") as file:
                    for block in audio.blocks:
                        file.write(block)
            return not audio.seekable
