"""Tar files, such as WebDataset's shards. Only their headers are read here, and every other byte is accounted for."""

import bz2
import io
import lzma
import os
import posixpath
import tarfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from melfront.corpus.inputs.archives import STREAM_ERRORS
from melfront.corpus.items import Item, Member, PassedOver, Refused, is_audio_name

SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
_MAGIC = {b"\x1f\x8b": "gz", b"BZh": "bz2", b"\xfd7zXZ\0": "xz"}
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "gz": lambda: zlib.decompressobj(16 + zlib.MAX_WBITS),
    "bz2": bz2.BZ2Decompressor,
    "xz": lzma.LZMADecompressor,
}
_CHUNK = 1 << 16
_END_MARK = 2 * tarfile.BLOCKSIZE  # zeros end an archive, and most writers add more, to fill a record
_SMALLEST_LARGE_RECORD, _LARGEST_RECORD = 1 << 15, 1 << 22  # the powers of two that `tar -b 64` and up write


def _skip_zeros(stream: io.BufferedReader) -> int:
    start = stream.tell()
    while (ahead := stream.peek(1)).startswith(b"\0"):
        stream.read(len(ahead) - len(ahead.lstrip(b"\0")))
    return stream.tell() - start


class _Decompressed(io.RawIOBase):
    """Compressed streams, one after another, read forwards. Python's own readers end in silence at data that begins
    no stream, which may be a second archive whose start is damaged."""

    def __init__(self, file: io.BufferedReader, kind: str) -> None:
        self._file, self._new_decompressor, self._position = file, _DECOMPRESSORS[kind], 0
        self._decompressor, self._has_ended = self._new_decompressor(), False

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        target = offset + (self._position if whence == os.SEEK_CUR else 0)
        while self._position < target and self._take(min(target - self._position, _CHUNK)):
            pass
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._take(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _take(self, most: int) -> bytes:
        while not self._decompressor.eof or self._begin_stream():
            compressed = getattr(self._decompressor, "unconsumed_tail", b"")  # zlib hands back what the others keep
            needs_input = not compressed and getattr(self._decompressor, "needs_input", True)
            if needs_input:
                compressed = self._file.read(_CHUNK)
            if data := self._decompressor.decompress(compressed, most):
                self._position += len(data)
                return data
            if needs_input and not compressed:
                raise EOFError("it is cut short")
        return b""

    def _begin_stream(self) -> bool:
        if self._has_ended:
            return False
        self._file.seek(-len(self._decompressor.unused_data), os.SEEK_CUR)
        if (zeros := _skip_zeros(self._file)) >= tarfile.RECORDSIZE:
            raise EOFError(f"{zeros} zero bytes follow its compressed data, as in an unfinished download")
        self._has_ended = not self._file.peek(1)
        if not self._has_ended:
            self._decompressor = self._new_decompressor()
        return not self._has_ended


class _StrictHeader(tarfile.TarInfo):
    """tarfile ends in silence at a header that is cut short or damaged. A whole archive ends in a block of zeros."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
        try:
            if (header := super().fromtarfile(archive)).size < 0:
                raise ValueError
            return header
        except tarfile.EOFHeaderError:  # type: ignore[attr-defined]
            raise
        except (tarfile.HeaderError, ValueError):
            raise tarfile.ReadError(f"there is no valid header at byte {archive.offset}") from None


class _Stored(NamedTuple):
    header: tarfile.TarInfo
    ends_in_zeros: bool  # so that, if damage follows, it may have begun within this member


class _Hole(NamedTuple):
    start: int
    size: int


def _is_stored_whole(header: tarfile.TarInfo) -> bool:
    return header.isreg() and not header.issparse()


def _ends_in_zeros(stream: io.BufferedReader, header: tarfile.TarInfo) -> bool:
    if not _is_stored_whole(header) or not header.size:
        return False
    count = min(header.size, 4)
    stream.seek(header.offset_data + header.size - count)
    return not any(stream.read(count))


def _is_proper_end(zeros: int, length: int, *, is_last: bool, follows_zeros: bool) -> bool:
    """Whether an archive of `length` bytes would end in so many zeros. A download that has reserved its space, or
    fetches its parts in any order, has zeros in place of members."""
    if zeros < _END_MARK + tarfile.RECORDSIZE:
        return is_last or zeros == _END_MARK or (zeros > _END_MARK and length % tarfile.RECORDSIZE == 0)
    record = max(1 << (zeros - _END_MARK).bit_length(), _SMALLEST_LARGE_RECORD)
    return record <= _LARGEST_RECORD and length % record == 0 and not follows_zeros


def _parts(stream: io.BufferedReader) -> Iterator[_Stored | _Hole]:
    """The members of one archive, or of several that were joined with `cat`, and the holes among them."""
    if not stream.peek(1):
        raise EOFError("it is empty")
    while stream.peek(1):
        start = end = stream.tell()
        ends_in_zeros = False
        if not stream.peek(1).startswith(b"\0"):
            with tarfile.open(fileobj=stream, mode="r:", tarinfo=_StrictHeader) as archive:
                while header := archive.next():
                    try:
                        ends_in_zeros = _ends_in_zeros(stream, header)
                    except STREAM_ERRORS:
                        yield _Stored(header, ends_in_zeros=True)
                        raise
                    yield _Stored(header, ends_in_zeros)
                    archive.members.clear()  # type: ignore[attr-defined]  # it would keep every header
                end = archive.offset
        _skip_zeros(stream)
        zeros, length = stream.tell() - end, stream.tell() - start
        is_last = not stream.peek(1)
        # A file of nothing but zeros may be reserved space of any size, so only the usual empty archive passes.
        is_blank = is_last and not end and not _END_MARK <= zeros <= tarfile.RECORDSIZE
        if is_blank or not _is_proper_end(zeros, length, is_last=is_last, follows_zeros=ends_in_zeros):
            yield _Hole(end, zeros)


def _may_hold_audio(name: str) -> bool:
    stem, suffix = posixpath.splitext(name.lower())
    if posixpath.basename(name).startswith("._"):
        return False
    is_compressed_audio = suffix in (".gz", ".bz2", ".xz") and is_audio_name(stem)
    return is_compressed_audio or name.lower().endswith((*SUFFIXES, ".parquet", ".zip", ".7z", ".rar", ".tar.zst"))


def _listed(header: tarfile.TarInfo, source: str, kind: Any, is_damaged: bool = False) -> Item | Refused | PassedOver:
    name, label = posixpath.splitext(posixpath.normpath(header.name).lstrip("/"))[0], f"{source}:{header.name}"
    if _may_hold_audio(header.name):
        return Refused(None, label, "it is packed inside the tar file, and is not read: unpack it first")
    if not is_audio_name(header.name):
        return PassedOver(label)
    if not _is_stored_whole(header):
        return Refused(name, label, "it is a link or a special file, not stored audio")
    if is_damaged:
        return Refused(name, label, "its end is missing from the tar file, or damaged")
    return Item(name, source, member=Member(kind, header.offset_data, header.size, header.name))


def _compression(file: io.BufferedReader) -> str:
    head = file.peek(tarfile.BLOCKSIZE)
    if head[257:262] == b"ustar":  # a member's name may begin like a compressed stream
        return "bytes"
    return next((kind for magic, kind in _MAGIC.items() if head.startswith(magic)), "bytes")


def read_tar(path: Path) -> Iterator[Item | Refused | PassedOver]:
    """A member that is audio by name is an item, whose id is that name without its suffix: WebDataset's key."""
    source, kind = os.path.abspath(path), "bytes"
    held: _Stored | None = None  # a member is listed only once it is known what follows it
    try:
        with open(path, "rb") as file:
            kind = _compression(file)
            for part in _parts(file if kind == "bytes" else io.BufferedReader(_Decompressed(file, kind))):
                if isinstance(part, _Hole):
                    hole = f"{part.size} zero bytes stand at byte {part.start}, as in an unfinished download"
                    yield Refused(None, source, f"it may lack members: {hole}")
                if held:
                    yield _listed(held.header, source, kind, isinstance(part, _Hole) and held.ends_in_zeros)
                held = part if isinstance(part, _Stored) and not part.header.isdir() else None
    except (tarfile.TarError, *STREAM_ERRORS) as error:
        yield Refused(None, source, f"it cannot be read to its end as a tar file: {error}")
        if held:  # damaged compressed data gives wrong bytes for a while before it gives an error
            yield _listed(held.header, source, kind, held.ends_in_zeros or kind != "bytes")
    else:
        if held:
            yield _listed(held.header, source, kind)
