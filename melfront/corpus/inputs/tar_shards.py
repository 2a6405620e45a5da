"""Tar files, such as WebDataset's shards. Only their headers are read here."""

import os
import posixpath
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from melfront.corpus.inputs.archives import DECOMPRESSORS, STREAM_ERRORS
from melfront.corpus.items import Item, Member, PassedOver, Refused, is_audio_name

SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_MAGIC = {b"\x1f\x8b": "gz", b"BZh": "bz2", b"\xfd7zXZ\0": "xz"}


class _StrictHeader(tarfile.TarInfo):
    """tarfile ends in silence at a header that is cut short or damaged. A whole archive ends in a block of zeros."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
        try:
            return super().fromtarfile(archive)
        except tarfile.EOFHeaderError:  # type: ignore[attr-defined]
            raise
        except tarfile.HeaderError:
            raise tarfile.ReadError(f"there is no valid header at byte {archive.offset}") from None


def _members(stream: BinaryIO) -> Iterator[tarfile.TarInfo]:
    with tarfile.open(fileobj=stream, mode="r:", tarinfo=_StrictHeader) as archive:
        while member := archive.next():
            yield member
            archive.members.clear()  # type: ignore[attr-defined]  # it would keep every header


def read_tar(path: Path) -> Iterator[Item | Refused | PassedOver]:
    """A member that is audio by name is an item, whose id is that name without its suffix: WebDataset's key."""
    source = os.path.abspath(path)
    try:
        with path.open("rb") as file:
            head = file.peek(tarfile.BLOCKSIZE)
            is_plain = head[257:262] == b"ustar"
            kind: Any = next(
                (kind for magic, kind in _MAGIC.items() if head.startswith(magic) and not is_plain), "bytes"
            )
            stream = file if kind == "bytes" else DECOMPRESSORS[kind](file)
            for member in _members(stream):
                name = posixpath.splitext(posixpath.normpath(member.name).lstrip("/"))[0]
                if member.isdir():
                    continue
                if not is_audio_name(member.name):
                    yield PassedOver(f"{source}:{member.name}")
                elif member.isreg() and not member.issparse():
                    yield Item(name, source, member=Member(kind, member.offset_data, member.size, member.name))
                else:
                    yield Refused(name, f"{source}:{member.name}", "it is a link or a special file, not stored audio")
            while kind != "bytes" and stream.read(1 << 20):  # the checksum is at the very end
                pass
    except (tarfile.TarError, *STREAM_ERRORS) as error:
        yield Refused(None, source, f"it cannot be read to its end as a tar file: {error}")
