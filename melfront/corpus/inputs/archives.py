"""The bytes of an audio file that lies inside an archive. A member's name never reaches the file system."""

import bz2
import contextlib
import gzip
import io
import itertools
import lzma
import os
import threading
import zlib
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, cast

from melfront.audio import AudioError
from melfront.corpus.items import Item, Member
from melfront.deleting import nameless_file
from melfront.extras import require

DECOMPRESSORS: dict[str, Any] = {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open}
STREAM_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError)
_CHUNK, _MOST_IN_MEMORY = 1 << 20, 1 << 26
_ROWS_AT_ONCE = 8


@dataclass
class _Cursor:
    """A place in a compressed stream, or in a Parquet column. Both are cheap to read only forwards."""

    archive: tuple  # its path, size and time, and the column
    reader: Any
    position: int


# Each shard leaves its cursor here for the process's next one, which lies further on. So a worker goes through an
# archive once, and not once a shard. There is one for each decoding thread, and only for the latest archive.
_parked: list[_Cursor] = []
_parking = threading.Lock()
_MOST_PARKED = 32


def release_cursors() -> None:
    with _parking:
        _parked.clear()


class _Slice(io.RawIOBase):
    """Part of a file. It holds no descriptor between reads, so it may be parked, or inherited by a fork."""

    def __init__(self, path: str, start: int, size: int) -> None:
        self._path, self._start, self._size, self._position = path, start, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        with open(self._path, "rb", buffering=0) as file:
            file.seek(self._start + self._position)
            count = file.readinto(memoryview(buffer)[: max(self._size - self._position, 0)])
        self._position += count
        return count


def _slice(path: str, start: int, size: int) -> BinaryIO:
    if start + size > (length := os.path.getsize(path)):
        raise AudioError(f"its archive is cut short: the audio ends at byte {start + size}, and {length} are there")
    return cast(BinaryIO, io.BufferedReader(_Slice(path, start, size), min(size + 1, _CHUNK)))


def _ark_entry(path: str, start: int) -> BinaryIO:
    """Kaldi stores a wave as a whole RIFF file, so its header gives the entry's size."""
    with open(path, "rb") as file:
        file.seek(start)
        head = file.read(8)
    if head.startswith(b"\0B"):
        raise AudioError("its archive holds a matrix at this offset, not audio")
    if len(head) < 8 or head[:4] not in (b"RIFF", b"RIFX"):
        raise AudioError(f"its archive holds no WAV file at offset {start}")
    return _slice(path, start, 8 + int.from_bytes(head[4:], "little" if head[:4] == b"RIFF" else "big"))


def open_parquet(path: str | Path) -> Any:
    """Pages are read as they are needed, since a row group may hold gigabytes."""
    parquet = require("pyarrow.parquet", "parquet")
    with open(path, "rb"):  # for an error in the system's words
        file = require("pyarrow", "parquet").OSFile(os.fsencode(path))
    return parquet.ParquetFile(file, buffer_size=_CHUNK, pre_buffer=False, page_checksum_verification=True)


def _parquet_cells(path: str, column: str, first_row: int) -> Generator[Any]:
    with contextlib.closing(open_parquet(path)) as file:
        for group in range(file.num_row_groups):
            if first_row < (count := file.metadata.row_group(group).num_rows):
                batches = file.iter_batches(_ROWS_AT_ONCE, [group], [column], use_threads=False)
                yield from itertools.islice((cell for batch in batches for cell in batch.column(0)), first_row, None)
            first_row = max(first_row - count, 0)


class Archives:
    """Opens members, cheaply if they are asked for in their stored order. One thread uses it at a time."""

    def __init__(self, scratch: Path | None = None) -> None:
        self._scratch = scratch
        self._cursor: _Cursor | None = None
        self._latest: tuple[tuple, bytes] | None = None  # a recording, and its bytes

    def open(self, item: Item) -> BinaryIO:
        """A seekable file that holds the item's audio alone. An OSError means that the scratch folder is full."""
        assert item.member is not None
        member = item.member
        if member.kind in ("bytes", "ark"):
            try:
                if member.kind == "ark":
                    return _ark_entry(item.source, member.position)
                return _slice(item.source, member.position, member.size)
            except OSError as error:
                raise AudioError(f"its archive cannot be opened: {error.strerror}") from None
        if member.kind != "parquet" and member.size > _MOST_IN_MEMORY:
            return self._spilled(item.source, member)
        if self._latest is None or self._latest[0] != item.recording:
            self._latest = None
            read = self._parquet_cell if member.kind == "parquet" else self._decompressed
            self._latest = item.recording, read(item.source, member)
        return io.BytesIO(self._latest[1])

    def close(self) -> None:
        self._latest = None
        if cursor := self._cursor:
            with _parking:
                _parked[:] = [one for one in _parked[-_MOST_PARKED:] if one.archive == cursor.archive] + [cursor]
        self._cursor = None

    def _take_cursor(self, path: str, member: Member) -> _Cursor:
        """The one nearest to the member that has not passed it. It is kept again only if the read succeeds."""
        status, is_parquet = os.stat(path), member.kind == "parquet"
        archive = path, status.st_size, status.st_mtime_ns, member.name if is_parquet else None
        own, self._cursor = self._cursor, None
        if own and own.archive == archive and own.position <= member.position:
            return own
        with _parking:
            if usable := [one for one in _parked if one.archive == archive and one.position <= member.position]:
                _parked.remove(nearest := max(usable, key=lambda one: one.position))
                return nearest
        if is_parquet:
            return _Cursor(archive, _parquet_cells(path, member.name, member.position), member.position)
        return _Cursor(archive, DECOMPRESSORS[member.kind](_slice(path, 0, status.st_size)), 0)

    def _chunks(self, path: str, member: Member) -> Generator[bytes]:
        try:
            stream = (cursor := self._take_cursor(path, member)).reader
            stream.seek(member.position)
            for done in range(0, member.size, _CHUNK):
                if len(chunk := stream.read(wanted := min(member.size - done, _CHUNK))) < wanted:
                    raise EOFError("it is cut short")
                yield chunk
        except STREAM_ERRORS as error:
            raise AudioError(f"its archive cannot be read: {error}") from None
        self._cursor = _Cursor(cursor.archive, stream, member.position + member.size)

    def _spilled(self, path: str, member: Member) -> BinaryIO:
        """The member in a nameless file, which goes when it is closed."""
        with contextlib.ExitStack() as on_error:
            file = on_error.enter_context(nameless_file(self._scratch))
            file.writelines(self._chunks(path, member))
            file.seek(0)
            on_error.pop_all()
        return file

    def _decompressed(self, path: str, member: Member) -> bytes:
        return b"".join(self._chunks(path, member))

    def _parquet_cell(self, path: str, member: Member) -> bytes:
        try:
            cursor = self._take_cursor(path, member)
            cell = next(itertools.islice(cursor.reader, member.position - cursor.position, None), None)
        except (OSError, require("pyarrow", "parquet").ArrowException) as error:
            raise AudioError(f"its Parquet file cannot be read: {error}") from None
        self._cursor = _Cursor(cursor.archive, cursor.reader, member.position + 1)
        value = None if cell is None else cell.as_py()
        if not (content := value.get("bytes") if isinstance(value, dict) else value):
            raise AudioError("its row holds no audio")
        if not isinstance(content, bytes):
            raise AudioError(f"its cell in {member.name!r} holds {type(content).__name__}, not the bytes of a file")
        return content
