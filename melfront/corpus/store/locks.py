"""Keeping two runs out of one folder where the file system has no locks, as Lustre and NFS may be mounted."""

import contextlib
import errno
import os
import socket
import sys
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.store.folder import OWNER
from melfront.deleting import Stored, by_name, delete, nameless_file


def has_locks(out: Path) -> bool:
    """Tried on a new file, which no other run can hold. SQLite would report their lack as a lock or an I/O error."""
    if sys.platform == "win32":
        return True
    import fcntl

    with nameless_file(out) as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _has_ended(host: str, process: str) -> bool:
    """Only a process of this machine can be asked after."""
    if host != socket.gethostname() or not process.isdecimal():
        return False
    try:
        os.kill(int(process), 0)
    except OSError as error:
        return error.errno == errno.ESRCH
    return False


@contextlib.contextmanager
def owning(out: Path) -> Iterator[None]:
    """Hold the folder by a file that names this process. Unlike a lock, it outlives a kill."""
    marker, own = out / OWNER, Stored(out, OWNER, by_name)
    host = process = "unknown"
    with contextlib.suppress(FileNotFoundError, ValueError):
        host, process = marker.read_text("utf-8").split()
        if _has_ended(host, process):
            delete(own)
    try:
        file = marker.open("x", encoding="utf-8")
    except FileExistsError:
        raise ValueError(
            f"{out} is on a file system without locks, and process {process} on {host} has marked it as its own. "
            f"If that run has ended, delete {marker}"
        ) from None
    try:
        with file:
            file.write(f"{socket.gethostname()} {os.getpid()}\n")
        yield
    finally:
        delete(own)
