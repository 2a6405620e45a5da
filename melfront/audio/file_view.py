"""A file as the decoders' C code should see it."""

import os
from typing import BinaryIO

from melfront.audio.decoded import AudioError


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
