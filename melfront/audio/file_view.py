"""A file as the decoders' C code should see it."""

import os
from typing import BinaryIO

from melfront.audio.decoded import AudioError


class FileView:
    """The first `length` bytes of a file. It has no name to guess a format from, and a wild seek raises nothing,
    since an exception cannot pass through C. A read that fails ends the file, and `check` then raises its error."""

    def __init__(self, file: BinaryIO, length: int) -> None:
        self._file, self._length, self._position = file, length, 0
        self._error: Exception | None = None

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        target = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._length}[whence]
        if 0 <= target < 1 << 63:
            self._position = target
        return self._position

    def read(self, count: int) -> bytes:
        if self._error or self._position >= self._length:
            return b""
        try:
            self._file.seek(self._position)
            data = self._file.read(min(count, self._length - self._position))
        except Exception as error:
            self._error = error
            return b""
        self._position += len(data)
        return data

    def check(self) -> None:
        if self._error:
            raise AudioError(f"it cannot be read: {getattr(self._error, 'strerror', None) or self._error}")
