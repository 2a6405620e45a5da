"""Choosing a decoder by a file's content: libsndfile for PCM and FLAC, FFmpeg for the rest."""

import contextlib
import io
import os
import re
import stat
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from melfront.audio import libsndfile
from melfront.audio.decoded import AudioError, Decoded, FileView
from melfront.audio.headers import Header, read_header

Source = str | os.PathLike[str] | BinaryIO

# The marker and the first metadata block, up to the 28 bits that hold the rate, the channels and the bits per sample.
_FLAC_START = re.compile(rb"fLaC[\0\x80]\0\0\x22.{10}(.{4})", re.DOTALL)
_TRIMMED = ("w64", "sphere", "wv", "ts")  # what follows their audio would be taken for more of it, or for damage
_ANOTHER_FILE = re.compile(
    rb"(RIF[FX]|RF64)....(WAVE|AVI )|FORM....AIF[FC]|riff.{20}wave|\.snd\0\0|caff\0\x01|NIST_1A\n|Creative Voice File"
    rb"|\0\0\0.ftyp|FLV\x01|wvpk|\x1a\x45\xdf\xa3.{1,8}\x42\x86|\x30\x26\xb2\x75\x8e\x66",
    re.DOTALL,
)


def open_file(path: str | os.PathLike[str]) -> BinaryIO:
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):  # opening a named pipe would wait for ever
            raise AudioError("it is not a regular file")
        return open(path, "rb", buffering=0)
    except OSError as error:
        raise AudioError(f"it cannot be opened: {error.strerror}") from None


def _is_joined_flac(file: BinaryIO) -> bool:
    file.seek(0)
    forms, tail = [], b""
    while data := file.read(1 << 20):
        forms += [int.from_bytes(found, "big") >> 4 for found in _FLAC_START.findall(tail + data)]
        tail = data[-21:]  # one byte short of a match
    if len(set(forms)) > 1:
        raise AudioError("it is several FLAC files joined end to end, which differ in rate, channels or bits")
    return len(forms) > 1


def _checked_header(file: BinaryIO, length: int, streamed: bool) -> Header:
    if not length:
        raise AudioError("it is empty")
    header = read_header(file, length)
    if header.end > length + 1 and not streamed:  # many writers count a byte of padding that they leave out
        raise AudioError(f"it is cut short: its header claims a length of {header.end} bytes, and {length} are there")
    if 0 < header.end < length and header.kind != "ogg":
        file.seek(header.end)
        if _ANOTHER_FILE.search(file.read(1 << 16)):
            raise AudioError("it is several files joined end to end, of which only the first would be read")
    return header


def _start(
    file: BinaryIO, view: FileView, header: Header, stack: contextlib.ExitStack, keep_int16: bool, finds_joins: bool
) -> Decoded:
    # libsndfile stops at the first join or at a placeholder, and reads the block headers of a VOC file as samples.
    is_joined = finds_joins and header.kind == "flac" and _is_joined_flac(file)
    is_simple = header.kind not in ("mp3", "ogg", "voc") and not is_joined
    if is_simple and not (header.is_open_ended and header.kind == "wav"):
        direct = file if isinstance(file, io.FileIO) and header.kind not in _TRIMMED else view  # the quicker
        if audio := stack.enter_context(libsndfile.open_audio(direct, header.is_open_ended, keep_int16)):
            return audio
    from melfront.audio import ffmpeg  # slow to load, and most corpora never need it

    return stack.enter_context(ffmpeg.open_audio(view, header))


def _then_check(blocks: Iterator[np.ndarray], view: FileView) -> Iterator[np.ndarray]:
    try:
        yield from blocks
    except AudioError:
        view.check()
        raise
    view.check()


@contextlib.contextmanager
def decode(
    source: Source, *, streamed: bool = False, keep_int16: bool = False, finds_joins: bool = True
) -> Iterator[Decoded]:
    """The samples of a path or an open file. `streamed` says that a program piped it out, so its sizes may be wrong.
    With `keep_int16`, 16-bit PCM and FLAC come as int16 wherever libsndfile decodes them. Finding the joins in a
    FLAC file reads all of it, which a caller that wants only the header can do without."""
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open_file(source)) if isinstance(source, str | os.PathLike) else source
        try:
            length = file.seek(0, os.SEEK_END)
            header = _checked_header(file, length, streamed)
            view = FileView(file, min(header.end or length, length) if header.kind in _TRIMMED else length)
            audio = _start(file, view, header, stack, keep_int16, finds_joins)
        except OSError as error:
            raise AudioError(f"it cannot be read: {error.strerror or error}") from None
        seek = audio.blocks_from
        yield audio._replace(
            blocks=_then_check(audio.blocks, view), blocks_from=seek and (lambda start: _then_check(seek(start), view))
        )
