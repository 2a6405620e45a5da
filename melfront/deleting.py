"""The only code that deletes a file, or renames one over another.

It takes no paths and no text, only two types that say why a file is melfront's. A `Scratch` has a name that was drawn
at random in this process. A `Stored` lies inside an output folder or a cache, and comes with a test of its content.
"""

import contextlib
import errno
import os
import re
import shutil
import stat
import tempfile
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, cast

SCRATCH_NAME = re.compile(r"\.melfront-[0-9a-f]{32}")
_JUNCTION = 0xA0000003  # the tag of Windows' other kind of link to a folder


class NotOurs(FileExistsError):
    """A path is left alone, since nothing shows that melfront made it."""

    def __init__(self, path: str, reason: str) -> None:
        super().__init__(errno.EEXIST, reason, path)

    def __reduce__(self) -> tuple:  # a worker sends it to the main process
        return NotOurs, (self.filename, self.strerror)


class Scratch:
    """A new name in `folder`, by default the system's temporary one. The caller makes a file or a folder there.

    As a context manager, it deletes whatever has that name at the end.
    """

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self._path = Path(tempfile.gettempdir() if folder is None else folder, f".melfront-{uuid.uuid4().hex}")

    @property
    def path(self) -> Path:
        return self._path

    def __enter__(self) -> "Scratch":
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):  # it must not hide the error that ended the block
            delete(self)


def by_name(path: str) -> bool:
    """The test for a name that is melfront's whatever it holds, such as a feature folder's index."""
    return True


@dataclass(frozen=True)
class Stored:
    """The file `name` below `home`, which is an output folder or a cache. `is_ours` is asked about its full path."""

    home: Path
    name: str
    is_ours: Callable[[str], bool]


def _is_link(status: os.stat_result) -> bool:
    return stat.S_ISLNK(status.st_mode) or getattr(status, "st_reparse_tag", 0) == _JUNCTION


def _status(path: str) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None


def checked_path(file: Stored) -> str:
    """The full path. It is refused if it leaves the home, passes through a link, or holds someone else's file."""
    if not isinstance(file, Stored):
        raise TypeError(f"only melfront's own files are deleted or replaced, and not a {type(file).__name__}")
    parts = file.name.replace(os.sep, "/").split("/")
    if {"", ".", ".."} & set(parts) or os.path.splitdrive(file.name)[0] or "\0" in file.name:
        raise NotOurs(file.name, "it is not a plain path inside the output folder")
    path = os.fspath(file.home)
    for part in parts[:-1]:
        if (status := _status(path := os.path.join(path, part))) and _is_link(status):
            raise NotOurs(path, "a link there may lead outside the output folder")
    if _status(path := os.path.join(path, parts[-1])) and not file.is_ours(path):
        raise NotOurs(path, "melfront did not write the file there")
    return path


def delete(own: Scratch | Stored) -> None:
    """Delete it, if it is there. A scratch folder goes with all that it holds, but a stored one only if it is empty."""
    path = os.fspath(own.path) if isinstance(own, Scratch) else checked_path(own)
    if (status := _status(path)) is None:
        return
    if _is_link(status):
        raise NotOurs(path, "it is a link, and melfront makes none")
    if not stat.S_ISDIR(status.st_mode):
        Path(path).unlink(missing_ok=True)
    elif isinstance(own, Scratch):
        shutil.rmtree(path)
    else:
        os.rmdir(path)


def move(own: Scratch | Stored, target: Stored) -> None:
    """Give a file the target's name in one step. A link of that name is replaced, and what it points at is not."""
    os.replace(own.path if isinstance(own, Scratch) else checked_path(own), checked_path(target))


def write_whole(target: Stored, content: bytes) -> None:
    """Write a file so that a failure leaves the old one, and a reader never sees a part."""
    with Scratch(target.home) as scratch:
        try:
            scratch.path.write_bytes(content)
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.path.join(target.home, target.name)) from None
        move(scratch, target)


def nameless_file(folder: Path | None, *, in_memory: int = 0, buffering: int = -1) -> BinaryIO:
    """A file that goes when it is closed. With `in_memory`, it reaches the disk only once it has more bytes."""
    if in_memory:
        return cast(BinaryIO, tempfile.SpooledTemporaryFile(in_memory, dir=str(folder) if folder else None))
    return cast(BinaryIO, tempfile.TemporaryFile(dir=folder, buffering=buffering))
